# @package _global_
# Small and crowded systems, where a narrow beam loses paths. No channel is plain Rayleigh fading,
# and none is a pure line of sight.
channel:
  antenna_range: [6, 48]
  load_range: [0.15, 1.15]
  power_spread_db: 12
  scattered_range: [0.001, 20]
  most_scattered: 0.9
  sector_range: [5, 75]
  cluster_range: [0.3, 30]
constellations: [8psk, 16qam, qpsk, 64qam, 8psk, 16qam, 16apsk]
prior_share: 0.3
snr_db: [6, 24]
block_length: 1
batch_size: 160
learning_rate: 0.02
validation_vectors: 256
calibration_steps: 3000
trainer: {max_steps: 1050, val_check_interval: 350, gradient_clip_val: 0.05}
