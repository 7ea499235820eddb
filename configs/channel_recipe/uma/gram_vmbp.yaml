# @package _global_
defaults:
  - /channel_recipe/file/gram_vmbp@_global_
