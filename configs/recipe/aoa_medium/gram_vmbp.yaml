# @package _global_
model: {iterations: 20}
snr_db: [13, 27]
block_length: 256
hard_mining: 8
validation_vectors: 32768
trainer: {max_steps: 1500}
