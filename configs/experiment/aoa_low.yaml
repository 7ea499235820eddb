# @package _global_
# Line of sight, users spread over ±60°.
defaults:
  - override /channel: aoa_low

name: aoa_low
snr_db: [6, 8, 10, 12, 14, 16, 18]
detectors: [lmmse, ep, gamp, vep, kbest, sphere, vmbp, aoa_low/gram_vmbp, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 1.0}
  gamp: {damping: 1.0}
  vep: {damping: 0.3}
