# @package _global_
model: {iterations: 32, damping: 0.5}
snr_db: [14, 26]
block_length: 256
validation_vectors: 8192
calibration_steps: 6000
trainer: {max_steps: 1500}
