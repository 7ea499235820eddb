"""Constellations inside a kernel, and the decisions and LLRs that it returns."""
