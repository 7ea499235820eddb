"""The compiled twin of ``LookAhead``; ``detectors/search/beam_layer.py`` has the equations."""

import math
from typing import Any, NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.beam_state import CHILD, METRIC, Layer, parents_and_errors
from unfolded_vmbp.kernels.search.trees import (
    PRECISION,
    WEIGHT,
    Trees,
    field_of,
    slope_at,
    slopes_at,
    user_at,
)
from unfolded_vmbp.kernels.simd.functions import exp, log
from unfolded_vmbp.kernels.simd.grids import Grid, at, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    dot,
    if_equal,
    if_less,
    lane_numbers,
    maximum,
    minimum,
    pair,
    plus_product,
    sqrt,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_some
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.priors import SPREAD
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    ENERGY,
    HALF_IMAG,
    HALF_REAL,
    MIDDLE_IMAG,
    MIDDLE_REAL,
    RADIUS,
    SHAPES,
    SPACING,
    VARIANCE,
    UserAlphabets,
    shape_of,
)

KNOTS = 4


class LookAheadScalars(NamedTuple):
    """The look-ahead's learned values at one depth, in the order of a checkpoint's weights."""

    log_weight: Any  # a
    variance_slope: Any  # b
    spacing_slope: Any  # e
    shrink: Any  # r
    flatness: Any  # t


_SCALARS = len(LookAheadScalars._fields)
_COLUMN = LookAheadScalars(*range(_SCALARS))
_OWN, _SHARE, _LOG_SPACING, _WEIGHT, _ACROSS, _UP, _FLATNESS, _VARIANCES = range(SHAPES, SHAPES + 8)
"""The rows that follow the users' shapes. From the last on, they are σ²v after each level."""


@allocator
def outlooks_for(size: int, users: int, like: Floats) -> Grid:
    """In a kernel: for each of ``size`` vectors, what ``prepare`` writes. The lanes hold levels."""
    return scratch((size, _VARIANCES + users, groups_of(users)), like)


@routine
def prepare(
    trees: Trees, moments: Floats, alphabets: UserAlphabets, vector: int, out: Grid
) -> None:
    """Write what every level's look-ahead needs of a vector."""
    users = trees.users.shape[1]
    spreads = min(vector, len(moments) - 1) * moments.shape[1] + SPREAD * users
    for level in range(users):
        user = user_at(trees, vector, level)
        for column in range(SHAPES):
            out.scalar[column, level] = shape_of(alphabets, user, column)
        out.scalar[_OWN, level] = 1 / field_of(trees, vector, WEIGHT, user)
        out.scalar[_SHARE, level] = field_of(trees, vector, PRECISION, user) * at(
            moments, spreads + user
        )
    for g in range(out.shape[1]):
        numbers, variance = lane_numbers(out) + g * WIDTH, zeros(out)
        out[_SHARE, g] /= out[ENERGY, g]
        out[_LOG_SPACING, g] = log(out[SPACING, g] * out[SPACING, g] / out[ENERGY, g])
        # From the leaves up, each level adds to the later ones' variances, so nothing cancels.
        for level in range(min(users, (g + 1) * WIDTH) - 1, 0, -1):
            first = slopes_at(trees, vector, level) + g * WIDTH
            slope = pair(load_some(trees.slopes, first), load_some(trees.slopes, first + users))
            gain = if_less(level, numbers, dot(slope, slope), if_equal(numbers, level, 1.0, 0.0))
            variance += if_less(numbers, users, gain, 0.0) * out.scalar[_OWN, level]
            out[_VARIANCES + level - 1, g] = variance


@helper
def _scalar(trend: Floats, level: int, column: int, radius: Lanes) -> Lanes:
    """A learned value of each user: the circle's or the box's."""
    first = 2 * _SCALARS * level + column
    return if_less(0.0, radius, at(trend, first), at(trend, first + _SCALARS))


@routine
def rank(
    layer: Layer,
    trees: Trees,
    vector: int,
    level: int,
    trend: Floats,
    outlook: Grid,
    centres: Grid,
    listed: Grid,
    count: int,
    out: Grid,
) -> None:
    """Write the metrics plus penalties of ``count`` listed children to ``out``."""
    for g in range((level + 1) // WIDTH, outlook.shape[1]):
        radius, variance = outlook[RADIUS, g], maximum(outlook[_VARIANCES + level, g], 1e-30)
        share = variance * outlook[_SHARE, g]
        exponent = _scalar(trend, level, _COLUMN.log_weight, radius)
        exponent += _scalar(trend, level, _COLUMN.spacing_slope, radius) * outlook[_LOG_SPACING, g]
        exponent += _scalar(trend, level, _COLUMN.variance_slope, radius) * log(share)
        outlook[_WEIGHT, g] = exp(exponent) / variance
        size = 1.0 - _scalar(trend, level, _COLUMN.shrink, radius) * share
        outlook[_ACROSS, g] = if_less(0.0, radius, radius, outlook[HALF_REAL, g]) * size
        outlook[_UP, g] = outlook[HALF_IMAG, g] * size
        outlook[_FLATNESS, g] = (
            _scalar(trend, level, _COLUMN.flatness, radius) / outlook[VARIANCE, g]
        )
    values = outlook.scalar
    for i in range(groups_of(count)):
        parent, error = parents_and_errors(layer, centres[level], listed[CHILD, i])
        metric = total = listed[METRIC, i]
        for later in range(level + 1, centres.shape[0]):
            slope = slope_at(trees, vector, level, later)
            off = plus_product(pick(centres[later], parent), error, slope)
            if values[RADIUS, later] > 0:
                outside = sqrt(dot(off, off)) - values[_ACROSS, later]
                outside *= outside
            else:
                off -= complex(values[MIDDLE_REAL, later], values[MIDDLE_IMAG, later])
                across = maximum(absolute(off.real) - values[_ACROSS, later], 0.0)
                up = maximum(absolute(off.imag) - values[_UP, later], 0.0)
                outside = across * across + up * up
            total += values[_WEIGHT, later] * outside - values[_FLATNESS, later] * dot(off, off)
        total = maximum(minimum(total, INFINITE_COST / 2), -INFINITE_COST)
        out[i] = if_less(metric, INFINITE_COST, total, math.inf)
