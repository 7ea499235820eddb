# @package _global_
model: {iterations: 24, damping: 0.8}
snr_db: [22, 26]
block_length: 8
batch_size: 192
hard_mining: 4
learning_rate: 0.012
inner_loss: 0.1
calibration_steps: 2000
validation_vectors: 16384
trainer: {max_steps: 600}
