"""Channels that vary over a slot's OFDM symbols and subcarriers. They need Sionna."""
