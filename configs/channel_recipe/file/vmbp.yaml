# @package _global_
# A measured channel needs more depth than the experiments were given.
model: {iterations: 10, damping: 0.8}
block_length: 2
