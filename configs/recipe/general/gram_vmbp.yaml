# @package _global_
model: {iterations: 16}
snr_db: [6, 32]
block_length: 8
batch_size: 192
validation_vectors: 4096
trainer: {max_steps: 3000, val_check_interval: 300}
