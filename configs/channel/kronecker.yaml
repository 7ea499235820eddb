# @package _global_
# R^½·H·R^½ of an `iid` H, with R = correlation^|i - j| on both sides.
antennas: 64
users: 16
channel:
  kind: kronecker
  correlation: 0.5
  normalize: none  # unit, relative or none
