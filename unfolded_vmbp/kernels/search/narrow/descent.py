"""From the root to the best leaf."""

import math
from typing import NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, routine
from unfolded_vmbp.kernels.search.narrow.selection import (
    Selection,
    select,
    selection_for,
    tags,
    within_reach,
)
from unfolded_vmbp.kernels.search.narrow.state import (
    Points,
    Settings,
    Tile,
    enter,
    point_at,
    point_step,
    split,
    steps_at,
)
from unfolded_vmbp.kernels.search.trees import (
    CENTRE_IMAG,
    CENTRE_REAL,
    PRECISION,
    WEIGHT,
)
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.keys import tag_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    below,
    dot,
    if_less,
    minimum,
    pair,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.simd.strips import transpose

_PARENT, _REAL, _IMAG = range(3)
_METRIC = _PARENT
"""The rows of ``Work.turned``: a child's parent and point, and then its metric and centre."""


class ByPath(NamedTuple):
    """Each vector's paths, in the lanes."""

    centres: Grid  # of the undecided levels, [16, K or K + 1 to spread them over the cache, 1]
    metrics: Grid  # [16, 1]
    waiting: Grid  # the last even level's parents and errors, [16, 2, 1]


class Work(NamedTuple):
    """The workspace of one level."""

    selection: Selection
    turned: Grid  # the kept children, with either vectors or paths in the lanes, [3, 16]
    by_path: ByPath


@allocator
def work_for(users: int, points: Points, like: Floats) -> Work:
    """In a kernel: allocate ``Work``."""
    by_path = ByPath(
        complex_scratch((WIDTH, users | 1, 1), like, None),
        scratch((WIDTH, 1), like, None),
        complex_scratch((WIDTH, 2, 1), like, None),
    )
    return Work(selection_for(points, like), scratch((3, WIDTH), like), by_path)


@routine
def _write_children(points: Points, tile: Tile, level: int, paths: int, work: Work) -> None:
    """Write the kept children's parents and points, and what those add beside their distance."""
    user, kept = tile.users[level], work.selection.kept
    bound, count = within_reach(points, zeros(kept)), 1
    mean, spread = pick(points.mean, user), pick(points.spread, user)
    precision = tile.fields[level, PRECISION]
    while count < paths and below(kept[count], bound):
        count += 1
    tile.alive[level + 1] = count
    for q in range(count, WIDTH):  # empty slots pick a parent too
        work.turned[_PARENT, q] = 0.0
    for q in range(count):
        child = tile.children[level + 1, q] = tag_of(kept[q], tags(points))
        work.turned[_PARENT, q], row, column = split(points, child)
        point = point_at(points, tile, row, column)
        work.turned[_REAL, q], work.turned[_IMAG, q] = point.real, point.imag
        cost = precision * (spread - dot(point - mean, point - mean)) - tile.best[level]
        tile.metrics[level + 1, q] = if_less(kept[q], bound, cost, math.inf)


@routine
def _move(slopes: Grid, level: int, fields: Grid, turned: Grid, by_path: ByPath) -> None:
    """Take the children in ``turned`` to their next centres, and metrics but for their costs.

    For this step the lanes hold paths, so that one instruction picks each child's parent. The
    centres overflow the first-level cache, so all but the next wait for two levels' errors.
    """
    users = slopes.shape[0]
    for row in range(3):
        transpose(turned[row], turned[row])
    for v in range(WIDTH):
        parent, centres, waiting = turned[_PARENT, v], by_path.centres[v], by_path.waiting[v]
        error = pair(turned[_REAL, v], turned[_IMAG, v]) - pick(centres[level], parent)
        if level & 1:
            ancestor, earlier = pick(waiting[0], parent).real, pick(waiting[1], parent)
            for i in range(level + 1, users):
                centre = plus_product(pick(centres[i], ancestor), error, slopes.scalar[i, level, v])
                centres[i, 0] = plus_product(centre, earlier, slopes.scalar[i, level - 1, v])
        else:
            waiting[0, 0], waiting[1, 0], own = parent, error, pick(centres[level + 1], parent)
            centres[level + 1, 0] = plus_product(own, error, slopes.scalar[level + 1, level, v])
        step = fields.scalar[WEIGHT, v] * dot(error, error)
        turned[_METRIC, v] = pick(by_path.metrics[v], parent) + step
        turned[_REAL, v], turned[_IMAG, v] = centres[level + 1, 0].real, centres[level + 1, 0].imag
    for row in range(3):
        transpose(turned[row], turned[row])


