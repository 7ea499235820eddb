# @package _global_
# Lower SNRs, or tighter clipping, push the steps to where rare channels start to oscillate.
model: {iterations: 25, damping: 0.7}
snr_db: [15.5, 18]
block_length: 8
batch_size: 64
hard_mining: 8
learning_rate: 0.008
inner_loss: 0.05
calibration_steps: 1000
validation_vectors: 24000
trainer: {max_steps: 1200, val_check_interval: 200, gradient_clip_val: 0.3}
