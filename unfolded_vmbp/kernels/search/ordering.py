"""``Trees`` of many users, who are in the lanes: a pivoted factorisation of each inverse."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.linalg.factorisation import (
    Factors,
    factorise,
    factors_for,
    is_ill_conditioned,
    refine,
)
from unfolded_vmbp.kernels.linalg.inversion import one_hot
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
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
    UNEXPLAINED,
    VOLUME,
    WEIGHT,
    Trees,
    in_nats,
    slopes_at,
)
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, put, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    below,
    conj,
    dot,
    greatest,
    if_less,
    lane_numbers,
    least,
    lowest_bit,
    maximum,
    minimum,
    pair,
    total,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, store_first
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.priors import RARITY


class _Levels(NamedTuple):
    """One vector's factorisation. Rows are ``[groups]``, in the order of the users."""

    slopes: Grid  # [K (level), groups]
    conjugates: Grid  # of the slopes times their level's variance, likewise
    variance: Grid  # given the users who are decided
    rank: Grid  # the ordering's bias, infinite for decided users
    own: Grid  # the variance at the user's level
    depth: Grid  # that level
    users: Grid  # each level's user
    buffer: Grid  # [FIELDS]


@helper
def _key(variances: Grid, rank: Grid, g: int) -> Lanes:
    # Bounded, so that even a broken-down factorisation names every user once.
    return minimum(maximum(variances[g], 1e-37), 1e37) * rank[g]


@helper
def _most_reliable(variances: Grid, rank: Grid) -> int:
    """The undecided user with the least variance left, who is detected next."""
    keys = _key(variances, rank, 0)
    for g in range(1, rank.shape[0]):
        keys = minimum(keys, _key(variances, rank, g))
    smallest, user = least(keys), 0
    for g in range(rank.shape[0] - 1, -1, -1):
        smallest_lanes = below(smallest, _key(variances, rank, g)) ^ EVERY_LANE
        user = g * WIDTH + lowest_bit(smallest_lanes) if smallest_lanes else user
    return user


@helper
def _condition(factors: Factors, levels: _Levels, level: int) -> None:
    """Condition the other users on the level's user: one step of an LDLᴴ factorisation of P."""
    slopes, conjugates = levels.slopes, levels.conjugates
    user = int(levels.users.scalar[level])
    inverse = 1.0 / (zeros(slopes) + levels.own.scalar[user])
    for g in range(slopes.shape[1]):
        # Two sums, or each term would wait for the last one twice.
        by_real, by_imag = factors.systems.inverse[0, user, g], pair(zeros(slopes), 0.0)
        for earlier in range(level):
            weight = conjugates.scalar[earlier, user]
            by_real -= slopes[earlier, g] * weight.real
            by_imag -= slopes[earlier, g] * weight.imag
        column = by_real + pair(-by_imag.imag, by_imag.real)
        slopes[level, g], conjugates[level, g] = column * inverse, conj(column)
        # Not a select on the old rank: that becomes a masked store, which the next load waits for.
        decided = if_less(one_hot(factors.systems, user, g), 0.5, 0.0, math.inf)
        levels.rank[g] = maximum(levels.rank[g], decided)
        levels.variance[g] -= dot(column, column) * inverse


@routine
def _order_users(factors: Factors, levels: _Levels) -> None:
    users, groups = levels.slopes.shape
    for g in range(groups):
        numbers = lane_numbers(levels.rank) + g * WIDTH
        levels.rank[g] = if_less(numbers, users, 1.0 + TIE_BREAK * numbers, math.inf)
        levels.variance[g] = factors.at_root[0, g]
    for level in range(users):
        user = _most_reliable(levels.variance, levels.rank)
        levels.users.scalar[level], levels.depth.scalar[user] = user, level
        levels.own.scalar[user] = levels.variance.scalar[user]
        if level + 1 < users:
            _condition(factors, levels, level)


