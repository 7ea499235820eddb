# @package _global_
# The case on which learned detectors are published, with 64-QAM.
defaults:
  - override /channel: iid

name: iid_64qam
antennas: 64
users: 32
constellation: 64qam
order: 64
# 3.01 dB above whole values of the papers' per-antenna SNR, K/(N·σ²).
snr_db: [19.01, 21.01, 23.01, 24.01, 25.01, 26.01, 27.01]
iteration_snr_db: 25.01
detectors: [lmmse, ep, gamp, vep, kbest, iid_64qam/gram_vmbp, general/beam_vmbp]
# Tuned on validation draws.
settings:
  ep: {damping: 0.8}
  gamp: {damping: 0.8}
  vep: {damping: 0.9, update: belief}
