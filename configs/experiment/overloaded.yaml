# @package _global_
# More users than antennas.
name: overloaded
antennas: 96
users: 120
iterations: 25
block_length: 8
snr_db: [12, 14, 16, 18, 20]
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, overloaded/vmbp, overloaded/gram_vmbp]
# From `evaluate.py tune=true`.
settings:
  vmbp: {damping: 0.6}
  ep: {damping: 0.6}
  gamp: {damping: 0.7}
  vep: {damping: 0.3}
