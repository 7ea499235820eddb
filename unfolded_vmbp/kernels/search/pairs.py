"""The exact marginals of two users of square QAM, 16 vectors at a time.

A beam that keeps every point of the first user prunes nothing. Given that point, the other user's
axes are independent, so the sum over all leaves takes M·2√M terms, and the tree serves only
to test the answer.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.few_users.inversion import (
    Given,
    Inverses,
    given_for,
    gram_at,
    inverses_for,
    invert,
    mean_of,
    read,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search.chunks import Vectors
from unfolded_vmbp.kernels.search.few_ordering import Levels, levels_for, order
from unfolded_vmbp.kernels.search.trees import (
    CENTRE_IMAG,
    CENTRE_REAL,
    FIT,
    LEAST_STAND_IN,
    LOST,
    MISFIT,
    PRECISION,
    SURPRISE,
    surprise_of,
)
from unfolded_vmbp.kernels.simd.functions import decay, log
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    dot,
    if_less,
    maximum,
    minimum,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, read_rows, write_columns
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols import marginals as output
from unfolded_vmbp.kernels.symbols import priors
from unfolded_vmbp.kernels.symbols.marginals import Tile
from unfolded_vmbp.kernels.symbols.priors import SPREAD, StandIns
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    FIRST_PENALTY,
    ROWS,
    UserAlphabets,
    points_of,
    size_of,
    value_at,
    write_symbols,
)

MOST_POINTS = 64
"""Of the sparser user. Beyond this, the beam is faster."""
_TINY = 1e-30


class _Sums(NamedTuple):
    """Entries are in the order of a vector's penalties. Points are the sparser user's."""

    levels: Grid  # e of each entry: its place on its axis, less its user's centre c, [entries]
    bare: Grid  # what each adds alone: (g·e² - 2·(z - Gc)·e)/σ²
    costs: Grid  # the same with its penalty
    masses: Grid  # its marginal
    weights: Grid  # a buffer, [entries]
    pulls: Grid  # 2·G·(x - c)/σ² on the other user, for each point x
    lowest: Grid  # the other's least row + j·its least column, likewise
    metrics: Grid  # the best leaf below each point
    axes: Grid  # with priors, the log-mass of the other's rows and of its columns, [2, points]
    terms: Grid  # a buffer, [points or entries]


class _Axes(NamedTuple):
    """Where a user's entries begin, and how many each axis has."""

    first: int
    size: int


@helper
def _centre(table: Grid, user: int) -> Lanes:
    return pair(table[2 * CENTRE_REAL + user], table[2 * CENTRE_IMAG + user])


@helper
def _write_costs(
    given: Given, table: Grid, alphabets: UserAlphabets, penalties: Grid, out: _Sums
) -> None:
    """Write each entry's cost. Counted from zero, a strong user's would drown the other's."""
    zero, exact = zeros(table), zeros(given.noise)
    inverse = 1.0 / (zero + given.noise[0])
    for user in range(2):
        centre, power = _centre(table, user), given.gram[3 * user]
        left = exact + pair(given.matched[user], given.matched[user + 2]) - (exact + power) * centre
        left -= gram_at(given.gram, 2, user, 1 - user, exact) * _centre(table, 1 - user)
        left, power = (zero + left) * (2.0 * inverse), power * inverse
        first, size = size_of(alphabets, user, FIRST_PENALTY), size_of(alphabets, user, ROWS)
        for i in range(2 * size):
            off = value_at(alphabets.values, first + i) - centre
            level, pull = (off.real, left.real) if i < size else (off.imag, left.imag)
            cost = out.bare[first + i] = (power * level - pull) * level
            out.levels[first + i], out.costs[first + i] = level, cost + penalties[first + i]


@routine
def _write_metrics(coupling: Lanes, one: _Axes, other: _Axes, out: _Sums) -> tuple[Lanes, Lanes]:
    """Write the best leaf below each point. Return the least of them, and its point's number."""
    levels, costs, size = out.levels, out.costs, other.size
    best, number = zeros(costs) + math.inf, zeros(costs)
    for i in range(one.size):
        for j in range(one.size):
            row, column, n = one.first + i, one.first + one.size + j, i * one.size + j
            pull = out.pulls[n] = coupling * pair(levels[row], levels[column])
            across = up = zeros(costs) + math.inf
            for entry in range(other.first, other.first + size):
                across = minimum(costs[entry] + pull.real * levels[entry], across)
                up = minimum(costs[entry + size] + pull.imag * levels[entry + size], up)
            out.lowest[n] = pair(across, up)
            metric = out.metrics[n] = (costs[row] + costs[column]) + (across + up)
            number, best = if_less(metric, best, n, number), minimum(metric, best)
    return best, number


