# @package _global_
snr_db: [-8, 10]
block_length: [1, 200]
csi_error_var: [0, 1]
batch_size: 256
validation_vectors: 2048
learning_rate: 0.02
calibration_steps: 1500
trainer: {max_steps: 2000, val_check_interval: 200}
