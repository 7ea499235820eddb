# @package _global_
# Mixed sizes, loads, correlation and user powers.
defaults:
  - override /channel: mixed

name: general
block_length: 8
snr_db: [10, 14, 18, 22, 26, 30]
iteration_snr_db: null
min_channels: 200
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, general/gram_vmbp, general/cascade]
# From `evaluate.py tune=true`.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 1.0}
  gamp: {damping: 1.0}
  vep: {damping: 0.3}
