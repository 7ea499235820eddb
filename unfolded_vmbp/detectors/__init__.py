"""Detectors: the shared call in ``base``, the names in ``registry``, and a file an algorithm."""
