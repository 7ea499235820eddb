"""The kernels of the iterative detectors, and of their readout."""
