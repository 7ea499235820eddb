"""The factorisation that every search and linear kernel starts from.

It is the twin of ``Tree.of``; ``detectors/search/tree.py`` has the equations. Each step depends on
the last, so a tile of vectors takes it together. Vectors that share their channel, noise and
stand-ins share a slot.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.linalg.inversion import (
    Systems,
    diagonal,
    identity_for,
    invert,
    one_hot,
    product,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics, matched_of, unpack
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_scratch, put, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    below,
    conj,
    dot,
    if_less,
    lane_numbers,
    least,
    lowest_bit,
    maximum,
    minimum,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet, factor_priors, posterior, read_prior
from unfolded_vmbp.kernels.symbols.soft import DemapWorkspace

TIE_BREAK = 1e-4
"""Users of equal power tie exactly in the ordering; this bias, not rounding, picks the first."""
LEAST_STAND_IN = 0.02
"""A search's stand-in keeps this share of the constellation's variance, however sure the prior."""


_MAX_GROWTH = 1e3
"""Single precision is trusted while every P_kk·(G_kk + load_k) is below this."""


class Loading(NamedTuple):
    """The diagonal loading of G: σ²/max(v, least_variance) + rounding·g, with g = diag G."""

    least_variance: float
    rounding: float


class Factors(NamedTuple):
    """A tile's factorisations. Matrices are ``[slots, K (column), groups]``."""

    systems: Systems  # G, the load and P
    slopes: Grid  # [slots, K (level), groups], in the order of the levels; the last is zero
    conjugates: Grid  # of the slopes times their level's variance, in the order of the users
    variances: Grid  # before each level, likewise; those of decided users mean nothing
    sequence: Indices  # the user of each level, [slots, K]
    users: Grid  # the same, [slots, groups]
    ill_conditioned: Indices  # 1 if the precision was too low for the slot's matrix, [slots]
    own_variance: Grid  # of each level's user, [slots, groups]
    power: Grid  # g, [slots, groups]
    mean: Grid  # the stand-ins' μ
    variance: Grid  # and v
    rank: Grid  # the ordering's bias, infinite for decided users
    slot: Indices  # of each vector
    offsets: Grid  # P(z - Gμ), [vectors, groups]
    centres: Grid  # c, which is μ plus that
    priors: Grid  # [vectors, groups, F, m]
    last: Floats  # the newest slot, and its block and noise


@allocator
def factors_for(
    size: int, users: int, alphabet: Alphabet, prior: Floats, like: Floats, group_count: int | None
) -> Factors:
    """In a kernel: allocate ``Factors`` for ``size`` vectors, in the precision of ``like``."""
    groups, (count, entries) = groups_of(users), alphabet.factors.shape
    slots = 2 * size - 1  # so that a tile's new ones fit side by side, before or after the last one
    each, square = (slots, groups), (slots, users, groups)
    systems = Systems(
        gram=complex_scratch(square, like, group_count),
        load=scratch(each, like, group_count),
        inverse=complex_scratch(square, like, group_count),
        rows=complex_scratch((slots, 2, groups), like, group_count),
        columns=complex_scratch((slots, 2, groups), like, group_count),
        identity=identity_for(like),
    )
    return Factors(
        systems=systems,
        slopes=complex_scratch(square, like, group_count),
        conjugates=complex_scratch(square, like, group_count),
        variances=scratch(square, like, group_count),
        sequence=np.zeros((slots, users), np.int64),
        users=scratch(each, like, group_count),
        ill_conditioned=np.zeros(slots, np.int64),
        own_variance=scratch(each, like, group_count),
        power=scratch(each, like, group_count),
        mean=complex_scratch(each, like, group_count),
        variance=scratch(each, like, group_count),
        rank=scratch(each, like, group_count),
        slot=np.zeros(size, np.int64),
        offsets=complex_scratch((size, groups), like, group_count),
        centres=complex_scratch((size, groups), like, group_count),
        priors=scratch((size, groups, count, entries * min(len(prior), 1)), like),
        last=np.full(3, -1.0),
    )


