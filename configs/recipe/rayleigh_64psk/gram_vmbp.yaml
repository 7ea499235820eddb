# @package _global_
model: {iterations: 8, damping: 0.8}
snr_db: [22, 38]
block_length: 8
batch_size: 512
validation_vectors: 32768
trainer: {max_steps: 1500}
