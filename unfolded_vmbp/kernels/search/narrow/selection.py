"""The best children of a level, for 16 vectors at once.

A path's children are sums of a row and a column. Both are taken in rising order, for as long as any
vector has a sum that beats the worst of the children that it has so far.
"""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.narrow import MOST_PATHS
from unfolded_vmbp.kernels.search.narrow.state import Points, Tile, point_step, steps_at
from unfolded_vmbp.kernels.search.trees import INFLATION, threshold_of
from unfolded_vmbp.kernels.simd.grids import Grid, part, scratch
from unfolded_vmbp.kernels.simd.keys import keep_least, key_of, key_sum, scaled_key
from unfolded_vmbp.kernels.simd.lanes import Lanes, below, if_less, maximum, minimum, zeros

_SORTED = 4
"""So many of a path's rows and columns are always sorted. Few levels need more."""


class Selection(NamedTuple):
    """The workspace. A child's key has its number for a tag."""

    keys: Grid  # of each path's rows, with its metric, and of its columns, [paths, entries]
    rows: Grid  # each path's in rising order, as far as they are needed, [rows·paths]
    columns: Grid  # likewise
    waiting: Grid  # children that have yet to be sorted in, [16]
    kept: Grid  # the best so far, in rising order


@allocator
def selection_for(points: Points, like: Floats) -> Selection:
    """In a kernel: allocate ``Selection``."""
    each = (MOST_PATHS,)
    return Selection(
        scratch((MOST_PATHS, points.rows + points.columns), like),
        scratch(((points.rows + _SORTED) * MOST_PATHS,), like),
        scratch(((points.columns + _SORTED) * MOST_PATHS,), like),
        scratch(each, like),
        scratch(each, like),
    )


@helper
def tags(points: Points) -> int:
    """The mask of a child's number in its key."""
    return MOST_PATHS * points.rows * points.columns - 1


@routine
def _expand(points: Points, tile: Tile, level: int, weight: Lanes, work: Selection) -> Lanes:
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
        work.columns[p] = low_column
        best = minimum((tile.metrics[level, p] + low_row) + low_column, best)
    return best


@helper
def _write_axis(
    steps: Grid, count: int, scale: Lanes, lowest: Lanes, tag: int, apart: int, mask: int, out: Grid
) -> None:
    """Turn a path's rows or columns into keys, and write the least, a rank every 16 places."""
    first = second = third = fourth = key_of(zeros(scale) + 1.0, 0, 0)
    for i in range(count):
        key = steps[i] = scaled_key(steps[i] - lowest, scale, tag + i * apart, mask)
        first, key = minimum(key, first), maximum(key, first)
        second, key = minimum(key, second), maximum(key, second)
        third, key = minimum(key, third), maximum(key, third)
        fourth = minimum(key, fourth)
    out[0], out[MOST_PATHS], out[2 * MOST_PATHS], out[3 * MOST_PATHS] = first, second, third, fourth


@routine
def _write_keys(points: Points, tile: Tile, level: int, reach: Lanes, work: Selection) -> None:
    """Turn the steps into keys, and write each path's first rows and columns.

    A row's key and a column's add up to their child's excess over the best, in units of ``reach``.
    """
    rows, columns, mask, scale = points.rows, points.columns, tags(points), 1.0 / reach
    for p in range(tile.alive[level]):
        keys, low_column = work.keys[p], work.columns[p]
        low_row = (tile.best[level] - tile.metrics[level, p]) - low_column
        _write_axis(
            keys, rows, scale, low_row, p * rows * columns, columns, mask, part(work.rows, p)
        )
        _write_axis(part(keys, rows), columns, scale, low_column, 0, 1, mask, part(work.columns, p))


@routine
def _write_next(keys: Grid, alive: int, first: int, count: int, rank: int, ranks: Grid) -> None:
    """Write each path's key of this ``rank``, among ``count`` from ``first`` on."""
    beyond = key_of(zeros(keys) + 1.0, 0, 0)
    last, out = part(ranks, (rank - 1) * MOST_PATHS), part(ranks, rank * MOST_PATHS)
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
def within_reach(points: Points, like: Lanes) -> Lanes:
    """The keys of the children that are within reach lie below this."""
    return key_sum(key_of(like + 0.999, 0, tags(points)), key_of(like, 0, tags(points)))


@routine
def _keep_best(points: Points, alive: int, paths: int, work: Selection) -> None:
    """Keep the best ``paths`` children, as far as they are within reach."""
    rows, columns, count, ordered = points.rows, points.columns, 0, _SORTED
    bound = within_reach(points, zeros(work.kept))
    for q in range(MOST_PATHS):
        work.kept[q] = math.inf
    for i in range(rows):
        if i >= _SORTED:
            _write_next(work.keys, alive, 0, rows, i, work.rows)
        for j in range(columns):
            if j == ordered:
                _write_next(work.keys, alive, rows, columns, j, work.columns)
                ordered += 1
            found, row, column = (
                0,
                part(work.rows, i * MOST_PATHS),
                part(work.columns, j * MOST_PATHS),
            )
            for p in range(alive):
                child = work.waiting[count] = key_sum(row[p], column[p])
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
def select(
    points: Points,
    tile: Tile,
    level: int,
    weight: Lanes,
    so_far: Lanes,
    paths: int,
    margin: float,
    work: Selection,
) -> Lanes:
    """Write the level's best metric and ``work.kept``. Return the excess that the margin allows."""
    best = tile.best[level] = _expand(points, tile, level, weight, work)
    best += so_far
    allowed = threshold_of(best, tile.fit[INFLATION], level, margin) - best
    _write_keys(points, tile, level, 1.01 * allowed, work)
    _keep_best(points, tile.alive[level], paths, work)
    return allowed
