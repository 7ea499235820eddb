"""The way back: the twin of ``marginals`` in ``detectors/search/beam_readout.py``.

By axis, a path's estimated masses are a product of its rows' and its columns' weights, so their
sums take √M terms. What the search has learned of the kept children is then added as a change. With
no prior, all that counts of a level lies within the range of one scale, so it needs no logarithms.
"""

import math
from typing import NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.narrow import MOST_PATHS
from unfolded_vmbp.kernels.search.narrow.state import (
    Points,
    Settings,
    Tile,
    enter,
    point_step,
    split,
    steps_at,
)
from unfolded_vmbp.kernels.search.trees import COUPLING, DEPTH, HALF_SHARE, MOST_LOSS, RELAXED
from unfolded_vmbp.kernels.simd.functions import decay, log
from unfolded_vmbp.kernels.simd.grids import Grid, part, scratch
from unfolded_vmbp.kernels.simd.keys import chosen
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    if_equal,
    if_less,
    maximum,
    minimum,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BY_AXIS,
    FIRST_MARGINAL,
    ROWS,
    UserAlphabets,
    size_of,
)

_TINY, _TOGETHER = 1e-30, 6


class Masses(NamedTuple):
    """The workspace of the way back."""

    below: Grid  # the mass of each path's subtree, [paths]
    changes: Grid  # what each kept child's mass gains on its estimate
    places: Grid  # and its parent, row and column, [3, paths]
    weights: Grid  # of some paths' entries, and of each one's best child, [paths·(entries + 1)]
    sums: Grid  # a level's masses by entry
    by_level: Grid  # their logarithms, [entries, K]
    children: Grid  # by point, each child's log-mass, and a spare place, [paths·M + 1]


