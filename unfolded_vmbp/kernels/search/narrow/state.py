"""The trees and the beams of 16 vectors."""

from typing import NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.few_ordering import Levels
from unfolded_vmbp.kernels.search.narrow import MOST_PATHS
from unfolded_vmbp.kernels.search.trees import (
    CENTRE_IMAG,
    CENTRE_REAL,
    COUPLING,
    FIELDS,
    PRECISION,
    RELAXED,
    WEIGHT,
)
from unfolded_vmbp.kernels.simd.grids import Grid, at, cleared, complex_scratch, part, put, scratch
from unfolded_vmbp.kernels.simd.keys import chosen
from unfolded_vmbp.kernels.simd.lanes import Lanes, dot, floor, if_equal, pair, zeros
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.priors import MEAN_IMAG, MEAN_REAL, SPREAD
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    COLUMNS,
    ROWS,
    SPACING,
    UserAlphabets,
    entries_of,
    shape_of,
    size_of,
)


class Settings(NamedTuple):
    """The detector's arguments, and which vectors to leave to the general kernel."""

    paths: int
    margin: float
    way_back: bool
    shared_gain: bool
    rounding: float  # G is loaded with this share of its own diagonal
    least_determinant: float  # of a channel that is searched here, at a unit diagonal
    most_left: int  # a tile with more vectors below that is not searched at all
    is_final: bool  # whether a beam that has filled is the answer too


class Points(NamedTuple):
    """The users' constellations, with the users in the lanes, as tables of the largest's size.

    They are all square QAM, or all a single column.
    """

    rows: int
    columns: int
    entries: Grid  # the rows' and then the columns', [entries, 1]
    costs: Grid  # each one's share of v - |x - μ|², and infinite if the user has no such entry
    mean: Grid  # μ, [1]
    spread: Grid  # v
    spacing: Grid


class Tile(NamedTuple):
    """The searches of 16 vectors. A level's metrics are counted from that of its best path."""

    table: Grid  # a row of ``Trees.table``
    users: Grid  # each level's, [K]
    fit: Grid  # [FIT]
    fields: Grid  # of each level's user, but for ``AT_ROOT`` and ``DEPTH``, [K, FIELDS]
    entries: Grid  # those of the level's user, [entries]
    costs: Grid  # what each adds beside its distance
    alive: Indices  # the most paths that any vector has before each level, [K]
    metrics: Grid  # of those paths, infinite for empty slots, [K, paths]
    centres: Grid  # of the level's user, likewise
    children: Grid  # which child each is: (parent·rows + row)·columns + column, likewise
    best: Grid  # the metric of each level's best child, [K]


@allocator
def points_for(alphabets: UserAlphabets, moments: Floats) -> Points:
    """In a kernel: the ``Points`` of stand-ins with these ``moments [1, MOMENTS·K]``."""
    users, rows, columns = len(alphabets.sizes), 0, 0
    for k in range(users):
        rows = max(rows, size_of(alphabets, k, ROWS))
        columns = max(columns, size_of(alphabets, k, COLUMNS))
    count = rows + columns if columns > 1 else rows
    points = Points(
        rows,
        columns,
        complex_scratch((count, 1), moments, None),
        scratch((count, 1), moments, None),
        complex_scratch((1,), moments, None),
        scratch((1,), moments, None),
        scratch((1,), moments, None),
    )
    _write_points(alphabets, moments, points)
    return points


@routine
def _write_points(alphabets: UserAlphabets, moments: Floats, out: Points) -> None:
    users, axes = len(alphabets.sizes), 2 if out.columns > 1 else 1
    for i in range(out.costs.shape[0]):
        out.costs[i, 0] = INFINITE_COST
    for k in range(users):
        mean = complex(at(moments, MEAN_REAL * users + k), at(moments, MEAN_IMAG * users + k))
        spread, rows = at(moments, SPREAD * users + k), size_of(alphabets, k, ROWS)
        out.mean.scalar[k], out.spread.scalar[k] = mean, spread
        out.spacing.scalar[k] = shape_of(alphabets, k, SPACING)
        for axis in range(axes):
            for i in range(rows):
                entry = entries_of(alphabets, k).scalar[axis * rows + i]
                off = entry - mean  # square QAM's mean is zero
                out.entries.scalar[axis * out.rows + i, k] = entry
                cost = spread / axes - (off.real * off.real + off.imag * off.imag)
                out.costs.scalar[axis * out.rows + i, k] = cost


