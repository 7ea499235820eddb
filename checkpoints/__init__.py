"""Shipped checkpoints; installed as ``unfolded_vmbp.checkpoints``."""
