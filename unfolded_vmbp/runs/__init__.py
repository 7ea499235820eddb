"""Trainings and sweeps from a config, for the commands and for Python. It alone knows Hydra."""
