"""Decoding quasi-cyclic LDPC codes."""
