# @package _global_
snr_db: [12, 42]
batch_size: 128
learning_rate: 0.02
model: {iterations: 10, damping: 0.9}
trainer: {max_steps: 800}
block_length: 32
