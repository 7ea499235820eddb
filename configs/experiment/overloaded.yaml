# @package _global_
# More users than antennas.
name: overloaded
antennas: 96
users: 120
iterations: 25
snr_db: [12, 14, 16, 18, 20]
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, overloaded/vmbp, overloaded/gram_vmbp]
# Tuned on validation draws; the default stands where nothing did measurably better.
settings:
  vmbp: {damping: 0.8}
  ep: {damping: 0.75}
  gamp: {damping: 0.8}
  vep: {damping: 0.35, update: moments}
