"""From the root to the best leaf.

A path's children are sums of a row and a column. Both are taken in rising order, for as long as any
vector has a sum that beats the worst of the children that it has so far.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.narrow import MOST_PATHS
from unfolded_vmbp.kernels.search.narrow.state import (
    Points,
    Tile,
    enter,
    field_at,
    point_at,
    point_step,
    steps_at,
    total_of,
)
from unfolded_vmbp.kernels.search.trees import (
    CENTRE_IMAG,
    CENTRE_REAL,
    INFLATION,
    PRECISION,
    threshold_of,
)
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_scratch, part, prefetch, scratch
from unfolded_vmbp.kernels.simd.keys import keep_least, key_of, key_sum, tag_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    below,
    dot,
    floor,
    if_less,
    minimum,
    pair,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import transpose
from unfolded_vmbp.kernels.simd.shuffles import pick

_PARENT, _REAL, _IMAG = range(3)
_METRIC = _PARENT
"""The rows of ``Work.turned``."""


class ByPath(NamedTuple):
    """Each vector's paths, in the lanes."""

    centres: Grid  # of the undecided levels, [16, K, 1]
    metrics: Grid  # [16, 1]


class Work(NamedTuple):
    """The workspace of one level."""

    keys: Grid  # of each path's rows, with its metric, and of its columns, [paths, entries]
    row: Grid  # each path's row that is being taken, [paths]
    columns: Grid  # its columns in rising order, [columns, paths]
    waiting: Grid  # children that have yet to be sorted in, [16]
    kept: Grid  # the best so far
    turned: Grid  # for transposing, [3, 16]
    by_path: ByPath


@allocator
def work_for(users: int, points: Points, like: Floats) -> Work:
    """In a kernel: allocate ``Work``."""
    each = (MOST_PATHS,)
    return Work(
        scratch((MOST_PATHS, points.rows + points.columns), like),
        scratch(each, like),
        scratch((points.columns, MOST_PATHS), like),
        scratch(each, like),
        scratch(each, like),
        scratch((3, WIDTH), like),
        ByPath(complex_scratch((WIDTH, users, 1), like, None), scratch((WIDTH, 1), like, None)),
    )


@helper
def _tags(points: Points) -> int:
    """The mask of a child's number in its key."""
    return MOST_PATHS * points.rows * points.columns - 1


@routine
def _expand(points: Points, tile: Tile, level: int, weight: Lanes, work: Work) -> Lanes:
    """Write what each entry adds to each path. Return the best child's metric."""
    rows, best = points.rows, zeros(weight) + math.inf
    for p in range(tile.alive[level]):
        centre, steps = tile.centres[level, p], work.keys[p]
        low_row = low_column = zeros(weight) + math.inf
        if points.columns == 1:
            low_column = steps[rows] = zeros(weight)
            for i in range(rows):
                row = steps[i] = point_step(tile, i, weight, centre)
                low_row = minimum(row, low_row)
        else:
            for i in range(rows):
                row, column = steps[i], steps[rows + i] = steps_at(tile, rows, i, weight, centre)
                low_row, low_column = minimum(row, low_row), minimum(column, low_column)
        work.columns[0, p] = low_column
        best = minimum((tile.metrics[level, p] + low_row) + low_column, best)
    return best


@routine
def _write_keys(points: Points, tile: Tile, level: int, reach: Lanes, work: Work) -> None:
    """Turn the steps into keys, and write each path's first row and column.

    A row's key and a column's add up to their child's excess over the best, in units of ``reach``.
    """
    rows, columns, mask, scale = points.rows, points.columns, _tags(points), 1.0 / reach
    for p in range(tile.alive[level]):
        keys, low_column = work.keys[p], work.columns[0, p]
        offset = ((tile.metrics[level, p] - tile.best[level]) + low_column) * scale
        first_row = first_column = zeros(scale) + math.inf
        for i in range(rows):
            key = keys[i] = key_of(keys[i] * scale + offset, (p * rows + i) * columns, mask)
            first_row = minimum(key, first_row)
        for j in range(columns):
            key = keys[rows + j] = key_of((keys[rows + j] - low_column) * scale, j, mask)
            first_column = minimum(key, first_column)
        work.row[p], work.columns[0, p] = first_row, first_column


@routine
def _write_next(keys: Grid, alive: int, first: int, count: int, last: Grid, out: Grid) -> None:
    """Write each path's least key above its ``last``, of ``count`` from ``first`` on."""
    beyond = key_of(zeros(keys) + 1.0, 0, 0)
    for p in range(alive):
        taken, own = last[p], part(keys[p], first)
        even = odd = none = zeros(keys) + math.inf
        for i in range(0, count, 2):
            even = minimum(if_less(taken, own[i], own[i], none), even)
            odd = minimum(if_less(taken, own[i + 1], own[i + 1], none), odd)
        out[p] = minimum(minimum(even, odd), beyond)


@routine
def _sort_in(kept: Grid, waiting: Grid, count: int) -> None:
    for i in range(count, MOST_PATHS):
        waiting[i] = math.inf
    keep_least(kept, waiting)


@helper
def _within_reach(points: Points, like: Lanes) -> Lanes:
    """The keys of the children that are within reach lie below this."""
    return key_sum(key_of(like + 0.999, 0, _tags(points)), key_of(like, 0, _tags(points)))


