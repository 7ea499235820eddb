# @package _global_
# A measured channel needs more depth than the experiments were given.
model: {iterations: 16, damping: 0.6}
block_length: 4
