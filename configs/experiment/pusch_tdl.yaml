# @package _global_
# Two users on 3GPP's conformance channels: the case on which NVIDIA's neural receiver is published.
defaults:
  - override /channel: tdl
  - override /link: pusch

name: pusch_tdl
antennas: 4
users: 2
pusch:
  prbs: 132
  dmrs_ports: [0, 2]
channel:
  carrier_frequency: 2.14e9
  model: [B100, C300]
  doppler: [[0, 400], [0, 100]]
snr_db: null
ebno_db: [0, 1, 2, 3, 4, 5]
