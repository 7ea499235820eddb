# @package _global_
# One matrix, of condition number 1.2 at this size.
antennas: 64
users: 16
channel:
  kind: aoa_fixed
  angles: [-60, 60]
