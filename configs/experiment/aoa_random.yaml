# @package _global_
# Line of sight, with new angles and phases for every channel.
defaults:
  - override /channel: aoa_random

name: aoa_random
snr_db: [12, 16, 20, 24, 28]
iteration_snr_db: 20
min_channels: 2000
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, aoa_random/gram_vmbp, aoa_random/cascade]
# From `evaluate.py tune=true`.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 1.0}
  gamp: {damping: 1.0}
  vep: {damping: 0.3}
