# @package _global_
model: {iterations: 25, damping: 0.6, noise_floor: 0.1}
snr_db: [16, 24]
block_length: 2
batch_size: 8
validation_vectors: 256
learning_rate: 0.04
trainer: {max_steps: 600, val_check_interval: 50}
