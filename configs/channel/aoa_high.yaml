# @package _global_
# One matrix, of condition number 4.7e4 at this size.
antennas: 64
users: 16
channel:
  kind: aoa_fixed
  angles: [0, 15]
