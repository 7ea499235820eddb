"""The beam of up to 16 paths with no prior and no look-ahead, which is most searches.

Here the lanes hold 16 vectors, so the code reads as if it were for one, and a level's fixed costs
are shared. One kernel takes a tile from G and z to its LLRs, so nothing between them is stored. It
finds the leaves and marginals of the general kernel, ``search/beam_vmbp.py``, which alone has
priors, a look-ahead, wider beams and more users.
"""

MOST_PATHS = 16
MOST_POINTS, MOST_MARGIN = 1024, 64.0
"""Children are sorted by a key: their share of the margin in 29 bits, of which their number takes
the lowest. Within these limits, that resolves a 500th of a nat, times ``Fit.inflation``."""
MOST_SPAN = 2.0**20
"""Of points times margin times inflation, at which a key resolves a 32nd of a nat. Beyond it a very
strong user would leave the weak ones' children tied."""
