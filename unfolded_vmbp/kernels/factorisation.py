"""The factorisation that every search and linear kernel starts from: the twin of ``Tree.of``.

It works on a tile of vectors, a step for all of them before the next, because each step waits for
the last. Vectors that share their channel, noise and stand-ins share a slot.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.alphabet import Alphabet, factor_priors, posterior, read_prior
from unfolded_vmbp.kernels.grids import Floats, Grid, Indices, complex_scratch, scratch
from unfolded_vmbp.kernels.lanes import (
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
    minus_product,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.runtime import allocator, groups_of, helper, routine
from unfolded_vmbp.kernels.soft import Spare
from unfolded_vmbp.kernels.statistics import Statistics, matched_of, unpack

TIE_BREAK = 1e-4
"""Users of equal power tie exactly in the ordering; this bias, not rounding, picks the first."""
LEAST_STAND_IN = 0.02
"""A search's stand-in keeps this share of the constellation's variance, however sure the prior."""


class Loading(NamedTuple):
    """How G is loaded: by max(σ²/max(v, least_variance) + rounding·g, least_load·g)."""

    least_variance: float
    rounding: float
    least_load: float


class Factors(NamedTuple):
    """A tile's factorisations. Matrices are ``[slots, K (column), groups]``."""

    gram: Grid  # G
    inverse: Grid  # P = (G + diag load)⁻¹
    slopes: Grid  # [slots, K (level), groups]
    variances: Grid  # before each level, likewise; those of decided users mean nothing
    sequence: Indices  # the user of each level, [slots, K]
    power: Grid  # g, [slots, groups]
    load: Grid
    mean: Grid  # the stand-ins' μ
    variance: Grid  # and v
    column: Grid  # spare, [slots, groups]
    rank: Grid  # the ordering's bias, infinite for decided users
    identity: Grid  # [16]
    slot: Indices  # of each vector
    centres: Grid  # c = P(z + load·μ), [vectors, groups]
    priors: Grid  # [vectors, groups, F, m]
    last: Floats  # the newest slot, and its block and noise


@allocator
def factors_for(size: int, users: int, alphabet: Alphabet, prior: Floats, like: Floats) -> Factors:
    """In a kernel: room for a tile of ``size`` vectors, in the precision of ``like``."""
    groups, (count, entries) = groups_of(users), alphabet.factors.shape
    each, square, identity = (size, groups), (size, users, groups), scratch((WIDTH,), like)
    for i in range(WIDTH):
        identity.scalar[i, i] = 1.0
    return Factors(
        gram=complex_scratch(square, like),
        inverse=complex_scratch(square, like),
        slopes=complex_scratch(square, like),
        variances=scratch(square, like),
        sequence=np.zeros((size, users), np.int64),
        power=scratch(each, like),
        load=scratch(each, like),
        mean=complex_scratch(each, like),
        variance=scratch(each, like),
        column=complex_scratch(each, like),
        rank=scratch(each, like),
        identity=identity,
        slot=np.zeros(size, np.int64),
        centres=complex_scratch(each, like),
        priors=scratch((size, groups, count, entries * min(len(prior), 1)), like),
        last=np.full(3, -1.0),
    )


@helper
def one_hot(factors: Factors, k: int, g: int) -> Lanes:
    """Group ``g`` of the unit vector of user ``k``."""
    return factors.identity[k % WIDTH] if k // WIDTH == g else zeros(factors.identity)


@helper
def diagonal(factors: Factors, matrix: Grid, g: int) -> Lanes:
    """A group of the real diagonal of ``matrix [K, groups]``."""
    found = zeros(matrix)
    for k in range(g * WIDTH, min(matrix.shape[0], (g + 1) * WIDTH)):
        found += factors.identity[k - g * WIDTH] * matrix[k, g].real
    return found


@helper
def product(matrix: Grid, x: Grid, g: int) -> Lanes:
    """A group of ``matrix [K, groups]`` times ``x [groups]``."""
    by_real = by_imag = pair(zeros(matrix), 0.0)
    for j in range(matrix.shape[0]):
        by_real += matrix[j, g] * x.scalar[j].real
        by_imag += matrix[j, g] * x.scalar[j].imag
    return by_real + pair(-by_imag.imag, by_imag.real)


@routine
def invert(factors: Factors, first: int, count: int) -> None:
    """Write the inverses of ``count`` slots from ``first`` on, by Gauss-Jordan sweeps.

    A sweep keeps the matrix Hermitian, so its row is its column's conjugate. Sweeping -(G + load)
    on every user leaves the inverse, and needs no pivoting.
    """
    size, users, groups = factors.gram.shape
    for i in range(first, first + count):
        slot = i - size if i >= size else i
        for j in range(users):
            for g in range(groups):
                load = factors.load[slot, g] * one_hot(factors, j, g)
                factors.inverse[slot, j, g] = -(factors.gram[slot, j, g] + load)
    for p in range(users):
        for i in range(first, first + count):
            slot = i - size if i >= size else i
            matrix, row = factors.inverse[slot], factors.column[slot]
            inverse = 1 / matrix.scalar[p, p].real
            for g in range(groups):
                row[g] = conj(if_less(one_hot(factors, p, g), 0.5, matrix[p, g], -1 + 0j))
                matrix[p, g] = 0.0
            for g in range(groups):
                column, pivot = conj(row[g]) * inverse, one_hot(factors, p, g)
                for j in range(users):
                    kept = if_less(pivot, 0.5, matrix[j, g], 0j)
                    matrix[j, g] = minus_product(kept, column, row.scalar[j])


