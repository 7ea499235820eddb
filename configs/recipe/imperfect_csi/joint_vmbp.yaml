# @package _global_
snr_db: [-3, 8]
block_length: [8, 100]
csi_error_var: [0.05, 0.6]
batch_size: 64
validation_vectors: 512
learning_rate: 0.03
trainer: {max_steps: 800}
