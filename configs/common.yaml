# Keys that training and evaluation share. The channel sets `antennas` and `users`, and the
# experiment sets `name`, `snr_db`, `detectors` and `settings`.
seed: 0
device: cpu
resume: false      # continue the run in output_dir
order: 8           # M, of M-PSK unless there is a constellation
# 16qam, {name: 16apsk, ratios: [3.15]}, {points: [...], labels: [...]}, or a list with one for each user
constellation: null
ebno_db: null      # Eb/N0 in dB, in place of snr_db
block_length: 1    # L, the vectors that share a channel
csi_error_var: 0   # σ_e²; detectors are given h + CN(0, σ_e²)

# Read by evaluation only.
iterations: 10        # of iterative detectors given by name
iteration_snr_db: 16  # where SER is also counted after each iteration; null for nowhere
min_channels: 16      # a point stops on min_errors only once it has seen this many channels
settings: {}          # constructor arguments by detector name

hydra:
  # The commands write to output_dir themselves, after checking that it is free.
  run:
    dir: .
  sweep:
    dir: ${output_dir}/.hydra
  output_subdir: null
  job:
    chdir: false
