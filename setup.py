"""Finds the packages. ``pyproject.toml`` has all else, but cannot both find and add to them."""

from setuptools import find_packages, setup

BUNDLED = ["unfolded_vmbp.configs", "unfolded_vmbp.checkpoints"]

setup(packages=[*find_packages(include=["unfolded_vmbp*"]), *BUNDLED])
