# @package _global_
# I.i.d. Gaussian channels with unit-norm columns.
name: rayleigh
snr_db: [6, 8, 10, 12, 14, 16, 18]
detectors: [lmmse, ep, gamp, vep, kbest, sphere, vmbp, rayleigh/vmbp, rayleigh/gram_vmbp, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 1.0}
  gamp: {damping: 0.6}
  vep: {damping: 0.3}
