# @package _global_
model: {iterations: 25, damping: 0.8, noise_floor: 0.03}
snr_db: [18, 21]
block_length: 4
batch_size: 12
learning_rate: 0.015
inner_loss: 0
validation_vectors: 1500
trainer: {max_steps: 600, val_check_interval: 150, gradient_clip_val: 0.3}
