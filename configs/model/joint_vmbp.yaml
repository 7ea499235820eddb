name: joint_vmbp
iterations: 20
damping: 0.6
error_share: 1.0
