"""The kernel: tile after tile, down to the best leaf and back."""

import numpy as np

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.search.beam_state import Found, Settings
from unfolded_vmbp.kernels.search.narrow import MOST_MARGIN, MOST_PATHS, MOST_POINTS, MOST_USERS
from unfolded_vmbp.kernels.search.narrow.ascent import Masses, ascend, masses_for
from unfolded_vmbp.kernels.search.narrow.descent import Work, descend, work_for
from unfolded_vmbp.kernels.search.narrow.state import (
    Points,
    Tile,
    enter,
    point_at,
    points_for,
    read_trees,
    split,
    tile_for,
)
from unfolded_vmbp.kernels.search.trees import PRECISION, USUAL_OFFSET, Trees
from unfolded_vmbp.kernels.simd.grids import Grid, at, keep_small, put
from unfolded_vmbp.kernels.simd.keys import chosen
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, dot, if_less, maximum, zeros
from unfolded_vmbp.kernels.simd.rows import write_rows
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BY_AXIS,
    COLUMNS,
    UserAlphabets,
    index_of,
    size_of,
)


@routine
def _trace_back(
    points: Points, tile: Tile, leaf: Lanes, rows: Grid, columns: Grid
) -> tuple[Lanes, Lanes]:
    """Write the leaf's row and column at each level. Return its stand-ins' cost and surprise."""
    cost = surprise = zeros(leaf)
    for level in range(tile.users.shape[0] - 1, -1, -1):
        parent, rows[level], columns[level] = split(points, leaf)
        user = tile.users[level]
        enter(points, level, tile)
        point = point_at(points, tile, rows[level], columns[level])
        off, spread = point - pick(points.mean, user), pick(points.spread, user)
        cost += tile.fields[level, PRECISION] * (spread - dot(off, off))
        surprise += maximum(dot(off, off) / spread - USUAL_OFFSET, 0.0)
        leaf = chosen(tile.children[level], tile.alive[level], parent)
    return cost, surprise


@helper
def _write_symbols(
    alphabets: UserAlphabets, tile: Tile, rows: Grid, columns: Grid, count: int, out: Found
) -> None:
    users = tile.users.shape[0]
    for level in range(users):
        for lane in range(count):
            user = int(tile.users.scalar[level, lane])
            number = int(rows.scalar[level, lane]) * size_of(alphabets, user, COLUMNS)
            index = index_of(alphabets, user, number + int(columns.scalar[level, lane]))
            put(out.symbols, at(tile.vectors, lane) * users + user, index)


@helper
def _write_marginals(marginals: Grid, vectors: Indices, count: int, out: Floats) -> None:
    size, first = out.shape[1], at(vectors, 0)
    if at(vectors, count - 1) == first + count - 1:
        write_rows(marginals, size, out, first * size, size, count)
    else:
        for lane in range(count):
            for i in range(size):
                put(out, at(vectors, lane) * size + i, marginals.scalar[i, lane])


@helper
def _search_all(
    trees: Trees,
    alphabets: UserAlphabets,
    settings: Settings,
    wanted: Indices,
    out: Found,
    points: Points,
    tile: Tile,
    work: Work,
    masses: Masses,
) -> None:
    paths, rows, columns = min(settings.paths, MOST_PATHS), work.buffers[0], work.buffers[1]
    for first in range(0, len(wanted), WIDTH):
        count = min(WIDTH, len(wanted) - first)
        for lane in range(WIDTH):
            put(tile.vectors, lane, at(wanted, first + min(lane, count - 1)))
        read_trees(trees, tile)
        leaf, metric, last_slot = descend(trees.slopes, points, paths, settings.margin, tile, work)
        cost, surprise = _trace_back(points, tile, leaf, rows, columns)
        _write_symbols(alphabets, tile, rows, columns, count, out)
        rows[0], rows[1] = metric - cost, surprise
        rows[2] = if_less(last_slot, INFINITE_COST, np.inf, -np.inf)
        for lane in range(count):
            put(out.misfit, at(tile.vectors, lane), rows.scalar[0, lane])
            put(out.surprise, at(tile.vectors, lane), rows.scalar[1, lane])
            put(out.lost, at(tile.vectors, lane), rows.scalar[2, lane])
        if len(out.marginals):
            ascend(points, alphabets, settings.way_back, settings.shared_gain, tile, masses)
            _write_marginals(masses.marginals, tile.vectors, count, out.marginals)


@kernel
def _search(
    trees: Trees,
    moments: Floats,
    alphabets: UserAlphabets,
    settings: Settings,
    wanted: Indices,
    out: Found,
) -> bool:
    keep_small()
    users, points = trees.users.shape[1], points_for(alphabets, moments)
    tile, work = tile_for(users, points, trees.table), work_for(users, points, moments)
    masses = masses_for(points, alphabets, moments)
    _search_all(trees, alphabets, settings, wanted, out, points, tile, work, masses)
    return True


def serves(alphabets: UserAlphabets, prior: Floats, margin: float, soft: bool) -> bool:
    """Whether this kernel can search for such users."""
    sizes = alphabets.sizes
    square = sizes[:, COLUMNS] > 1
    if len(prior) or len(sizes) > MOST_USERS:
        return False
    if alphabets.indices.shape[1] > MOST_POINTS or margin > MOST_MARGIN:
        return False
    return bool(sizes[:, BY_AXIS].all() if soft else square.all() or not square.any())


def search(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    wanted: Indices,
    out: Found,
) -> None:
    """Fill in ``out`` for the ``wanted`` vectors, which rise.

    Its ``lost`` only tells whether a vector's beam was ever full: ±inf.
    """
    _search(trees, stand_ins.moments, alphabets, settings, wanted, out)
