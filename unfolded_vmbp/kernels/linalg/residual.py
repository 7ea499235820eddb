"""The compiled twin of ``detectors/cascade.py``'s residual test and likelihood comparison."""

import numpy as np

from unfolded_vmbp.kernels.linalg.factorisation import Factors, factorise, factors_for
from unfolded_vmbp.kernels.linalg.inversion import diagonal, product
from unfolded_vmbp.kernels.linalg.statistics import Statistics, matched_of, unpack
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import WIDTH, dot, total, zeros
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet
from unfolded_vmbp.kernels.symbols.priors import MOMENTS, SPREAD

_DECIDED, _RESIDUAL = range(2)


@helper
def _measure_all(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    moments: Floats,
    rounding: float,
    symbols: Indices,
    out: Floats,
    factors: Factors,
    rows: Grid,
) -> None:
    (users, groups), rank = factors.systems.gram.shape[1:], 0.0
    for vector in range(start, stop):
        if factorise(factors, statistics, vector, 1, moments, rounding)[1]:
            rank = float(users)
            for g in range(groups):
                rank -= total(
                    factors.systems.load[0, g]
                    * diagonal(factors.systems, factors.systems.inverse[0], g)
                )
        for k in range(users):
            rows.scalar[_DECIDED, k] = alphabet.points[symbols[vector, k]]
        for g in range(groups):
            explained = product(factors.systems.gram[0], rows[_DECIDED], g)
            rows[_RESIDUAL, g] = -explained + matched_of(statistics, vector, g)
        energy = zeros(rows)
        for g in range(groups):
            energy += dot(
                rows[_RESIDUAL, g], product(factors.systems.inverse[0], rows[_RESIDUAL], g)
            )
        noise = statistics.noise[vector] + 0.1 * rounding * alphabet.energy
        out[0, vector], out[1, vector] = total(energy) / noise, rank


@kernel
def _measure(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    moments: Floats,
    rounding: float,
    symbols: Indices,
    out: Floats,
) -> bool:
    factors = factors_for(1, statistics, statistics.noise, 1)
    rows = complex_scratch((2, groups_of(statistics.users)), statistics.noise)
    _measure_all(start, stop, statistics, alphabet, moments, rounding, symbols, out, factors, rows)
    return True


def measure(
    job: Job,
    statistics: Statistics,
    alphabet: Alphabet,
    symbols: Indices,
    share: float,
    rounding: float,
) -> Floats:
    """The residual's energy and the effective rank ``[2, V]``, once ``job`` has run.

    Args:
        symbols: the decisions, ``[V, K]``, which must be indices of points.
        share: G is loaded with this share of σ²/v.
    """
    users, out = statistics.users, np.empty((2, job.count))
    moments = np.zeros((1, MOMENTS, users), statistics.matched.dtype)
    moments[:, SPREAD] = alphabet.variance / share
    given = (statistics, alphabet, moments.reshape(1, -1), rounding, symbols, out)
    job.add(_measure, 12 * users**2 * (2 + users), *given)
    return out


@helper
def _compare_all(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    before: Indices,
    after: Indices,
    out: Floats,
    gram: Grid,
    rows: Grid,
    square: Grid,
) -> None:
    """2·Re δᴴ(z - G·m)/σ², with δ the change and m the middle of the two answers."""
    block, change, middle = -1, rows[0], rows[1]
    for vector in range(start, stop):
        if statistics.block[vector] != block:
            block = statistics.block[vector]
            unpack(statistics, block, square, gram)
        for k in range(statistics.users):
            old, new = alphabet.points[before[vector, k]], alphabet.points[after[vector, k]]
            change.scalar[k], middle.scalar[k] = new - old, (new + old) / 2
        rise = zeros(rows)
        for g in range(gram.shape[1]):
            rise += dot(change[g], -product(gram, middle, g) + matched_of(statistics, vector, g))
        out[vector] = 2 * total(rise) / statistics.noise[vector]


@kernel
def _compare(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    before: Indices,
    after: Indices,
    out: Floats,
) -> bool:
    groups, square = groups_of(statistics.users), scratch((WIDTH,), statistics.energy)
    gram, rows = complex_scratch((statistics.users, groups), out), complex_scratch((2, groups), out)
    _compare_all(start, stop, statistics, alphabet, before, after, out, gram, rows, square)
    return True


def gain(
    job: Job, statistics: Statistics, alphabet: Alphabet, before: Indices, after: Indices
) -> Floats:
    """The log-likelihood of ``after`` less that of ``before``, once ``job`` has run."""
    out = np.empty(job.count)
    job.add(_compare, 16 * statistics.users**2, statistics, alphabet, before, after, out)
    return out
