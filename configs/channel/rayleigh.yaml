# @package _global_
antennas: 64
users: 16
channel:
  kind: rayleigh
  normalize: unit  # unit, relative or none
