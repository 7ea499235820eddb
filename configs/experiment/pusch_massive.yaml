# @package _global_
# Six users of two layers on 3GPP UMa, with a dual-polarised panel of 4×8 places.
defaults:
  - override /channel: uma
  - override /link: pusch

name: pusch_massive
antennas: 64
users: 6
pusch:
  layers: 2
  prbs: 4
  dmrs_type: 2
  dmrs_length: 2
channel:
  speed: [0, 8]
snr_db: [-6, -4, -2, 0, 2, 4, 6, 8]
max_slots: 300
