# @package _global_
# A line of sight for each user, as in `aoa_random`, plus `iid` scattering.
antennas: 64
users: 16
channel:
  kind: rician
  k_factor: 10       # direct over scattered power: a ratio, not dB
  angles: [-60, 60]
  normalize: none    # unit, relative or none
