# @package _global_
model: {iterations: 24}
snr_db: [12, 28]
block_length: 1
validation_vectors: 8192
trainer: {max_steps: 1500}
