"""Detectors: the shared call in ``core``, and a file for each algorithm beside it."""
