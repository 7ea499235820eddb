"""The Gram matrix, its inverse and its factorisation, and the linear detector."""
