"""The linear algebra of up to ``MOST_USERS`` users, who would leave most lanes empty.

Here the lanes hold 16 vectors, so the code reads as if it were for one. It writes what the kernels
in ``linalg`` write for more users.
"""

MOST_USERS = 8
