"""The kernels of the tree searches."""
