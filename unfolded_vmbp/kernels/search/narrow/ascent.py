"""The way back, by axis: the twin of ``marginals`` in ``detectors/search/beam_readout.py``.

A path's estimated masses are a product of its rows' and its columns' weights, so their sums take √M
terms. What the search has learned of the kept children is then added as a change. With no prior,
all that counts of a level lies within the range of one scale, so masses need no logarithms.
"""

import math
from typing import NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.narrow import MOST_PATHS
from unfolded_vmbp.kernels.search.narrow.state import Points, Tile, enter, split, steps_at
from unfolded_vmbp.kernels.search.trees import COUPLING, DEPTH, HALF_SHARE, MOST_LOSS, RELAXED
from unfolded_vmbp.kernels.simd.functions import decay, log
from unfolded_vmbp.kernels.simd.grids import Grid, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.keys import chosen
from unfolded_vmbp.kernels.simd.lanes import Lanes, if_equal, if_less, maximum, minimum, zeros
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    FIRST_MARGINAL,
    ROWS,
    UserAlphabets,
    size_of,
)

_TINY = 1e-30


class Masses(NamedTuple):
    """The workspace of the way back."""

    below: Grid  # the mass of each path's subtree, [paths]
    changes: Grid  # what each kept child's mass gains on its estimate
    places: Grid  # and its parent, row and column, [3, paths]
    weights: Grid  # of a path's entries, [entries]
    sums: Grid  # a level's masses by entry
    by_level: Grid  # their logarithms, [entries, K]
    marginals: Grid  # by user, [UserAlphabets.marginals]


@allocator
def masses_for(points: Points, alphabets: UserAlphabets, like: Floats) -> Masses:
    """In a kernel: allocate ``Masses``."""
    entries = points.costs.shape[0]
    return Masses(
        scratch((MOST_PATHS,), like),
        scratch((MOST_PATHS,), like),
        scratch((3, MOST_PATHS), like),
        scratch((entries,), like),
        scratch((entries + 4,), like),
        scratch((entries, (len(alphabets.sizes) + 3) // 4 * 4), like),
        scratch((padded(alphabets.marginals),), like),
    )


@helper
def _alive(metric: Lanes, mass: Lanes) -> Lanes:
    """``mass``, or exactly zero for an empty slot: a vector must not feel its neighbours' paths."""
    return if_less(metric, INFINITE_COST, mass, 0.0)


@routine
def _write_changes(
    points: Points, tile: Tile, level: int, scale: Lanes, share: Lanes, masses: Masses
) -> tuple[Lanes, Lanes]:
    """Write the kept children's changes. Their subtrees' masses have the log-``scale``.

    Scales are counted from the estimate of the level's best child, with no gain.

    Returns:
        The changes' scale, and the factor there on all estimates.
    """
    kept, metrics = tile.alive[level + 1], tile.metrics[level + 1]
    found = estimated = zeros(scale)
    for q in range(kept):
        estimate = masses.changes[q] = _alive(metrics[q], decay(minimum(-metrics[q], 1.0)))
        found, estimated = found + masses.below[q], estimated + estimate
    estimated = maximum(estimated, _TINY)
    gain = scale + log(maximum(found, _TINY) / estimated)
    peak = maximum(share * gain, gain)
    factor, rescaled = decay(share * gain - peak), estimated / maximum(found, _TINY)
    rescaled *= decay(gain - peak)
    for q in range(kept):
        estimate = masses.changes[q] * factor
        mass = maximum(masses.below[q] * rescaled, estimate * math.exp(-MOST_LOSS))
        masses.changes[q] = mass - estimate
        parent, row, column = split(points, tile.children[level + 1, q])
        masses.places[0, q], masses.places[1, q], masses.places[2, q] = parent, row, column
    return peak, factor


@routine
def _add_changes(changes: Grid, places: Grid, count: int, size: int, out: Grid, first: int) -> None:
    """Add each change to ``out[first + place]``, which has room for fours."""
    for i in range(0, size, 4):
        s0, s1, s2, s3 = out[first + i], out[first + i + 1], out[first + i + 2], out[first + i + 3]
        for q in range(count):
            place, change = places[q] - i, changes[q]
            s0, s1 = if_equal(place, 0.0, s0 + change, s0), if_equal(place, 1.0, s1 + change, s1)
            s2, s3 = if_equal(place, 2.0, s2 + change, s2), if_equal(place, 3.0, s3 + change, s3)
        out[first + i], out[first + i + 1], out[first + i + 2], out[first + i + 3] = s0, s1, s2, s3


@routine
def _write_estimates(points: Points, tile: Tile, level: int, factor: Lanes, masses: Masses) -> None:
    """Write the children's estimated masses, summed by path and by entry."""
    rows, weights, sums, weight = (
        points.rows,
        masses.weights,
        masses.sums,
        enter(points, level, tile),
    )
    for i in range(2 * rows):
        sums[i] = 0.0
    for p in range(tile.alive[level]):
        centre, metric = tile.centres[level, p], tile.metrics[level, p]
        low_row = low_column = zeros(factor) + math.inf
        for i in range(rows):
            row, column = weights[i], weights[rows + i] = steps_at(tile, rows, i, weight, centre)
            low_row, low_column = minimum(row, low_row), minimum(column, low_column)
        across = up = zeros(factor)
        for i in range(rows):
            row = weights[i] = decay(low_row - weights[i])
            column = weights[rows + i] = decay(low_column - weights[rows + i])
            across, up = across + row, up + column
        excess = minimum(tile.best[level] - ((metric + low_row) + low_column), 0.0)
        share = _alive(metric, factor * decay(excess))
        by_row, by_column = share * up, share * across
        masses.below[p] = by_row * across
        for i in range(rows):
            sums[i] += weights[i] * by_row
            sums[rows + i] += weights[rows + i] * by_column


@helper
def ascend(
    points: Points,
    alphabets: UserAlphabets,
    way_back: bool,
    shared_gain: bool,
    tile: Tile,
    masses: Masses,
) -> None:
    """Write the tile's log-marginals. Each vector's have a common offset."""
    users, rows, zero = tile.users.shape[0], points.rows, zeros(tile.table)
    scale = offset = zero
    for level in range(users - 1, -1, -1):
        kept = tile.alive[level + 1] if way_back and level + 1 < users else 0
        peak, factor, share = zero, zero + 1.0, zero
        if kept and shared_gain:
            spacing = pick(points.spacing, tile.users[level])
            coupling = maximum(tile.fields[level, COUPLING], 0.0)
            share = HALF_SHARE / (HALF_SHARE + coupling * spacing * spacing)
        if kept:
            peak, factor = _write_changes(points, tile, level, scale, share, masses)
        _write_estimates(points, tile, level, factor, masses)
        for axis in range(2 if kept else 0):
            _add_changes(
                masses.changes, masses.places[1 + axis], kept, rows, masses.sums, axis * rows
            )
        if kept and level:
            _add_changes(masses.changes, masses.places[0], kept, tile.alive[level], masses.below, 0)
        for i in range(2 * rows):
            masses.by_level[i, level] = log(maximum(masses.sums[i], _TINY)) + (peak + offset)
        step = tile.best[level] + tile.fields[level, RELAXED]
        scale, offset = peak - step, offset + step
    for user in range(users):
        first, own = size_of(alphabets, user, FIRST_MARGINAL), size_of(alphabets, user, ROWS)
        depth = tile.table[DEPTH * users + user]
        for axis in range(2):
            for i in range(own):
                found = chosen(masses.by_level[axis * rows + i], users, depth)
                masses.marginals[first + axis * own + i] = found
