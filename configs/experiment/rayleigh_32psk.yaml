# @package _global_
# As `rayleigh`, with 32-PSK.
name: rayleigh_32psk
order: 32
block_length: 32
snr_db: [18, 20, 22, 24, 26, 28, 30]
iteration_snr_db: 28
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, rayleigh_32psk/gram_vmbp]
# From `evaluate.py tune=true`.
settings:
  vmbp: {damping: 1.0}
  ep: {damping: 1.0}
  gamp: {damping: 1.0}
  vep: {damping: 0.3}
