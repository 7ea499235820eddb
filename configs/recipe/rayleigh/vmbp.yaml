# @package _global_
model: {iterations: 4}
snr_db: [10, 20]
block_length: 4
batch_size: 128
trainer: {max_steps: 600}
