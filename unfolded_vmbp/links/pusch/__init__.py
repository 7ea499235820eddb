"""The 5G PUSCH link: slots from Sionna's transmitter, for receivers and for detectors."""
