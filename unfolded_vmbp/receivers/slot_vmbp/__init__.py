"""``slot_vmbp``: channel and symbol messages over a resource grid, unfolded into layers.

``network.py`` has the order of the layers. In all files, B slots are cut into S sub-bands of E
elements, with N antennas, K streams, and r basis functions for each stream's channel.
"""