@allocator
def tile_for(levels: Levels, points: Points, table: Floats) -> Tile:
    """In a kernel: allocate a ``Tile``."""
    users = levels.users.shape[0]
    each, entries, alive = (users, MOST_PATHS), (points.costs.shape[0] + 4,), cleared(users, 0)
    put(alive, 0, 1)
    return Tile(
        levels.table,
        levels.users,
        levels.fit,
        scratch((users, FIELDS), table),
        complex_scratch(entries, table),
        scratch(entries, table),
        alive,
        scratch(each, table),
        complex_scratch(each, table),
        scratch(each, table),
        scratch((users,), table),
    )


@routine
def sort_fields(tile: Tile) -> None:
    """Write the fields of each level's user."""
    users, table = tile.users.shape[0], tile.table
    for level in range(users):
        number = centre_real = centre_imag = precision = weight = relaxed = coupling = zeros(table)
        user = tile.users[level]
        for k in range(users):
            centre_real = if_equal(user, number, table[CENTRE_REAL * users + k], centre_real)
            centre_imag = if_equal(user, number, table[CENTRE_IMAG * users + k], centre_imag)
            precision = if_equal(user, number, table[PRECISION * users + k], precision)
            weight = if_equal(user, number, table[WEIGHT * users + k], weight)
            relaxed = if_equal(user, number, table[RELAXED * users + k], relaxed)
            coupling = if_equal(user, number, table[COUPLING * users + k], coupling)
            number += 1.0
        own = tile.fields[level]
        own[CENTRE_REAL], own[CENTRE_IMAG], own[PRECISION] = centre_real, centre_imag, precision
        own[WEIGHT], own[RELAXED], own[COUPLING] = weight, relaxed, coupling


@routine
def enter(points: Points, level: int, tile: Tile) -> Lanes:
    """Write the entries and costs of the level's user. Return its weight, 1/σ²v."""
    user, precision = tile.users[level], tile.fields[level, PRECISION]
    for i in range(points.costs.shape[0]):
        cost = pick(points.costs[i], user)
        tile.entries[i] = pick(points.entries[i], user)
        tile.costs[i] = if_equal(cost, INFINITE_COST, cost, cost * precision)
    return tile.fields[level, WEIGHT]


@helper
def steps_at(tile: Tile, rows: int, i: int, weight: Lanes, centre: Lanes) -> tuple[Lanes, Lanes]:
    """What row i and column i of square QAM add to a path."""
    across, up = tile.entries[i].real - centre.real, tile.entries[rows + i].imag - centre.imag
    return tile.costs[i] + (weight * across) * across, tile.costs[rows + i] + (weight * up) * up


@helper
def point_step(tile: Tile, i: int, weight: Lanes, centre: Lanes) -> Lanes:
    """What point i of a single column adds."""
    error = tile.entries[i] - centre
    return tile.costs[i] + weight * dot(error, error)


@helper
def point_at(points: Points, tile: Tile, row: Lanes, column: Lanes) -> Lanes:
    """A point of the level's user."""
    point = chosen(tile.entries, points.rows, row)
    if points.columns == 1:
        return point
    return pair(point.real, chosen(part(tile.entries, points.rows), points.rows, column).imag)


@helper
def split(points: Points, child: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A child's parent, row and column."""
    line = floor(child * (1 / points.columns))
    parent = floor(child * (1 / (points.rows * points.columns)))
    return parent, line - parent * points.rows, child - line * points.columns
