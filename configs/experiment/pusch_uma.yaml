# @package _global_
# Four users of two layers on 3GPP UMa: examples/pusch_uplink.py, with users who walk.
defaults:
  - override /channel: uma
  - override /link: pusch

name: pusch_uma
antennas: 16
users: 4
pusch:
  layers: 2
  prbs: 4
  dmrs_length: 2
channel:
  speed: [0, 3]
snr_db: [0, 2, 4, 6, 8, 10, 12, 14, 16, 18]