@routine
def _advance(slopes: Grid, tile: Tile, level: int, margin: Lanes, work: Work) -> None:
    """Make the children within the ``margin`` the next level's paths."""
    turned, metrics = work.turned, tile.metrics[level + 1]
    transpose(tile.metrics[level], work.by_path.metrics)
    _move(slopes, level, tile.fields[level], turned, work.by_path)
    for q in range(tile.alive[level + 1]):
        metric = turned[_METRIC, q] + metrics[q]
        metrics[q] = if_less(metric, margin, metric, INFINITE_COST)
        tile.centres[level + 1, q] = pair(turned[_REAL, q], turned[_IMAG, q])


@routine
def _begin(tile: Tile, centres: Grid) -> None:
    """Write the root's centres."""
    for level in range(tile.users.shape[0] - 1, -1, -1):
        real = tile.fields[level, CENTRE_REAL]
        imag = tile.fields[level, CENTRE_IMAG]
        tile.centres[0, 0] = pair(real, imag)
        for v in range(WIDTH):
            centres[v, level, 0] = tile.centres.scalar[0, 0, v]


@routine
def _best_leaf(points: Points, tile: Tile, level: int, weight: Lanes) -> tuple[Lanes, Lanes]:
    """The last level's best child, and its metric."""
    rows, zero = points.rows, zeros(weight)
    best, leaf = zero + math.inf, zero
    for p in range(tile.alive[level]):
        centre, low_row = tile.centres[level, p], zero + math.inf
        low_column = zero if points.columns == 1 else low_row
        number = row_number = column_number = zero
        for i in range(rows):
            if points.columns == 1:
                row, column = point_step(tile, i, weight, centre), zero
            else:
                row, column = steps_at(tile, rows, i, weight, centre)
            row_number, low_row = if_less(row, low_row, number, row_number), minimum(row, low_row)
            column_number = if_less(column, low_column, number, column_number)
            low_column, number = minimum(column, low_column), number + 1.0
        metric = (tile.metrics[level, p] + low_row) + low_column
        child = (row_number + p * rows) * points.columns + column_number
        leaf, best = if_less(metric, best, child, leaf), minimum(metric, best)
    return leaf, best


@routine
def descend(
    slopes: Grid, points: Points, settings: Settings, tile: Tile, work: Work
) -> tuple[Lanes, Lanes, Lanes]:
    """Search the tile's trees, whose ``slopes`` are those of ``Levels``.

    Returns:
        The best leaf, its whole metric, and the least metric in the beam's last slot.
    """
    users, so_far = tile.users.shape[0], zeros(slopes)
    paths, margin = settings.paths, settings.margin
    last_slot = so_far + INFINITE_COST
    _begin(tile, work.by_path.centres)
    for level in range(users - 1):
        weight = enter(points, level, tile)
        allowed = select(points, tile, level, weight, so_far, paths, margin, work.selection)
        so_far += tile.best[level]
        _write_children(points, tile, level, paths, work)
        _advance(slopes, tile, level, allowed, work)
        if tile.alive[level + 1] == paths:
            last_slot = minimum(tile.metrics[level + 1, paths - 1], last_slot)
    leaf, best = _best_leaf(points, tile, users - 1, enter(points, users - 1, tile))
    tile.best[users - 1] = best
    return leaf, so_far + best, last_slot
