# @package _global_
# As `rayleigh`, with 64-PSK.
name: rayleigh_64psk
order: 64
snr_db: [24, 26, 28, 30, 32, 34, 36]
iteration_snr_db: 34
detectors: [lmmse, ep, gamp, vep, kbest, sphere, vmbp, rayleigh_64psk/gram_vmbp, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 0.6}
  gamp: {damping: 0.5}
  vep: {damping: 0.3}
