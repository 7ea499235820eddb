# @package _global_
defaults:
  - /channel_recipe/file/vmbp@_global_
