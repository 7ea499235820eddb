# @package _global_
defaults:
  - /channel_recipe/file/evaluate@_global_
