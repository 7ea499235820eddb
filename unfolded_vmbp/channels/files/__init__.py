"""Channels that the user brings, as a file or an array, and their split."""
