"""``Trees`` of 16 vectors at a time, each of which decides its users in its own order."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.few_users.inversion import (
    Given,
    Inverses,
    given_for,
    inverses_for,
    invert,
    mean_of,
    read,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel
from unfolded_vmbp.kernels.search.trees import (
    AT_ROOT,
    CENTRE_IMAG,
    CENTRE_REAL,
    COUPLING,
    DEFECT,
    DEPTH,
    FIELDS,
    INFLATION,
    PRECISION,
    RANK,
    RECEIVED,
    RELAXED,
    TIE_BREAK,
    TOTALS,
    UNEXPLAINED,
    VOLUME,
    WEIGHT,
    Trees,
    in_nats,
)
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, keep_small, put, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    conj,
    dot,
    if_equal,
    if_less,
    maximum,
    minimum,
    minus_product,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, write_columns, write_rows
from unfolded_vmbp.kernels.symbols.priors import RARITY, SPREAD


class Levels(NamedTuple):
    """Rows are ``[K]``, in the order of the users."""

    rank: Grid  # the ordering's bias, infinite for decided users
    chosen: Grid  # 1 for the level's user, and otherwise 0
    own: Grid  # the variance at the user's level; this and the rest in the trees' precision
    slopes: Grid  # [K (level), K]
    users: Grid  # each level's
    table: Grid  # a row of ``Trees.table``
    totals: Grid  # [TOTALS]


@allocator
def levels_for(statistics: Statistics, like: Floats) -> Levels:
    """In a kernel: allocate ``Levels``, for trees in the precision of ``like``."""
    users = statistics.users
    return Levels(
        rank=scratch((users,), statistics.noise),
        chosen=scratch((users,), statistics.noise),
        own=scratch((users,), like),
        slopes=complex_scratch((users, users), like),
        users=scratch((users,), like),
        table=scratch((padded(FIELDS * users),), like),
        totals=scratch((TOTALS,), like),
    )


@helper
def _choose(matrix: Grid, level: int, out: Levels) -> None:
    """Choose the undecided user with the least variance left."""
    users, user = matrix.shape[0], zeros(matrix)
    lowest = user + math.inf
    for k in range(users):
        # Bounded, so that even a broken-down factorisation names every user once.
        key = minimum(maximum(matrix[k, k].real, 1e-37), 1e37) * out.rank[k]
        user, lowest = if_less(key, lowest, k, user), minimum(key, lowest)
    out.users[level] = user
    for k in range(users):
        out.chosen[k] = if_equal(user, k, 1.0, 0.0)
        out.rank[k] = if_equal(user, k, math.inf, out.rank[k])
        out.own[k] = if_equal(user, k, matrix[k, k].real, out.own[k])
        out.table[DEPTH * users + k] = if_equal(user, k, level, out.table[DEPTH * users + k])


@helper
def _condition(matrix: Grid, column: Grid, chosen: Grid, slopes: Grid) -> None:
    """Condition the other users on the chosen one."""
    users, variance = matrix.shape[0], zeros(matrix)
    for i in range(users):
        own = matrix[i, i].real * chosen[i]
        entry, variance = pair(own, 0.0), variance + own
        for k in range(i):
            entry += matrix[i, k] * chosen[k]
        for k in range(i + 1, users):
            entry += conj(matrix[k, i]) * chosen[k]
        column[i] = entry
    inverse = 1.0 / variance
    for i in range(users):
        slope = slopes[i] = column[i] * inverse
        for j in range(i + 1):
            matrix[i, j] = minus_product(matrix[i, j], slope, conj(column[j]))


@helper
def _write_at_root(given: Given, found: Inverses, energy: Lanes, table: Grid, totals: Grid) -> None:
    users, unexplained = found.load.shape[0], zeros(found.load) + energy
    for k in range(users):
        mean, residual = mean_of(given, users, k), found.residual[k]
        centre = found.offsets[k] + mean
        table[CENTRE_REAL * users + k], table[CENTRE_IMAG * users + k] = centre.real, centre.imag
        table[AT_ROOT * users + k] = maximum(found.inverse[k, k].real, 1e-20) * given.noise[0]
        unexplained -= dot(centre, residual) + dot(
            pair(given.matched[k], given.matched[users + k]), mean
        )
    totals[UNEXPLAINED] = unexplained / given.noise[0]
    totals[RECEIVED] = energy / given.noise[0]


@helper
def _write_by_level(given: Given, load: Grid, own: Grid, table: Grid, totals: Grid) -> None:
    users, zero = load.shape[0], zeros(table)
    inflation = defect = volume = rank = zero
    for k in range(users):
        spread, rarity = given.moments[SPREAD * users + k], given.moments[RARITY * users + k]
        power = zero + given.gram[k * users + k]
        precision, weight, relaxed, own_defect, own_volume = in_nats(
            zero + given.noise[0], zero + load[k], power, own[k], zero + spread, zero + rarity
        )
        table[PRECISION * users + k], table[WEIGHT * users + k] = precision, weight
        table[RELAXED * users + k] = relaxed
        table[COUPLING * users + k] = power / given.noise[0] + precision - weight
        inflation = maximum(inflation, precision * spread)
        defect, volume = defect + own_defect, volume + own_volume
        rank += 1.0 - table[AT_ROOT * users + k] * precision
    totals[DEFECT], totals[VOLUME] = defect, volume
    totals[RANK], totals[INFLATION] = rank, inflation


@helper
def order(given: Given, energy: Lanes, rounding: float, found: Inverses, out: Levels) -> None:
    """Factorise the ``given`` vectors, whose ‖y‖² is ``energy``."""
    users = found.load.shape[0]
    invert(given, rounding, found)
    _write_at_root(given, found, energy, out.table, out.totals)
    for k in range(users):
        out.rank[k] = 1.0 + TIE_BREAK * k
    for level in range(users):
        _choose(found.inverse, level, out)
        if level + 1 < users:
            _condition(found.inverse, found.column, out.chosen, out.slopes[level])
    _write_by_level(given, found.load, out.own, out.table, out.totals)


@helper
def _write_slopes(levels: Levels, lane: int, vector: int, out: Trees) -> None:
    users = out.users.shape[1]
    for later in range(users):
        user = int(levels.users.scalar[later, lane])
        put(out.users, vector * users + later, user)
        for level in range(later):
            slope, first = (
                levels.slopes.scalar[level, user, lane],
                2 * users * (vector * users + level),
            )
            put(out.slopes, first + later, slope.real)
            put(out.slopes, first + users + later, slope.imag)


@helper
def _factorise_all(
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    out: Trees,
    given: Given,
    found: Inverses,
    levels: Levels,
) -> None:
    stop, size = out.table.shape
    for first in range(0, stop, WIDTH):
        count = read(statistics, moments, first, stop, given)
        order(given, load_first(statistics.energy, first, count), rounding, found, levels)
        write_columns(levels.totals, first, count, out.totals)
        write_rows(levels.table, size, out.table, first * size, size, count)
        for lane in range(count):
            _write_slopes(levels, lane, first + lane, out)


@kernel
def _factorise(statistics: Statistics, moments: Floats, rounding: float, out: Trees) -> bool:
    keep_small()
    users, levels = statistics.users, levels_for(statistics, out.table)
    given, found = given_for(users, moments), inverses_for(users)
    _factorise_all(statistics, moments, rounding, out, given, found, levels)
    return True


def write_trees(statistics: Statistics, moments: Floats, rounding: float, out: Trees) -> None:
    """Fill in ``out``."""
    out.slopes.fill(0)
    _factorise(statistics, moments, rounding, out)
