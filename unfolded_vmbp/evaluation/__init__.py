"""Sweeps, their intervals and bounds, and the tables and plots made of them."""
