# @package _global_
# 3GPP TR 38.901, a clustered delay line for each user. It needs the extra "sionna".
defaults:
  - tr38901/common

channel:
  kind: cdl
  model: C           # A, B or C, or with a line of sight D or E
  delay_spread: 300e-9
  angles: [-60, 60]  # each user's clusters are turned by an azimuth from this range
