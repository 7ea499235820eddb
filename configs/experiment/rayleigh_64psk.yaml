# @package _global_
# As `rayleigh`, with 64-PSK.
name: rayleigh_64psk
order: 64
block_length: 32
snr_db: [24, 26, 28, 30, 32, 34, 36]
iteration_snr_db: 34
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, rayleigh_64psk/gram_vmbp]
# From `evaluate.py tune=true`.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 1.0}
  gamp: {damping: 1.0}
  vep: {damping: 0.3}
