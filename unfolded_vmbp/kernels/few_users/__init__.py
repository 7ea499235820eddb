"""The linear algebra of few users, who would leave lanes empty or fill them with half a matrix.

Here the lanes hold 16 vectors, so the code reads as if it were for one. It writes what the kernels
in ``linalg`` write for more users.
"""

MOST_USERS = 8
"""For forming G."""
MOST_INVERTED = 16
"""For inverting and factorising it. The first-level cache holds 16 triangles of this size."""
