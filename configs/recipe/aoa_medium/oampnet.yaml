# @package _global_
# The depth, data and steps of aoa_medium/gram_vmbp.
model: {iterations: 20}
snr_db: [13, 27]
block_length: 256
hard_mining: 8
validation_vectors: 32768
learning_rate: 0.01
trainer: {max_steps: 1500}
