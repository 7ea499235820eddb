name: mmnet
iterations: 10
step: 1.0