@routine
def order_users(factors: Factors, first: int, count: int) -> None:
    """Write the sequence, variances and slopes of ``count`` slots from ``first`` on."""
    users, groups = factors.systems.gram.shape[1:]
    for slot in range(first, first + count):
        for g in range(groups):
            numbers = lane_numbers(factors.rank) + g * WIDTH
            factors.rank[slot, g] = if_less(numbers, users, 1.0 + TIE_BREAK * numbers, math.inf)
    for level in range(users):
        for slot in range(first, first + count):
            most_reliable = _most_reliable(factors.variances[slot, level], factors.rank[slot])
            put(factors.sequence, slot * users + level, most_reliable)
        for slot in range(first, first + count if level + 1 < users else first):
            _condition(factors, slot, level)
    for slot in range(first, first + count):
        for level in range(users):
            user = factors.users.scalar[slot, level] = at(factors.sequence, slot * users + level)
            factors.own_variance.scalar[slot, level] = factors.variances.scalar[slot, level, user]
    for slot in range(first, first + count):
        in_level_order(factors, slot, factors.slopes[slot], users - 1)


@helper
def in_level_order(factors: Factors, slot: int, rows: Grid, count: int) -> None:
    """Rearrange the first ``count`` complex ``rows`` from the order of the users to the levels'."""
    buffer, first = factors.systems.columns[slot, 0], factors.users[slot, 0]
    for i in range(count):
        for g in range(1, rows.shape[1]):
            buffer[g] = pick(rows[i], factors.users[slot, g])
        rows[i, 0] = pick(rows[i], first)
        for g in range(1, rows.shape[1]):
            rows[i, g] = buffer[g]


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
    if rank.shape[0] == 1:
        return lowest_bit(~below(smallest, keys))
    for g in range(rank.shape[0] - 1, -1, -1):
        smallest_lanes = below(smallest, _key(variances, rank, g)) ^ (2**WIDTH - 1)
        user = g * WIDTH + lowest_bit(smallest_lanes) if smallest_lanes else user
    return user


@helper
def _condition(factors: Factors, slot: int, level: int) -> None:
    """Condition the other users on the level's user: one step of an LDLᴴ factorisation of P."""
    users, groups = factors.systems.gram.shape[1:]
    user, slopes, variances = (
        at(factors.sequence, slot * users + level),
        factors.slopes[slot],
        factors.variances[slot],
    )
    inverse, conjugates = (
        1.0 / (zeros(slopes) + variances.scalar[level, user]),
        factors.conjugates[slot],
    )
    for g in range(groups):
        # Two sums, or each term would wait for the last one twice.
        by_real, by_imag = factors.systems.inverse[slot, user, g], pair(zeros(slopes), 0.0)
        for earlier in range(level):
            weight = conjugates.scalar[earlier, user]
            by_real -= slopes[earlier, g] * weight.real
            by_imag -= slopes[earlier, g] * weight.imag
        column = by_real + pair(-by_imag.imag, by_imag.real)
        slopes[level, g], conjugates[level, g] = column * inverse, conj(column)
        # Not a select on the old rank: that becomes a masked store, which the next load waits for.
        decided = if_less(one_hot(factors.systems, user, g), 0.5, 0.0, math.inf)
        factors.rank[slot, g] = maximum(factors.rank[slot, g], decided)
        variances[level + 1, g] = variances[level, g] - dot(column, column) * inverse


@routine
def _write_prior_moments(
    factors: Factors,
    slot: int,
    v: int,
    alphabet: Alphabet,
    prior: Floats,
    vector: int,
    workspace: DemapWorkspace,
) -> None:
    """Write a vector's log-priors, and their means and variances as the stand-ins."""
    flat_belief = pair(zeros(workspace.terms), 0.0)
    for g in range(factors.mean.shape[1]):
        read_prior(prior, vector, g, workspace.bit_priors)
        factor_priors(workspace.bit_priors, workspace.priors)
        mean, variances = posterior(
            alphabet, flat_belief, flat_belief, workspace.priors, True, workspace.terms
        )
        factors.mean[slot, g], factors.variance[slot, g] = mean, variances.real + variances.imag
        for f in range(workspace.priors.shape[0]):
            for i in range(workspace.priors.shape[1]):
                factors.priors[v, g, f, i] = workspace.priors[f, i]


