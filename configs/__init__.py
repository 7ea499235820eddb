"""Hydra configs; installed as ``unfolded_vmbp.configs``."""