@routine
def _write_masses(best: Lanes, one: _Axes, other: _Axes, out: _Sums) -> None:
    """Write all four axes' marginals, beside the ``best`` leaf."""
    levels, costs, masses, weights, size = (
        out.levels,
        out.costs,
        out.masses,
        out.weights,
        other.size,
    )
    for entry in range(masses.shape[0]):
        masses[entry] = _TINY
    for i in range(one.size):
        for j in range(one.size):
            n = i * one.size + j
            pull, lowest, across, up = out.pulls[n], out.lowest[n], zeros(costs), zeros(costs)
            share = decay(best - out.metrics[n])
            for entry in range(other.first, other.first + size):
                row = decay(minimum(lowest.real - (costs[entry] + pull.real * levels[entry]), 0.0))
                later = costs[entry + size] + pull.imag * levels[entry + size]
                column = decay(minimum(lowest.imag - later, 0.0))
                weights[entry], weights[entry + size] = row, column
                across, up = across + row, up + column
            by_row, by_column = share * up, share * across
            for entry in range(other.first, other.first + size):
                masses[entry] += weights[entry] * by_row
                masses[entry + size] += weights[entry + size] * by_column
            masses[one.first + i] += by_row * across
            masses[one.first + one.size + j] += by_row * across


@helper
def _log_sum(terms: Grid, count: int) -> Lanes:
    peak, mass = terms[0], zeros(terms)
    for i in range(1, count):
        peak = maximum(terms[i], peak)
    for i in range(count):
        mass += decay(terms[i] - peak)
    return peak + log(mass)


@routine
def _write_without_penalties(one: _Axes, other: _Axes, sums: _Sums, out: Grid) -> None:
    """Write all four axes' log-marginals, each without its own penalties.

    A prior can favour an entry that lies any distance below the others, so these sums are of logs.
    """
    levels, costs, terms, points = sums.levels, sums.costs, sums.terms, one.size * one.size
    for n in range(points):
        for axis in range(2):
            first = other.first + axis * other.size
            pull = sums.pulls[n].imag if axis else sums.pulls[n].real
            for i in range(other.size):
                terms[i] = -(costs[first + i] + pull * levels[first + i])
            sums.axes[axis, n] = _log_sum(terms, other.size)
    rows, columns = one.first, one.first + one.size
    for axis in range(2):
        own, across = (columns, rows) if axis else (rows, columns)
        for i in range(one.size):
            for j in range(one.size):
                n = j * one.size + i if axis else i * one.size + j
                terms[j] = (sums.axes[0, n] + sums.axes[1, n]) - costs[across + j]
            out[own + i] = _log_sum(terms, one.size) - sums.bare[own + i]
        for entry in range(other.first + axis * other.size, other.first + (axis + 1) * other.size):
            for i in range(one.size):
                for j in range(one.size):
                    n = i * one.size + j
                    pull = sums.pulls[n].imag if axis else sums.pulls[n].real
                    cost = (costs[rows + i] + costs[columns + j]) + pull * levels[entry]
                    terms[n] = sums.axes[1 - axis, n] - cost
            out[entry] = _log_sum(terms, points) - sums.bare[entry]


@helper
def _best_level(pull: Lanes, first: int, size: int, sums: _Sums) -> Lanes:
    """Which of an axis's entries costs least."""
    lowest, chosen = zeros(pull) + math.inf, zeros(pull)
    for i in range(size):
        cost = sums.costs[first + i] + pull * sums.levels[first + i]
        chosen, lowest = if_less(cost, lowest, i, chosen), minimum(cost, lowest)
    return chosen


@helper
def _misfit(given: Given, table: Grid, first: Lanes, second: Lanes) -> Lanes:
    """(x - c)ᴴ(G/σ² + λ)(x - c) of the two users' points."""
    zero = zeros(table)
    first, second = first - _centre(table, 0), second - _centre(table, 1)
    sizes = dot(first, first), dot(second, second)
    energy = given.gram[0] * sizes[0] + given.gram[3] * sizes[1]
    energy += 2.0 * dot(first, gram_at(given.gram, 2, 0, 1, zero) * second)
    stand_ins = table[2 * PRECISION] * sizes[0] + table[2 * PRECISION + 1] * sizes[1]
    return energy / (zero + given.noise[0]) + stand_ins


@helper
def _surprise(given: Given, user: int, point: Lanes) -> Lanes:
    return surprise_of(point - mean_of(given, 2, user), given.moments[2 * SPREAD + user])


