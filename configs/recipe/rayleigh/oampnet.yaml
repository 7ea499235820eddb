# @package _global_
# The depth, data and steps of rayleigh/gram_vmbp.
model: {iterations: 5}
snr_db: [4, 20]
block_length: 8
batch_size: 512
validation_vectors: 32768
learning_rate: 0.01
trainer: {max_steps: 1500}
