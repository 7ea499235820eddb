# @package _global_
# One matrix, of condition number 202 at this size.
antennas: 64
users: 16
channel:
  kind: aoa_fixed
  angles: [-10, 10]
