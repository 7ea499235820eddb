name: vmbp
iterations: 10
damping: 1.0
noise_floor: 0.01