@allocator
def masses_for(points: Points, users: int, like: Floats) -> Masses:
    """In a kernel: allocate ``Masses``."""
    entries = points.costs.shape[0]
    return Masses(
        scratch((MOST_PATHS,), like),
        scratch((MOST_PATHS,), like),
        scratch((3, MOST_PATHS), like),
        scratch((_TOGETHER * (entries + 1),), like),
        scratch((entries + 4,), like),
        scratch((entries, (users + 3) & ~3), like),
        scratch((MOST_PATHS * points.rows + 1 if points.columns == 1 else 1,), like),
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
    """Write the children's estimated masses, summed by path and by entry.

    A few paths take each step together, so that the processor can overlap their work.
    """
    rows, weights, sums = points.rows, masses.weights, masses.sums
    weight, alive, size = enter(points, level, tile), tile.alive[level], 2 * rows + 1
    for i in range(2 * rows):
        sums[i] = 0.0
    for first in range(0, alive, _TOGETHER):
        count = min(_TOGETHER, alive - first)
        for p in range(count):
            own, centre = part(weights, p * size), tile.centres[level, first + p]
            low_row = low_column = zeros(factor) + math.inf
            for i in range(rows):
                row, column = own[i], own[rows + i] = steps_at(tile, rows, i, weight, centre)
                low_row, low_column = minimum(row, low_row), minimum(column, low_column)
            for i in range(rows):
                own[i], own[rows + i] = low_row - own[i], low_column - own[rows + i]
            metric = (tile.metrics[level, first + p] + low_row) + low_column
            own[2 * rows] = minimum(tile.best[level] - metric, 0.0)
        for i in range(count * size):
            weights[i] = decay(weights[i])
        for p in range(count):
            own, across, up = part(weights, p * size), zeros(factor), zeros(factor)
            for i in range(rows):
                across, up = across + own[i], up + own[rows + i]
            share = _alive(tile.metrics[level, first + p], factor * own[2 * rows])
            by_row, by_column = share * up, share * across
            masses.below[first + p] = by_row * across
            for i in range(rows):
                sums[i] += own[i] * by_row
                sums[rows + i] += own[rows + i] * by_column


@helper
def _share_of(points: Points, settings: Settings, tile: Tile, level: int) -> Lanes:
    """The twin of ``gain_shares``."""
    spacing, coupling = pick(points.spacing, tile.users[level]), tile.fields[level, COUPLING]
    share = HALF_SHARE if settings.shared_gain else 0.0
    return share / (HALF_SHARE + maximum(coupling, 0.0) * spacing * spacing)


@routine
def _write_by_user(
    alphabets: UserAlphabets, rows: int, table: Grid, by_level: Grid, out: Grid
) -> None:
    users = len(alphabets.sizes)
    for user in range(users):
        first, own = size_of(alphabets, user, FIRST_MARGINAL), size_of(alphabets, user, ROWS)
        for axis in range(1 + size_of(alphabets, user, BY_AXIS)):
            for i in range(own):
                found = chosen(by_level[axis * rows + i], users, table[DEPTH * users + user])
                out[first + axis * own + i] = found


@routine
def ascend_by_axis(
    points: Points,
    alphabets: UserAlphabets,
    settings: Settings,
    tile: Tile,
    masses: Masses,
    out: Grid,
) -> None:
    """Write the tile's log-marginals, for square QAM. Each vector's have a common offset."""
    users, rows, zero = tile.users.shape[0], points.rows, zeros(tile.table)
    scale = offset = zero
    for level in range(users - 1, -1, -1):
        kept = tile.alive[level + 1] if settings.way_back and level + 1 < users else 0
        peak, factor = zero, zero + 1.0
        if kept:
            share = _share_of(points, settings, tile, level)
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
    _write_by_user(alphabets, rows, tile.table, masses.by_level, out)


@routine
def _write_log_sums(terms: Grid, sums: int, apart: int, count: int, stride: int, out: Grid) -> None:
    """``out[i]`` = log Σ exp ``terms[i·apart + j·stride]`` over j < count, for i < sums."""
    for i in range(sums):
        own, peak, mass = part(terms, i * apart), terms[i * apart], zeros(terms)
        for j in range(1, count):
            peak = maximum(own[j * stride], peak)
        for j in range(count):
            mass += decay(own[j * stride] - peak)
        out[i] = peak + log(mass)


@routine
def ascend_by_point(
    points: Points,
    alphabets: UserAlphabets,
    settings: Settings,
    tile: Tile,
    masses: Masses,
    out: Grid,
) -> None:
    """Likewise for a single column. Its marginals have no floor, so its masses are logarithms."""
    users, rows, children, below = tile.users.shape[0], points.rows, masses.children, masses.below
    offset, spare = zeros(children), children.shape[0] - 1
    for level in range(users - 1, -1, -1):
        kept = tile.alive[level + 1] if settings.way_back and level + 1 < users else 0
        alive, estimate = tile.alive[level], tile.best[level]
        if kept:
            for q in range(kept):
                metric = tile.metrics[level + 1, q]
                children[q], children[kept + q] = below[q], -metric
                place = tile.children[level + 1, q]
                masses.places[0, q] = if_less(metric, INFINITE_COST, place, spare)
            _write_log_sums(children, 2, kept, kept, 1, masses.sums)
            estimate += _share_of(points, settings, tile, level) * (masses.sums[0] - masses.sums[1])
        weight = enter(points, level, tile)
        for p in range(alive):
            start, centre = estimate - tile.metrics[level, p], tile.centres[level, p]
            for i in range(rows):
                children[p * rows + i] = start - point_step(tile, i, weight, centre)
        for q in range(kept):
            for lane in range(WIDTH):
                child = int(masses.places.scalar[0, q, lane])
                children.scalar[child, lane] = below.scalar[q, lane]
        _write_log_sums(children, rows, 1, alive, rows, masses.sums)
        _write_log_sums(children, alive if level else 0, rows, rows, 1, below)
        step = tile.best[level] + tile.fields[level, RELAXED]
        for i in range(rows):
            masses.by_level[i, level] = masses.sums[i] + offset
        for p in range(alive):
            below[p] -= step
        offset += step
    _write_by_user(alphabets, rows, tile.table, masses.by_level, out)
