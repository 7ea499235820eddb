"""Receivers, which are given pilots and no channel: the grid, the shared call, the algorithms."""
