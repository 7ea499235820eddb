"""The settings and the state of ``beam_vmbp``'s kernel. Here the lanes hold paths."""

from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper
from unfolded_vmbp.kernels.search.trees import PRECISION, WEIGHT, Trees, field_of, user_at
from unfolded_vmbp.kernels.simd.grids import Grid, at, cleared, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    dot,
    floor,
    if_less,
    lane_numbers,
    minimum,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_some
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.priors import MEAN_IMAG, MEAN_REAL, SPREAD, StandIns
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BITS,
    COLUMNS,
    FIRST_PENALTY,
    ROWS,
    UserAlphabets,
    entries_of,
    points_of,
    size_of,
)

CANDIDATES = 3
"""The look-ahead ranks up to this many children for each path that survives."""
CHILD, METRIC, SHIFT = range(3)


class Settings(NamedTuple):
    """The detector's arguments, and the look-ahead's weights."""

    paths: int
    margin: float
    least_defect: float  # of a vector that looks ahead
    way_back: bool
    shared_gain: bool
    trend: Floats  # [K (level), 2 (circle, box), scalars]


class Found(NamedTuple):
    """What a search of V vectors finds, beside its part of ``Trees.fit``."""

    symbols: Indices  # the best leaves, [V, K]
    marginals: Floats  # [V or 0, UserAlphabets.marginals in whole groups]

    @classmethod
    def empty(cls, count: int, alphabets: UserAlphabets, wanted: Output) -> "Found":
        """Room for the ``wanted`` symbols, and for the marginals if it has soft output."""
        users, size = len(alphabets.sizes), -(-alphabets.marginals // WIDTH)
        symbols = wanted.symbols if len(wanted.symbols) else np.empty((count, users), np.int64)
        return cls(symbols, np.empty((count * wanted.is_soft, size * WIDTH), wanted.llr.dtype))


class Layer(NamedTuple):
    """One level of one vector's tree. A child is known by parent·M + its point's number."""

    user: int
    rows: int
    columns: int
    bits: int
    points: Grid
    entries: Grid
    first_penalty: int  # in the flattened ``StandIns.penalties``
    weight: float  # 1/σ²v
    precision: float  # the stand-in's λ, μ and variance
    mean_real: float
    mean_imag: float
    spread: float


class Beams(NamedTuple):
    """The searches of a tile of vectors. Paths and children fill whole groups."""

    centres: Grid  # before even and odd levels, [vectors, 2, K (level), groups of paths]
    paths: (
        Grid  # before each level: which child each is, and its metric, [vectors, K + 1, 2, groups]
    )
    alive: Indices  # how many there are, [vectors, K + 1]
    dropped: Grid  # the children that the look-ahead ranked out, [vectors, K, 3, groups]
    dropped_count: Indices  # [vectors, K]
    steps: Grid  # what each entry adds; the rows' include the metric, [vectors, entries, groups]
    lowest: Grid  # of the rows' and of the columns' steps, [vectors, 2, groups of paths]
    listed: Grid  # the children that are in the running, and their metrics, [vectors, 2, groups]
    costs: Grid  # of each entry, beside its distance, [groups of entries]


@allocator
def beams_for(
    size: int,
    users: int,
    paths: int,
    alphabets: UserAlphabets,
    like: Floats,
    group_count: int | None,
) -> Beams:
    """In a kernel: allocate ``Beams`` for a tile of ``size`` vectors."""
    groups, entries = groups_of(paths), alphabets.entries.shape[1]
    return Beams(
        centres=complex_scratch((size, 2, users, groups), like, group_count),
        paths=scratch((size, users + 1, 2, groups), like, group_count),
        alive=cleared((size, users + 1), 0),
        dropped=scratch((size, users, 3, CANDIDATES * groups + 1), like),
        dropped_count=cleared((size, users), 0),
        steps=scratch((size, entries * WIDTH + 1, groups), like, group_count),
        lowest=scratch((size, 2, groups), like, group_count),
        listed=scratch((size, 2, groups * alphabets.indices.shape[1] + 2), like),
        costs=scratch((entries,), like),
    )


@helper
def groups_in(row: Grid, paths: int) -> int:
    """The groups that so many paths take in ``row``: a constant, if it is known to have one."""
    return 1 if row.shape[0] == 1 else groups_of(paths)


@helper
def layer_of(
    trees: Trees, stand_ins: StandIns, alphabets: UserAlphabets, vector: int, level: int
) -> Layer:
    """What a level needs of the vector's tree and of its user."""
    user, users, moments = user_at(trees, vector, level), trees.users.shape[1], stand_ins.moments
    first = min(vector, len(moments) - 1) * moments.shape[1] + user
    return Layer(
        user,
        size_of(alphabets, user, ROWS),
        size_of(alphabets, user, COLUMNS),
        size_of(alphabets, user, BITS),
        points_of(alphabets, user),
        entries_of(alphabets, user),
        vector * alphabets.penalties + size_of(alphabets, user, FIRST_PENALTY),
        field_of(trees, vector, WEIGHT, user),
        field_of(trees, vector, PRECISION, user),
        at(moments, first + MEAN_REAL * users),
        at(moments, first + MEAN_IMAG * users),
        at(moments, first + SPREAD * users),
    )


@helper
def entry_count(layer: Layer) -> int:
    """The user's number of entries."""
    return layer.rows + (layer.columns if layer.columns > 1 else 0)


@helper
def write_costs(layer: Layer, penalties: Floats, with_penalty: bool, out: Grid) -> None:
    """Write each entry's share of λ·(v - |x - μ|²), with its penalty or without."""
    for g in range(groups_of(entry_count(layer))):
        off = layer.entries[g] - complex(layer.mean_real, layer.mean_imag)
        if layer.columns == 1:
            cost = layer.spread - dot(off, off)
        else:
            along = if_less(lane_numbers(out), layer.rows - g * WIDTH, off.real, off.imag)
            cost = (zeros(out) + layer.spread) * 0.5 - along * along
        cost *= layer.precision
        out[g] = (
            cost + load_some(penalties, layer.first_penalty + g * WIDTH) if with_penalty else cost
        )


@helper
def write_steps(
    layer: Layer, costs: Grid, centre: Lanes, metric: Lanes, p: int, steps: Grid
) -> tuple[Lanes, Lanes]:
    """Write what each entry adds to a group of paths. Return the least row and column.

    A single column adds nothing.
    """
    rows, entries = layer.rows, layer.entries
    low_row = low_column = zeros(steps) + np.inf
    if layer.columns == 1:
        for i in range(rows):
            error = entries.scalar[i] - centre
            step = steps[i, p] = (metric + costs.scalar[i]) + layer.weight * dot(error, error)
            low_row = minimum(step, low_row)
        steps[rows, p] = 0.0
        return low_row, zeros(steps)
    for i in range(rows):
        across, up = (
            entries.scalar[i].real - centre.real,
            entries.scalar[rows + i].imag - centre.imag,
        )
        row = steps[i, p] = (metric + costs.scalar[i]) + (layer.weight * across) * across
        column = steps[rows + i, p] = costs.scalar[rows + i] + (layer.weight * up) * up
        low_row, low_column = minimum(row, low_row), minimum(column, low_column)
    return low_row, low_column


@helper
def parents_and_errors(layer: Layer, centres: Grid, child: Lanes) -> tuple[Lanes, Lanes]:
    """Each child's parent, and x - c, with the paths' ``centres`` of the layer's own user."""
    order = layer.rows * layer.columns
    parent = floor(child * (1 / order))
    return parent, pick(layer.points, child - parent * order) - pick(centres, parent)
