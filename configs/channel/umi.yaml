# @package _global_
# 3GPP TR 38.901, urban micro-cell. It needs the extra "sionna".
defaults:
  - tr38901/common

channel:
  kind: umi
  los: null          # true or false for all outdoor users; null draws it by the standard
  indoor_share: 0.8
  wall_loss: low     # low or high; it shows in the path loss, from 6 GHz up
  path_loss: false   # with shadow fading; it shows with normalize=relative or none