@routine
def order_users(factors: Factors, first: int, count: int) -> None:
    """Write the sequence, variances and slopes of ``count`` slots from ``first`` on."""
    size, users, groups = factors.gram.shape
    for i in range(first, first + count):
        slot = i - size if i >= size else i
        for g in range(groups):
            numbers = lane_numbers(factors.rank) + g * WIDTH
            factors.variances[slot, 0, g] = diagonal(factors, factors.inverse[slot], g)
            factors.rank[slot, g] = if_less(numbers, users, 1.0 + TIE_BREAK * numbers, math.inf)
    for level in range(users):
        for i in range(first, first + count):
            slot = i - size if i >= size else i
            factors.sequence[slot, level] = _surest(
                factors.variances[slot, level], factors.rank[slot]
            )
        for i in range(first, first + count):
            _condition(factors, i - size if i >= size else i, level)


@helper
def _key(variances: Grid, rank: Grid, g: int) -> Lanes:
    # Bounded, so that even a broken-down factorisation names every user once.
    return minimum(maximum(variances[g], 1e-37), 1e37) * rank[g]


@helper
def _surest(variances: Grid, rank: Grid) -> int:
    keys = _key(variances, rank, 0)
    for g in range(1, rank.shape[0]):
        keys = minimum(keys, _key(variances, rank, g))
    smallest, user = least(keys), 0
    for g in range(rank.shape[0] - 1, -1, -1):
        found = below(smallest, _key(variances, rank, g)) ^ (2**WIDTH - 1)
        user = g * WIDTH + lowest_bit(found) if found else user
    return user


@helper
def _condition(factors: Factors, slot: int, level: int) -> None:
    """Find the level's column of P as the earlier levels leave it, and take it out of the rest."""
    users, groups = factors.gram.shape[1:]
    user, slopes, variances = (
        factors.sequence[slot, level],
        factors.slopes[slot],
        factors.variances[slot],
    )
    inverse = 1 / variances.scalar[level, user]
    for g in range(groups):
        column = factors.inverse[slot, user, g]
        for earlier in range(level):
            own = variances.scalar[earlier, factors.sequence[slot, earlier]]
            weight = slopes.scalar[earlier, user]
            column = minus_product(
                column, slopes[earlier, g], complex(weight.real * own, -weight.imag * own)
            )
        slopes[level, g] = column * inverse
        factors.rank[slot, g] = if_less(
            one_hot(factors, user, g), 0.5, factors.rank[slot, g], math.inf
        )
        if level + 1 < users:
            variances[level + 1, g] = variances[level, g] - dot(column, column) * inverse


@routine
def _stand_in(
    factors: Factors,
    slot: int,
    v: int,
    alphabet: Alphabet,
    prior: Floats,
    vector: int,
    spare: Spare,
) -> None:
    """Write the priors' moments."""
    nothing = pair(zeros(spare.terms), 0.0)
    for g in range(factors.mean.shape[1]):
        read_prior(prior, vector, g, spare.bit_priors)
        factor_priors(spare.bit_priors, spare.priors)
        mean, variances = posterior(alphabet, nothing, nothing, spare.priors, True, spare.terms)
        factors.mean[slot, g], factors.variance[slot, g] = mean, variances.real + variances.imag
        for f in range(spare.priors.shape[0]):
            for i in range(spare.priors.shape[1]):
                factors.priors[v, g, f, i] = spare.priors[f, i]


@routine
def factorise(
    factors: Factors,
    statistics: Statistics,
    first: int,
    count: int,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    spare: Spare,
) -> tuple[int, int]:
    """Invert and find the centres of ``count`` vectors from ``first`` on.

    Returns:
        The first of the slots that are new, and their number.
    """
    size, _, groups = factors.gram.shape
    slot = int(factors.last[0])
    first_new, new = (slot + 1) % size, 0
    for v in range(count):
        block, noise = statistics.block[first + v], statistics.noise[first + v]
        if len(prior) or block != factors.last[1] or noise != factors.last[2]:
            slot, new = slot + 1 if slot + 1 < size else 0, new + 1
            factors.last[0], factors.last[1], factors.last[2] = slot, block, noise
            unpack(statistics, block, spare.square, factors.gram[slot])
            for g in range(groups):
                factors.mean[slot, g], factors.variance[slot, g] = alphabet.mean, alphabet.variance
            if len(prior):
                _stand_in(factors, slot, v, alphabet, prior, first + v, spare)
            for g in range(groups):
                power = factors.power[slot, g] = diagonal(factors, factors.gram[slot], g)
                variance = maximum(factors.variance[slot, g], loading.least_variance)
                load = noise / variance + loading.rounding * power
                factors.variance[slot, g] = variance
                factors.load[slot, g] = maximum(load, loading.least_load * power)
        factors.slot[v] = slot
    invert(factors, first_new, new)
    for v in range(count):
        slot = factors.slot[v]
        for g in range(groups):
            shift = factors.load[slot, g] * factors.mean[slot, g]
            factors.column[slot, g] = shift + matched_of(statistics, first + v, g)
        for g in range(groups):
            factors.centres[v, g] = product(factors.inverse[slot], factors.column[slot], g)
    return first_new, new


@helper
def log_prior(factors: Factors, v: int, user: int, alphabet: Alphabet, point: int) -> float:
    """log P(point) of one user of vector ``v``, which must have a prior."""
    priors, found = factors.priors[v, user // WIDTH], 0.0
    for f in range(priors.shape[0]):
        found += priors.scalar[f, alphabet.entries[point, f], user % WIDTH]
    return found
