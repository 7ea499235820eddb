# @package _global_
# Line of sight, users spread over ±10°.
defaults:
  - override /channel: aoa_medium

name: aoa_medium
snr_db: [10, 13, 16, 19, 23, 26]
detectors: [lmmse, ep, gamp, vep, kbest, sphere, vmbp, aoa_medium/vmbp, aoa_medium/gram_vmbp, aoa_medium/cascade, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 1.0}
  gamp: {damping: 1.0}
  vep: {damping: 0.05, update: belief}
