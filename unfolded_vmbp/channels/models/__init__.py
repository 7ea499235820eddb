"""Channel models, a file each. ``channels/scenario.py`` lists them by name."""