@helper
def _search_all(
    start: int,
    stop: int,
    statistics: Statistics,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    prior: Floats,
    rounding: float,
    out: Output,
    fit: Floats,
    given: Given,
    inverses: Inverses,
    tree: Levels,
    tile: Tile,
    sums: _Sums,
) -> None:
    sparse = int(size_of(alphabets, 1, ROWS) < size_of(alphabets, 0, ROWS))
    dense, zero, with_prior = 1 - sparse, zeros(fit), len(prior) > 0
    one = _Axes(size_of(alphabets, sparse, FIRST_PENALTY), size_of(alphabets, sparse, ROWS))
    other = _Axes(size_of(alphabets, dense, FIRST_PENALTY), size_of(alphabets, dense, ROWS))
    for first in range(start, stop, WIDTH):
        count = read(statistics, stand_ins.moments, first, stop, given)
        invert(given, rounding, 0.0, inverses)
        order(given, load_first(statistics.energy, first, count), inverses, tree)
        if with_prior:
            read_rows(stand_ins.penalties, given.vectors, alphabets.penalties, tile.penalties)
        coupling = gram_at(given.gram, 2, dense, sparse, zero) * (2.0 / (zero + given.noise[0]))
        _write_costs(given, tree.table, alphabets, tile.penalties, sums)
        best, number = _write_metrics(coupling, one, other, sums)
        point = pick(points_of(alphabets, sparse), number)
        pull = coupling * (point - _centre(tree.table, sparse))
        row = _best_level(pull.real, other.first, other.size, sums)
        second = row * other.size + _best_level(
            pull.imag, other.first + other.size, other.size, sums
        )
        sums.weights[sparse], sums.weights[dense] = number, second
        write_symbols(alphabets, sums.weights, first, count, out.symbols)
        points = point, pick(points_of(alphabets, dense), second)
        tree.fit[MISFIT] = _misfit(given, tree.table, points[sparse], points[dense])
        tree.fit[SURPRISE] = _surprise(given, sparse, points[0]) + _surprise(
            given, dense, points[1]
        )
        tree.fit[LOST] = -math.inf
        write_columns(tree.fit, first, count, fit)
        if not (len(out.logits) or len(out.llr)):
            continue
        if with_prior:
            _write_without_penalties(one, other, sums, tile.marginals)
            output.level_with_prior(alphabets, prior, given.vectors, tile)
        else:
            _write_masses(best, one, other, sums)
            for entry in range(alphabets.penalties):
                tile.marginals[entry] = log(sums.masses[entry])
            output.level(alphabets, output.AXIS_RANGE, tile)
        output.write_soft_output(alphabets, first, count, tile, out)


@kernel
def _search(
    start: int,
    stop: int,
    statistics: Statistics,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    prior: Floats,
    rounding: float,
    out: Output,
    fit: Floats,
) -> bool:
    entries = (alphabets.penalties,)
    sums = _Sums(
        levels=scratch(entries, fit),
        bare=scratch(entries, fit),
        costs=scratch(entries, fit),
        masses=scratch(entries, fit),
        weights=scratch(entries, fit),
        pulls=complex_scratch((MOST_POINTS,), fit),
        lowest=complex_scratch((MOST_POINTS,), fit),
        metrics=scratch((MOST_POINTS,), fit),
        axes=scratch((2, MOST_POINTS), fit),
        terms=scratch((max(MOST_POINTS, alphabets.penalties),), fit),
    )
    given = given_for(2, stand_ins.moments)
    inverses = inverses_for(2, given.noise)  # in double precision, so no channel needs a second try
    tree, tile = levels_for(2, fit), output.tile_for(alphabets, fit)
    _search_all(
        start, stop, statistics, stand_ins, alphabets, prior, rounding, out, fit,
        given, inverses, tree, tile, sums,
    )  # fmt: skip
    return True


def search(job: Job, vectors: Vectors, out: Output) -> Floats:
    """Have ``job`` fill in ``out``, by axis, and the rows of ``Fit``."""
    alphabets, prior = vectors.alphabets, output.by_vector(vectors.prior)
    fit, stand_ins = np.empty((FIT, job.count), prior.dtype), vectors.uniform
    if len(prior):
        stand_ins = priors.describe(job, vectors.prior, alphabets, LEAST_STAND_IN)
    work = 10 * alphabets.penalties * min(alphabets.sizes[:, ROWS]) ** 2 + 1000
    given = (vectors.statistics, stand_ins, alphabets, prior, vectors.rounding)
    job.add(_search, int(work), *given, out, fit)
    return fit
