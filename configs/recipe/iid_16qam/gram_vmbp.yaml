# @package _global_
model: {iterations: 16, damping: 0.8}
snr_db: [13, 21]
block_length: 8
batch_size: 256
hard_mining: 2
validation_vectors: 16384
trainer: {max_steps: 1200, val_check_interval: 200}
