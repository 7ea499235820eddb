# @package _global_
# What uma, umi and cdl share.
antennas: 64
users: 16
channel:
  carrier_frequency: 3.5e9
  bandwidth: 20e6         # in Hz; a drop's subcarriers are spread evenly over it
  subcarriers: 12
  rows: null              # of the base station's panel; null makes it as square as can be
  polarization: dual      # dual (±45°) or single (vertical)
  pattern: "38.901"       # of an element: 38.901 or omni
  spacing: 0.5            # in wavelengths, or [down, across]
  normalize: unit         # unit, user (a mean power of one over the drop), relative or none
  drops: [400, 96, 400]   # for training, validation and evaluation
  seed: ${seed}
  cache: true             # true for the user's cache folder, a folder, or false
