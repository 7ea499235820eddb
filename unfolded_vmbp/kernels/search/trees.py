"""The trees that every search runs on: what ``Tree.of`` computes, in nats.

``detectors/search/tree.py`` has the equations. A search takes a range of vectors in chunks, each of
which passes through its kernels while its trees are in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.simd.functions import log
from unfolded_vmbp.kernels.simd.grids import at
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, absolute, dot, maximum, minimum

TIE_BREAK = 1e-4
"""Users of equal power tie exactly in the ordering; this bias, not rounding, picks the first."""
LEAST_STAND_IN = 0.02
"""A search's stand-in keeps this share of the constellation's variance, however sure the prior."""
USUAL_OFFSET = 3.0
"""No point of a usual constellation is further from its mean than this, squared, in variances."""
MOST_LOSS = 9.0
"""By axis, a child keeps at least exp(-this) of its estimated mass, so that no sum cancels."""
HALF_SHARE = 30.0
"""Pruned children share half of the kept ones' gain where a step to the next point costs the later
users this many nats. From 10 to 100 did about as well."""

FIELDS = 8
CENTRE_REAL, CENTRE_IMAG, PRECISION, WEIGHT, AT_ROOT, DEPTH, RELAXED, COUPLING = range(FIELDS)
"""Of each user: c at the root; λ; 1/(σ²v) at its own level; σ²v at the root; that level; and
``Costs.relaxed``; and the coupling of ``gain_shares``."""
FIT = 9
MISFIT, LOST, SURPRISE, DEFECT, VOLUME, RANK, UNEXPLAINED, RECEIVED, INFLATION = range(FIT)
"""Of each vector: the fields of ``Fit``. A factorisation leaves the first three to the search."""


class Trees(NamedTuple):
    """The factorisations of V vectors."""

    users: Indices  # of each level, [V, K]
    slopes: Floats  # [V, K (level)·2 (real, imaginary)·K (later level) + a gap]
    rows: Indices  # each vector's row of the slopes, which the vectors of a block may share, [V]
    table: Floats  # each field of every user, [V, FIELDS·K]
    fit: Floats  # [FIT, V]

    @classmethod
    def empty(cls, count: int, users: int, dtype: Any) -> "Trees":
        """Room for ``count`` of them."""
        return cls(
            np.empty((count, users), np.int64),
            # Without the gap, a tile's rows would all compete for the same few sets of the cache.
            np.empty((count, 2 * users * users + WIDTH), dtype),
            np.arange(count, dtype=np.int64),
            np.empty((count, FIELDS * users), dtype),
            np.empty((FIT, count), dtype),
        )

    def replace(self, vectors: Indices, new: "Trees") -> None:
        """Overwrite the trees of these ``vectors``, which share slopes with no others."""
        self.rows[vectors] = vectors[new.rows]
        with np.errstate(all="ignore"):  # unused rows and the slopes of decided levels mean nothing
            self.users[vectors], self.slopes[vectors] = new.users, new.slopes
            self.table[vectors], self.fit[:, vectors] = new.table, new.fit


@helper
def user_at(trees: Trees, vector: int, level: int) -> int:
    """The user whom a level decides."""
    return at(trees.users, vector * trees.users.shape[1] + level)


@helper
def field_of(trees: Trees, vector: int, field: int, user: int) -> float:
    """A user's entry of the table."""
    return at(trees.table, vector * trees.table.shape[1] + field * trees.users.shape[1] + user)


@helper
def fit_of(trees: Trees, vector: int, which: int) -> float:
    """A field of a vector's fit."""
    return at(trees.fit, which * trees.fit.shape[1] + vector)


@helper
def slopes_at(trees: Trees, vector: int, level: int) -> int:
    """Where the real parts of a level's slopes begin in the flattened ``slopes``."""
    return at(trees.rows, vector) * trees.slopes.shape[1] + 2 * trees.users.shape[1] * level


@helper
def slope_at(trees: Trees, vector: int, level: int, later: int) -> complex:
    """How deciding a level moves the centre of a later one."""
    users, first = trees.users.shape[1], slopes_at(trees, vector, level) + later
    return complex(at(trees.slopes, first), at(trees.slopes, first + users))


@helper
def in_nats(
    noise: Lanes, load: Lanes, power: Lanes, own: Lanes, spread: Lanes, rarity: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """A user's λ, weight and relaxed log-mass, and its terms of the defect and the volume."""
    own, precision = maximum(own, 1e-20), load / noise
    volume = log(own * load) + rarity
    defect = log(own * (power + load))
    return precision, 1.0 / (own * noise), volume - precision * spread, defect, volume


@helper
def surprise_of(off: Lanes, spread: Lanes) -> Lanes:
    """A user's term of ``Fit.surprise``, for a point that is this far ``off`` its stand-in."""
    return maximum(dot(off, off) / spread - USUAL_OFFSET, 0.0)


@helper
def threshold_of(best: Lanes, inflation: Lanes, level: int, margin: float) -> Lanes:
    """The twin of ``BeamLayer._threshold``."""
    scale = maximum(best * (0.5 / (level + 1)), inflation)
    return minimum(best + 1e-5 * absolute(best) + margin * scale, INFINITE_COST / 2)
