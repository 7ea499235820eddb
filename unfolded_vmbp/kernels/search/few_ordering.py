"""``Trees`` of 16 vectors at a time, each of which decides its users in its own order."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.few_users.inversion import (
    Given,
    Inverses,
    doubt_of,
    given_for,
    inverses_for,
    invert,
    mean_of,
    read,
    refine,
    subtract_outer,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel, routine
from unfolded_vmbp.kernels.search.trees import (
    AT_ROOT,
    CENTRE_IMAG,
    CENTRE_REAL,
    COUPLING,
    DEFECT,
    DEPTH,
    FIELDS,
    FIT,
    INFLATION,
    PRECISION,
    RANK,
    RECEIVED,
    RELAXED,
    TIE_BREAK,
    UNEXPLAINED,
    VOLUME,
    WEIGHT,
    Trees,
    in_nats,
)
from unfolded_vmbp.kernels.simd.grids import Grid, keep_small, put, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    below,
    conj,
    dot,
    if_equal,
    if_less,
    maximum,
    minimum,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, store_first, write_columns, write_rows
from unfolded_vmbp.kernels.symbols.priors import RARITY, SPREAD


class Levels(NamedTuple):
    """The factorisations. Their slopes replace the inverse, ``[K (later level), K (level)]``."""

    users: Grid  # each level's, [K]
    table: Grid  # a row of ``Trees.table``
    fit: Grid  # [FIT]


@allocator
def levels_for(users: int, like: Floats) -> Levels:
    """In a kernel: allocate ``Levels``, for trees in the precision of ``like``."""
    table = scratch((padded(FIELDS * users),), like)
    return Levels(scratch((users,), like), table, scratch((FIT,), like))


@helper
def _most_reliable(matrix: Grid, users: Grid, level: int) -> Lanes:
    """The place of the undecided user with the least variance left."""
    zero = zeros(matrix)
    place, lowest = zero + level, zero + math.inf
    for k in range(level, users.shape[0]):
        key = matrix[k, k].real * (1.0 + TIE_BREAK * (zero + users[k]))
        place, lowest = if_less(key, lowest, k, place), minimum(key, lowest)
    return place


@helper
def _exchanged(a: Lanes, b: Lanes, skip: Lanes) -> tuple[Lanes, Lanes]:
    return if_equal(skip, 0.0, b, a), if_equal(skip, 0.0, a, b)


@helper
def _exchange(matrix: Grid, low: int, high: int, skip: Lanes) -> None:
    """Exchange two rows and columns of a Hermitian triangle, where ``skip`` is zero."""
    upper, lower = matrix[low], matrix[high]
    for j in range(low):
        upper[j], lower[j] = _exchanged(upper[j], lower[j], skip)
    for j in range(low + 1, high):
        matrix[j, low], entry = _exchanged(matrix[j, low], conj(lower[j]), skip)
        lower[j] = conj(entry)
    for j in range(high + 1, matrix.shape[0]):
        matrix[j, low], matrix[j, high] = _exchanged(matrix[j, low], matrix[j, high], skip)
    upper[low], lower[high] = _exchanged(upper[low], lower[high], skip)
    lower[low] = if_equal(skip, 0.0, conj(lower[low]), lower[low])


@routine
def _factorise_in_place(matrix: Grid, column: Grid, users: Grid) -> None:
    """P = LDLᴴ, with the user of least variance brought to the front at each level."""
    for k in range(users.shape[0]):
        users[k] = k
    for level in range(users.shape[0] - 1):
        place = _most_reliable(matrix, users, level)
        for k in range(level + 1, users.shape[0]):
            if below(absolute(place - k), 0.5):
                _exchange(matrix, level, k, place - k)
                users[level], users[k] = _exchanged(
                    users[level], users[k], zeros(users) + place - k
                )
        inverse = 1.0 / matrix[level, level].real
        for i in range(level + 1, users.shape[0]):
            entry = column[i] = matrix[i, level]
            matrix[i, level] = entry * inverse
        subtract_outer(column, inverse, level + 1, matrix)


@helper
def _write_at_root(given: Given, found: Inverses, energy: Lanes, table: Grid, fit: Grid) -> None:
    users, zero = found.load.shape[0], zeros(found.load)
    unexplained, noise = zero + energy, zero + given.noise[0]
    for k in range(users):
        mean, residual = mean_of(given, users, k), found.residual[k]
        centre = found.offsets[k] + mean
        table[CENTRE_REAL * users + k], table[CENTRE_IMAG * users + k] = centre.real, centre.imag
        table[AT_ROOT * users + k] = maximum(found.inverse[k, k].real, 1e-20) * noise
        unexplained -= dot(centre, residual) + dot(
            pair(given.matched[k], given.matched[users + k]), mean
        )
    fit[UNEXPLAINED], fit[RECEIVED] = unexplained / noise, energy / noise


@helper
def _write_by_level(given: Given, found: Inverses, out: Levels) -> None:
    users, table, zero = out.users.shape[0], out.table, zeros(out.table)
    inflation = defect = volume = rank = zero
    noise = zero + given.noise[0]
    for k in range(users):
        own = depth = number = zero
        for level in range(users):
            own = if_equal(out.users[level], k, found.inverse[level, level].real, own)
            depth, number = if_equal(out.users[level], k, number, depth), number + 1.0
        spread, rarity = given.moments[SPREAD * users + k], given.moments[RARITY * users + k]
        power = zero + given.gram[k * users + k]
        precision, weight, relaxed, own_defect, own_volume = in_nats(
            noise, zero + found.load[k], power, own, zero + spread, zero + rarity
        )
        table[PRECISION * users + k], table[WEIGHT * users + k] = precision, weight
        table[RELAXED * users + k], table[DEPTH * users + k] = relaxed, depth
        table[COUPLING * users + k] = power / noise + precision - weight
        inflation = maximum(inflation, precision * spread)
        defect, volume = defect + own_defect, volume + own_volume
        rank += 1.0 - table[AT_ROOT * users + k] * precision
    out.fit[DEFECT], out.fit[VOLUME] = defect, volume
    out.fit[RANK], out.fit[INFLATION] = rank, inflation


@routine
def order(given: Given, energy: Lanes, found: Inverses, out: Levels) -> None:
    """Factorise what ``invert`` has ``found``, for vectors whose ‖y‖² is ``energy``."""
    refine(given, energy, found)
    _write_at_root(given, found, energy, out.table, out.fit)
    _factorise_in_place(found.inverse, found.column, out.users)
    _write_by_level(given, found, out)


@helper
def _factorise_all(
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    out: Trees,
    doubtful: Floats,
    given: Given,
    found: Inverses,
    levels: Levels,
    slopes: Grid,
) -> None:
    (stop, size), users = out.table.shape, statistics.users
    for first in range(0, stop, WIDTH):
        count = read(statistics, moments, first, stop, given)
        invert(given, rounding, 0.0, found)
        store_first(doubtful, first, count, doubt_of(given, found))
        order(given, load_first(statistics.energy, first, count), found, levels)
        write_columns(levels.fit, first, count, out.fit)
        write_rows(levels.table, size, out.table, first * size, size, count)
        for level in range(users):
            for later in range(users):
                slope = found.inverse[later, level] if later > level else pair(zeros(slopes), 0.0)
                slopes[2 * users * level + later] = slope.real
                slopes[2 * users * level + users + later] = slope.imag
            for lane in range(count):
                put(out.users, (first + lane) * users + level, levels.users.scalar[level, lane])
        row = out.slopes.shape[1]
        write_rows(slopes, row, out.slopes, first * row, row, count)


@kernel
def _factorise(
    statistics: Statistics, moments: Floats, rounding: float, out: Trees, doubtful: Floats
) -> bool:
    keep_small()
    users, like = statistics.users, out.table
    given, levels = given_for(users, moments), levels_for(users, like)
    found, slopes = inverses_for(users, levels.table), scratch((padded(out.slopes.shape[1]),), like)
    _factorise_all(statistics, moments, rounding, out, doubtful, given, found, levels, slopes)
    return True


def write_trees(statistics: Statistics, moments: Floats, rounding: float, out: Trees) -> Floats:
    """Fill in ``out``, in its own precision. Return ones where single precision would not do."""
    doubtful = np.empty(len(out.users), out.table.dtype)
    _factorise(statistics, moments, rounding, out, doubtful)
    return doubtful
