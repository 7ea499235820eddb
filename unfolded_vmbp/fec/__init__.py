"""Forward error correction: fast decoders for what Sionna's 5G encoders send."""
