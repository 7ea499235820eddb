"""Compiled twins of the hot detectors: NumPy arrays in, NumPy arrays out.

A kernel keeps a vector's K users side by side in SIMD lanes, in ``groups`` of 16. So one code path
serves single vectors, batches and blocks, and a block's channel is prepared once.
"""
