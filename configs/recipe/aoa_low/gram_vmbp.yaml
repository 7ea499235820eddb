# @package _global_
model: {iterations: 3, damping: 0.8}
snr_db: [4, 20]
block_length: 8
batch_size: 512
validation_vectors: 32768
trainer: {max_steps: 1500}
