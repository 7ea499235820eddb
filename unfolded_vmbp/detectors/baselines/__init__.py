"""The detectors that vM-BP is compared with."""
