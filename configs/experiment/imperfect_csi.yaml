# @package _global_
# The receiver knows h + e. At block_length 1, joint_vmbp is the paper's aware detector; above
# that, its block-fading one. lmmse, kbest and vmbp are mismatched; robust_lmmse knows σ_e².
defaults:
  - override /channel: rayleigh_raw

name: imperfect_csi
iterations: 20
snr_db: [-8, -4, 0, 4, 8]
block_length: [1, 10, 50]
csi_error_var: [0.1, 0.5]
iteration_snr_db: null
detectors:
  - lmmse
  - robust_lmmse
  - kbest
  - vmbp
  - joint_vmbp
  - imperfect_csi/joint_vmbp
  - imperfect_csi/joint_gram_vmbp
  - perfect_csi:vmbp
settings:
  joint_vmbp: {damping: 0.6}  # the paper's
