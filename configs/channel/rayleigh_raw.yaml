# @package _global_
# CN(0, 1) entries as drawn: a column has the mean power N.
antennas: 64
users: 16
channel:
  kind: rayleigh
  normalize: none
