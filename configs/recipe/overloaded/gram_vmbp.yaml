# @package _global_
# Lower SNRs, or tighter clipping, push the steps to where rare channels start to oscillate.
model: {iterations: 25, damping: 0.7}
snr_db: [15.5, 18]
block_length: 8
batch_size: 64
learning_rate: 0.012
inner_loss: 0.05
calibration_steps: 1000
validation_vectors: 12000
trainer: {max_steps: 800, gradient_clip_val: 0.3}
