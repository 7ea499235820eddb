"""Compiling and caching kernels, and running them on several threads."""