@routine
def _select(points: Points, alive: int, paths: int, work: Work) -> None:
    """Keep the best ``paths`` children, as far as they are within reach."""
    rows, columns, count, ordered = points.rows, points.columns, 0, 1
    bound = _within_reach(points, zeros(work.kept))
    for q in range(MOST_PATHS):
        work.kept[q] = math.inf
    for i in range(rows):
        if i:
            _write_next(work.keys, alive, np.int64(0), rows, work.row, work.row)
        for j in range(columns):
            if j == ordered:
                _write_next(work.keys, alive, rows, columns, work.columns[j - 1], work.columns[j])
                ordered += 1
            found = 0
            for p in range(alive):
                child = work.waiting[count] = key_sum(work.row[p], work.columns[j, p])
                wanted = below(child, bound)
                count, found = count + (wanted != 0), found | wanted
                if count == MOST_PATHS:
                    _sort_in(work.kept, work.waiting, count)
                    count, bound = 0, minimum(work.kept[paths - 1], bound)
            if not found:
                columns = j
                break
        if not columns:
            break
    if count:
        _sort_in(work.kept, work.waiting, count)


@helper
def split(points: Points, child: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A child's parent, row and column."""
    line = floor(child * (1 / points.columns))
    parent = floor(line * (1 / points.rows))
    return parent, line - parent * points.rows, child - line * points.columns


@routine
def _write_children(points: Points, tile: Tile, level: int, paths: int, work: Work) -> None:
    """Write the kept children's parents and points, and what those add beside their distance."""
    user, bound, count = tile.users[level], _within_reach(points, zeros(work.kept)), 1
    mean, spread = pick(points.mean, user), pick(points.spread, user)
    precision = field_at(tile.table, np.int64(PRECISION), tile.users, level)
    while count < paths and below(work.kept[count], bound):
        count += 1
    tile.alive[level + 1] = count
    for q in range(count):
        child = tile.children[level + 1, q] = tag_of(work.kept[q], _tags(points))
        work.turned[_PARENT, q], row, column = split(points, child)
        point = point_at(points, tile, row, column)
        work.turned[_REAL, q], work.turned[_IMAG, q] = point.real, point.imag
        cost = precision * (spread - dot(point - mean, point - mean)) - tile.best[level]
        tile.metrics[level + 1, q] = if_less(work.kept[q], bound, cost, math.inf)


@routine
def _move(
    slopes: Floats, vectors: Indices, level: int, weight: Grid, turned: Grid, by_path: ByPath
) -> None:
    """Take the children in ``turned`` to their next centres, and metrics but for their costs.

    For this step the lanes hold paths, so that one instruction picks each child's parent.
    """
    users = by_path.centres.shape[1]
    for row in range(3):
        transpose(turned[row], turned[row], 0)
    for v in range(WIDTH):
        parent, centres = turned[_PARENT, v], by_path.centres[v]
        error = pair(turned[_REAL, v], turned[_IMAG, v]) - pick(centres[level], parent)
        first = 2 * users * (at(vectors, v) * users + level)
        for i in range(level + 1, users):
            slope = complex(at(slopes, first + i), at(slopes, first + users + i))
            centres[i, 0] = plus_product(pick(centres[i], parent), error, slope)
        for half in range(1, 3):  # the next tile's
            prefetch(slopes, first + 2 * users * users * WIDTH + half * users - 1)
        turned[_METRIC, v] = pick(by_path.metrics[v], parent) + weight.scalar[v] * dot(error, error)
        turned[_REAL, v], turned[_IMAG, v] = centres[level + 1, 0].real, centres[level + 1, 0].imag
    for row in range(3):
        transpose(turned[row], turned[row], 0)


@routine
def _advance(
    slopes: Floats, tile: Tile, level: int, weight: Lanes, margin: Lanes, work: Work
) -> None:
    """Make the children within the ``margin`` the next level's paths."""
    turned, metrics = work.turned, tile.metrics[level + 1]
    transpose(tile.metrics[level], work.waiting, 0)
    for v in range(WIDTH):
        work.by_path.metrics[v, 0] = work.waiting[v]
    work.row[0] = weight
    _move(slopes, tile.vectors, level, work.row, turned, work.by_path)
    for q in range(tile.alive[level + 1]):
        metric = turned[_METRIC, q] + metrics[q]
        metrics[q] = if_less(metric, margin, metric, INFINITE_COST)
        tile.centres[level + 1, q] = pair(turned[_REAL, q], turned[_IMAG, q])


@routine
def _begin(tile: Tile, centres: Grid) -> None:
    """Write the root's centres."""
    for level in range(tile.users.shape[0] - 1, -1, -1):
        real = field_at(tile.table, np.int64(CENTRE_REAL), tile.users, level)
        imag = field_at(tile.table, np.int64(CENTRE_IMAG), tile.users, level)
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


@helper
def descend(
    slopes: Floats, points: Points, paths: int, margin: float, tile: Tile, work: Work
) -> tuple[Lanes, Lanes, Lanes]:
    """Search the tile's trees, with the ``slopes`` of ``Trees``.

    Returns:
        The best leaf, its whole metric, and the least metric in the beam's last slot.
    """
    users, so_far = tile.users.shape[0], zeros(slopes)
    last_slot = so_far + INFINITE_COST
    _begin(tile, work.by_path.centres)
    for level in range(users - 1):
        weight = enter(points, level, tile)
        best = tile.best[level] = _expand(points, tile, level, weight, work)
        so_far += best
        allowed = threshold_of(so_far, total_of(tile, INFLATION), level, margin) - so_far
        _write_keys(points, tile, level, 1.01 * allowed, work)
        _select(points, tile.alive[level], paths, work)
        _write_children(points, tile, level, paths, work)
        _advance(slopes, tile, level, weight, allowed, work)
        if tile.alive[level + 1] == paths:
            last_slot = minimum(tile.metrics[level + 1, paths - 1], last_slot)
    leaf, best = _best_leaf(points, tile, users - 1, enter(points, users - 1, tile))
    tile.best[users - 1] = best
    return leaf, so_far + best, last_slot
