# @package _global_
# Line of sight, with new angles and phases for every channel.
defaults:
  - override /channel: aoa_random

name: aoa_random
snr_db: [12, 16, 20, 24, 28]
iteration_snr_db: 20
min_channels: 2000
detectors: [lmmse, ep, gamp, vep, kbest, sphere, vmbp, aoa_random/gram_vmbp, aoa_random/cascade, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 0.7}
  ep: {damping: 0.4}
  gamp: {damping: 0.3}
  vep: {damping: 0.6, update: belief}
