# @package _global_
# Mixed sizes, loads, correlation and user powers.
defaults:
  - override /channel: mixed

name: general
block_length: 8
snr_db: [10, 14, 18, 22, 26, 30]
iteration_snr_db: null
min_channels: 200
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, general/gram_vmbp, general/cascade, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 0.6}
  ep: {damping: 0.5}
  gamp: {damping: 0.5}
  vep: {damping: 0.7, update: belief}
