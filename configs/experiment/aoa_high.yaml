# @package _global_
# Line of sight, users one degree apart.
defaults:
  - override /channel: aoa_high

name: aoa_high
snr_db: [12, 14, 16, 18, 20, 23, 26]
iteration_snr_db: 20
detectors: [lmmse, ep, gamp, vep, kbest, sphere, vmbp, aoa_high/gram_vmbp, aoa_high/cascade, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 0.9}
  ep: {damping: 0.9}
  gamp: {damping: 1.0}
  vep: {damping: 0.3, update: belief}
