# @package _global_
# The case on which learned detectors are published, with 16-QAM.
defaults:
  - override /channel: iid

name: iid_16qam
antennas: 64
users: 32
constellation: 16qam
order: 16
# 3.01 dB above whole values of the papers' per-antenna SNR, K/(N·σ²).
snr_db: [12.01, 14.01, 16.01, 17.01, 18.01, 19.01, 20.01]
iteration_snr_db: 18.01
detectors: [lmmse, ep, gamp, vep, kbest, iid_16qam/gram_vmbp, general/beam_vmbp]
# Tuned on validation draws.
settings:
  ep: {damping: 0.8}
  gamp: {damping: 0.8}
  vep: {damping: 0.7, update: belief}
