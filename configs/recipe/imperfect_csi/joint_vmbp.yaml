# @package _global_
snr_db: [-6, 8]
block_length: [4, 64]
csi_error_var: [0.02, 0.7]
batch_size: 64
validation_vectors: 256
learning_rate: 0.03
trainer: {max_steps: 600}
