# @package _global_
antennas: 64
users: 16
channel:
  kind: aoa_random
  angles: [-60, 60]
