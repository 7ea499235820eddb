# @package _global_
# Slots of the package's own multipath model, and of none of 3GPP's.
channel:
  kind: mixed_slots
  antenna_range: [2, 64]
  load_range: [0.1, 0.6]
  power_spread_db: 12
constellation: 16qam
constellations: [16qam, qpsk, 16qam, 64qam]
prior_share: 0.15
snr_db: [5, 11]           # a stream's SINR behind L-MMSE with perfect CSI: where a decoder works
batch_size: 1500          # data elements, in whole slots
learning_rate: 0.03
validation_vectors: 40000
trainer: {max_steps: 500, val_check_interval: 100, gradient_clip_val: 0.1}
