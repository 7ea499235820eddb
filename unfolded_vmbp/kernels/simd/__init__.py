"""SIMD lanes as a Numba type, their memory, and the functions on them."""
