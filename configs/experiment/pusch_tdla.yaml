# @package _global_
# Four users on 100 MHz of TDL-A: the case on which the MDX receiver is published.
defaults:
  - override /channel: tdl
  - override /link: pusch

name: pusch_tdla
antennas: 16
users: 4
pusch:
  prbs: 273
channel:
  carrier_frequency: 2.14e9
  model: A
  delay_spread: [10e-9, 300e-9]
  doppler: [0, 325]
snr_db: null
ebno_db: [-7, -6, -5, -4, -3, -2, -1, 0]
max_slots: 250
tune_slots: 10
