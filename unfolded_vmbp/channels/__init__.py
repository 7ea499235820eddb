"""Channel models, channel files, and the transmissions drawn over them."""
