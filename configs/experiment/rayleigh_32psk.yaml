# @package _global_
# As `rayleigh`, with 32-PSK.
name: rayleigh_32psk
order: 32
snr_db: [18, 20, 22, 24, 26, 28, 30]
iteration_snr_db: 28
detectors: [lmmse, ep, gamp, vep, kbest, sphere, vmbp, rayleigh_32psk/gram_vmbp, general/beam_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 0.6}
  gamp: {damping: 0.5}
  vep: {damping: 0.3}
