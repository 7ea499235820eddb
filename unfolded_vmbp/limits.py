"""The largest sizes that are taken. They lie well above real use, and catch a slip of the hand."""

BY_NAME = {
    "antennas": 2**16,
    **dict.fromkeys(("users", "most_streams", "interferers", "hidden_units"), 2**12),
    **dict.fromkeys(("iterations", "pilot_iterations", "turbo_iterations", "turbo_passes"), 10_000),
}
"""``checks.integer`` applies these to any argument or key of the name, whoever takes it."""
MATRIX = 2**24
"""Antennas times users."""
CORRELATED = 2**13
"""The antennas of a model that takes the square root of their correlation matrix."""
POINTS = 10_000
"""The points of a sweep, and the values in any of its lists."""
PATHS = 2**20
"""The width of a search. More ``paths`` may be asked of a tree that has no more leaves."""
VECTORS = 2**22
"""The vectors that are drawn at once: a block, or a training batch."""
VALIDATION = 2**26
"""The vectors of a validation point. A training shows no progress while it counts them."""
ARRAY = 2**29
"""The numbers in one array: 4 GiB, in single precision and complex."""
STEP = 2**31
"""The numbers that a training step keeps for its gradient, over all layers."""
