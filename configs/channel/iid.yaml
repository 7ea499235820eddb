# @package _global_
# CN(0, 1/N) entries: a column has the mean power one.
antennas: 64
users: 16
channel:
  kind: iid
  normalize: none  # unit, relative or none