@helper
def _check_conditioning(factors: Factors, slot: int) -> None:
    """Write the variances at the root, and whether they show an ill-conditioned matrix."""
    systems, doubtful = factors.systems, 0
    for g in range(systems.load.shape[1]):
        variance = factors.variances[slot, 0, g] = diagonal(systems, systems.inverse[slot], g)
        padding = below(systems.gram.shape[1] - 1 - g * WIDTH, lane_numbers(variance))
        growth = variance * (factors.power[slot, g] + systems.load[slot, g])
        doubtful |= ~(below(0.5, growth) & below(growth, _MAX_GROWTH) | padding) & (2**WIDTH - 1)
    factors.ill_conditioned[slot] = doubtful != 0


@helper
def is_ill_conditioned(factors: Factors, slot: int) -> bool:
    """Whether single precision cannot be trusted with the slot's matrix.

    The caller then factorises the vector again in double precision. That is rare below 30 dB.
    """
    return factors.ill_conditioned[slot] != 0


@routine
def copy_tree(factors: Factors, v: int, exact: Factors) -> None:
    """Replace vector ``v``'s tree by that in ``exact``, which has it in double precision."""
    slot, (users, groups) = factors.slot[v], factors.slopes.shape[1:]
    for g in range(groups):
        factors.centres[v, g], factors.users[slot, g] = exact.centres[0, g], exact.users[0, g]
        factors.own_variance[slot, g] = exact.own_variance[0, g]
        for level in range(users):
            factors.slopes[slot, level, g] = exact.slopes[0, level, g]
            factors.variances[slot, level, g] = exact.variances[0, level, g]
            factors.sequence[slot, level] = exact.sequence[0, level]


@routine
def factorise(
    factors: Factors,
    statistics: Statistics,
    first: int,
    count: int,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    workspace: DemapWorkspace,
) -> tuple[int, int]:
    """Invert and find the centres of ``count`` vectors from ``first`` on.

    Returns:
        The first of the slots that are new, and their number.
    """
    size, groups = factors.centres.shape
    slot, first_new, new = int(factors.last[0]), 0, 0
    for v in range(count):
        block, noise = statistics.block[first + v], statistics.noise[first + v]
        if len(prior) or block != factors.last[1] or noise != factors.last[2]:
            if v and not new and slot + 1 < size:  # the last tile's slot is still in use
                first_new = slot + 1
            slot, new = first_new + new, new + 1
            factors.last[0], factors.last[1], factors.last[2] = slot, block, noise
            unpack(statistics, block, workspace.square, factors.systems.gram[slot])
            for g in range(groups):
                factors.mean[slot, g], factors.variance[slot, g] = alphabet.mean, alphabet.variance
            if len(prior):
                _write_prior_moments(factors, slot, v, alphabet, prior, first + v, workspace)
            for g in range(groups):
                power = factors.power[slot, g] = diagonal(
                    factors.systems, factors.systems.gram[slot], g
                )
                variance = maximum(factors.variance[slot, g], loading.least_variance)
                factors.variance[slot, g] = variance
                factors.systems.load[slot, g] = noise / variance + loading.rounding * power
        factors.slot[v] = slot
    invert(factors.systems, first_new, new)
    for slot in range(first_new, first_new + new):
        _check_conditioning(factors, slot)
    for v in range(count):
        slot = factors.slot[v]
        residual = factors.systems.columns[slot, 0]
        for g in range(groups):
            residual[g] = matched_of(statistics, first + v, g)
            if len(prior) or alphabet.mean != 0:
                residual[g] -= product(factors.systems.gram[slot], factors.mean[slot], g)
        for g in range(groups):
            offset = factors.offsets[v, g] = product(factors.systems.inverse[slot], residual, g)
            factors.centres[v, g] = factors.mean[slot, g] + offset
    return first_new, new


@helper
def log_prior(factors: Factors, v: int, user: int, alphabet: Alphabet, point: int) -> float:
    """log P(point) of one user of vector ``v``, which must have a prior."""
    priors, total = factors.priors[v, user // WIDTH], 0.0
    for f in range(priors.shape[0]):
        total += priors.scalar[f, alphabet.entries[point, f], user % WIDTH]
    return total
