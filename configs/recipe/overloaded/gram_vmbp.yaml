# @package _global_
model: {iterations: 25, damping: 0.7}
snr_db: [14, 20]
block_length: 16
batch_size: 64
validation_vectors: 2048
trainer: {max_steps: 1200}