@helper
def _write_slopes(levels: _Levels, vector: int, out: Trees) -> None:
    users = out.users.shape[1]
    for level in range(users):
        for g in range(level // WIDTH, levels.slopes.shape[1]):
            slopes = pick(levels.slopes[level], levels.users[g])
            first, left = slopes_at(out, vector, level) + g * WIDTH, users - g * WIDTH
            store_first(out.slopes, first, left, slopes.real)
            store_first(out.slopes, first + users, left, slopes.imag)


@helper
def _write_table(
    factors: Factors,
    levels: _Levels,
    statistics: Statistics,
    vector: int,
    moments: Floats,
    table: Floats,
    fit: Floats,
) -> None:
    users, row = statistics.users, vector * table.shape[1]
    inflation = defect = volume = rank = zeros(table)
    noise, fields = inflation + statistics.noise[vector], levels.buffer
    rarities = min(vector, len(moments) - 1) * moments.shape[1] + RARITY * users
    for g in range(groups_of(users)):
        left, spread = users - g * WIDTH, factors.variance[0, g]
        rarity = load_first(moments, rarities + g * WIDTH, left)
        load, power = factors.systems.load[0, g], factors.power[0, g]
        precision, weight, relaxed, own_defect, own_volume = in_nats(
            noise, load, power, levels.own[g], spread, rarity
        )
        centre = factors.mean[0, g] + factors.offsets[0, g]
        fields[CENTRE_REAL], fields[CENTRE_IMAG] = centre.real, centre.imag
        fields[PRECISION], fields[WEIGHT], fields[RELAXED] = precision, weight, relaxed
        fields[AT_ROOT] = maximum(factors.at_root[0, g], 1e-20) * noise
        fields[COUPLING] = power / noise + precision - weight
        fields[DEPTH] = levels.depth[g]
        for field in range(FIELDS):
            store_first(table, row + field * users + g * WIDTH, left, fields[field])
        inflation = maximum(inflation, precision * spread)
        defect += if_less(lane_numbers(table), left, own_defect, 0.0)
        volume += if_less(lane_numbers(table), left, own_volume, 0.0)
        rank += if_less(lane_numbers(table), left, 1.0 - factors.at_root[0, g] * load, 0.0)
    size, energy = fit.shape[1], statistics.energy[vector]
    put(fit, RANK * size + vector, total(rank))
    put(fit, INFLATION * size + vector, greatest(inflation))
    put(fit, DEFECT * size + vector, total(defect))
    put(fit, VOLUME * size + vector, total(volume))
    put(fit, RECEIVED * size + vector, energy / statistics.noise[vector])
    unexplained = energy - factors.explained[0]
    put(fit, UNEXPLAINED * size + vector, unexplained / statistics.noise[vector])


@helper
def _factorise_all(
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    out: Trees,
    doubtful: NDArray[np.bool_],
    factors: Factors,
    levels: _Levels,
) -> None:
    for vector in range(len(doubtful)):
        if factorise(factors, statistics, vector, 1, moments, rounding)[1]:  # it is a new matrix
            _order_users(factors, levels)
            _write_slopes(levels, vector, out)
        else:
            out.rows[vector] = out.rows[vector - 1]
        for level in range(statistics.users):
            put(out.users, vector * statistics.users + level, levels.users.scalar[level])
        refine(factors, statistics, vector)
        doubtful[vector] = is_ill_conditioned(factors, 0)
        _write_table(factors, levels, statistics, vector, moments, out.table, out.fit)


@kernel
def _factorise(
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    out: Trees,
    doubtful: NDArray[np.bool_],
) -> bool:
    users, groups, like = statistics.users, groups_of(statistics.users), out.table
    levels = _Levels(
        slopes=complex_scratch((users, groups), like),
        conjugates=complex_scratch((users, groups), like),
        variance=scratch((groups,), like),
        rank=scratch((groups,), like),
        own=scratch((groups,), like),
        depth=scratch((groups,), like),
        users=scratch((groups,), like),
        buffer=scratch((FIELDS,), like),
    )
    factors = factors_for(1, statistics, like, groups)
    _factorise_all(statistics, moments, rounding, out, doubtful, factors, levels)
    return True


def write_trees(
    statistics: Statistics, moments: Floats, rounding: float, out: Trees
) -> NDArray[np.bool_]:
    """Fill in ``out``, in its own precision. Return where single precision would not do."""
    doubtful = np.empty(len(out.users), np.bool_)
    _factorise(statistics, moments, rounding, out, doubtful)
    return doubtful
