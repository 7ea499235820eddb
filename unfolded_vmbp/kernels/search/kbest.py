"""The compiled twin of ``kbest``; ``detectors/baselines/kbest.py`` has the method."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.linalg.factorisation import (
    Factors,
    Loading,
    factorise,
    factors_for,
    log_prior,
    order_users,
)
from unfolded_vmbp.kernels.linalg.inversion import product
from unfolded_vmbp.kernels.linalg.statistics import Statistics, matched_of
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.functions import exp, log
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, put, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    below,
    count_bits,
    dot,
    greatest,
    if_less,
    lane_numbers,
    lowest_bit,
    maximum,
    minimum,
    pair,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.selection import cutoff, first_bits
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet, score
from unfolded_vmbp.kernels.symbols.soft import DemapWorkspace, Output, demap_workspace, write_scores


class Paths(NamedTuple):
    """The surviving paths. Rows of paths are ``[path groups]``, and metrics are in units of σ²."""

    centres: Grid  # by level; before and after one, [2, P, groups]
    slopes: Grid  # of the level, in the precision of the centres, [groups]
    own_centre: Grid  # of the level's user
    distance: Grid  # ‖y - Hx‖² so far, before and after a level, [2, path groups]
    penalty: Grid  # -σ²·log prior so far, likewise
    costs: Floats  # the level's stand-in cost and penalty of each point, [2, M]
    children: Grid  # the metrics, [path groups·M]
    kept: Indices  # the survivors' places in ``children``, [P]
    backpointers: Indices  # each survivor's parent·M + point, [K, P]


class Marginals(NamedTuple):
    """The workspace for the soft output."""

    points: Indices  # each path's, [P, K]
    listed: Grid  # each path's log-probability without a user's own prior, [P, groups]
    own: Grid  # the best path's log-priors, [groups]
    best: Grid  # its points, complex [groups]
    mass: Grid  # [M]


@helper
def _level_costs(
    factors: Factors,
    user: int,
    alphabet: Alphabet,
    noise: float,
    with_prior: bool,
    full: bool,
    out: Floats,
) -> int:
    """Write a level's costs. Return the number of points to follow: all if the list is ``full``."""
    slot, furthest, allowed = factors.slot[0], 0.0, 0
    mean, load = factors.mean.scalar[slot, user], factors.systems.load.scalar[slot, user]
    for m in range(len(alphabet.points)):
        error = alphabet.points[m] - mean
        out[0, m] = error.real * error.real + error.imag * error.imag
        furthest = max(furthest, out[0, m])
    for m in range(len(alphabet.points)):
        known = log_prior(factors, 0, user, alphabet, m) if with_prior else 0.0
        out[0, m] = load * (furthest - out[0, m])
        followed = full or known > -INFINITE_COST / 2
        out[1, m], allowed = (
            min(-noise * known, INFINITE_COST) if followed else math.inf,
            allowed + followed,
        )
    return allowed


@helper
def _expand(paths: Paths, side: int, count: int, weight: float, alphabet: Alphabet) -> float:
    """Write each child's metric, by group of parents and then by point. Return a bound on them."""
    order, top = len(alphabet.points), zeros(paths.children)
    for p in range(groups_of(count)):
        metric, centre = paths.distance[side, p] + paths.penalty[side, p], paths.own_centre[p]
        missing = if_less(lane_numbers(top), count - p * WIDTH, 0.0, math.inf)
        for m in range(order):
            error, cost = alphabet.points[m] - centre, paths.costs[0, m] + paths.costs[1, m]
            child = maximum(minimum(metric + weight * dot(error, error), INFINITE_COST), 0.0)
            child = paths.children[p * order + m] = child + (missing + cost)
            top = maximum(top, if_less(child, math.inf, child, 0.0))
    return float(greatest(top) * 1.01 + 1e-30)


@helper
def _select(children: Grid, size: int, count: int, wanted: int, high: float, kept: Indices) -> None:
    """Write the places of the ``wanted`` least of the ``count`` finite children."""
    low, high, under = cutoff(children, size, count, wanted, 0.0, high)
    filled, ties = 0, wanted - under
    for i in range(size):
        bits = below(children[i], low)
        if ties:
            tied = first_bits(below(children[i], high) ^ bits, ties)
            bits, ties = bits | tied, ties - count_bits(tied)
        while bits:
            put(kept, filled, i * WIDTH + lowest_bit(bits))
            bits, filled = bits & (bits - 1), filled + 1
    kept[filled:wanted] = 0  # only where the metrics have overflowed


@helper
def _descend(
    factors: Factors, paths: Paths, alphabet: Alphabet, noise: float, with_prior: bool
) -> int:
    """Search the tree of the tile's one vector. Return the number of paths."""
    (users, groups), order, slot = (
        factors.systems.gram.shape[1:],
        len(alphabet.points),
        factors.slot[0],
    )
    for g in range(groups):
        paths.centres[0, 0, g] = pick(factors.centres[0], factors.users[slot, g])
    full = users * alphabet.bits < 62 and len(paths.kept) == 1 << users * alphabet.bits
    paths.distance[0, 0], paths.penalty[0, 0], count = 0.0, 0.0, 1

    for level in range(users):
        user, old, new = factors.sequence[slot, level], level % 2, 1 - level % 2
        weight = 1 / factors.variances.scalar[slot, level, user]
        for g in range(groups):
            paths.slopes[g] = factors.slopes[slot, level, g]
        for p in range(count):
            paths.own_centre.scalar[p] = paths.centres.scalar[old, p, level]
        allowed = _level_costs(factors, user, alphabet, noise, with_prior, full, paths.costs)
        bound = _expand(paths, old, count, weight, alphabet)
        size, finite = groups_of(count) * order, count * allowed
        count = min(len(paths.kept), finite)
        _select(paths.children, size, finite, count, bound, paths.kept)
        for p in range(count):
            place = np.uint64(paths.kept[p])
            row, lane = np.int64(place // np.uint64(WIDTH)), np.int64(place % np.uint64(WIDTH))
            point, parent = row & (order - 1), (row >> alphabet.bits) * WIDTH + lane
            error = alphabet.points[point] - paths.own_centre.scalar[parent]
            for g in range(level // WIDTH, groups):
                moved = plus_product(paths.centres[old, parent, g], paths.slopes[g], error)
                paths.centres[new, p, g] = moved
            step = (
                weight * (error.real * error.real + error.imag * error.imag) + paths.costs[0, point]
            )
            paths.distance.scalar[new, p] = paths.distance.scalar[old, parent] + step
            paths.penalty.scalar[new, p] = paths.penalty.scalar[old, parent] + paths.costs[1, point]
            put(paths.backpointers, level * len(paths.kept) + p, parent * order + point)
    return count


@helper
def _trace_back(paths: Paths, p: int, sequence: Indices, bits: int, out: Indices) -> None:
    """Write the points of path ``p`` by user."""
    for level in range(len(sequence) - 1, -1, -1):
        step = paths.backpointers[level, p]
        out[sequence[level]], p = step & ((1 << bits) - 1), step >> bits


@routine
def _score_paths(
    factors: Factors,
    paths: Paths,
    count: int,
    best: int,
    alphabet: Alphabet,
    noise: float,
    with_prior: bool,
    out: Marginals,
) -> None:
    """Write each path's points, and for each user its log-probability without that user's prior."""
    users, groups = factors.systems.gram.shape[1:]
    distance = paths.distance[users % 2]
    for p in range(count):
        _trace_back(paths, p, factors.sequence[factors.slot[0]], alphabet.bits, out.points[p])
        for g in range(groups):
            out.listed[p, g] = (distance.scalar[best] - distance.scalar[p]) / noise
        before = after = 0.0
        for k in range(users if with_prior else 0):
            opposite = users - 1 - k
            out.listed.scalar[p, k] += before
            out.listed.scalar[p, opposite] += after
            before += log_prior(factors, 0, k, alphabet, out.points[p, k])
            after += log_prior(factors, 0, opposite, alphabet, out.points[p, opposite])
    for k in range(users):
        out.best.scalar[k] = alphabet.points[out.points[best, k]]
        if with_prior:
            out.own.scalar[k] = log_prior(factors, 0, k, alphabet, out.points[best, k])


@routine
def _marginalise(
    factors: Factors,
    statistics: Statistics,
    vector: int,
    g: int,
    count: int,
    best: int,
    alphabet: Alphabet,
    with_prior: bool,
    listed: Marginals,
    workspace: DemapWorkspace,
) -> None:
    """Write a group's logits to ``workspace.scores``: the twin of ``_from_list``."""
    slot, noise, x = factors.slot[0], statistics.noise[vector], listed.best[g]
    gram, power = factors.systems.gram[slot], factors.power[slot, g]
    cleaned = power * x - product(gram, listed.best, g) + matched_of(statistics, vector, g)
    eta, precisions = cleaned * (2 / noise), pair(power, power) * (1 / noise)
    changed, peak, mass = workspace.scores, workspace.terms, listed.mass
    own = dot(eta, x) - (0.0 if alphabet.constant_modulus else 1.0) * precisions.real * dot(x, x)
    for m in range(len(alphabet.points)):
        max_change = listed.own[g]
        for f in range(alphabet.factors.shape[0] if with_prior else 0):
            max_change -= factors.priors[0, g, f, alphabet.entries[m, f]]
        change = minimum(score(alphabet, alphabet.points[m], eta, precisions) - own, max_change)
        label = alphabet.labels[m]
        changed[label] = peak[label] = listed.listed[best, g] + change
        mass[label] = 0.0
    lanes, terms = min(WIDTH, statistics.users - g * WIDTH), workspace.square
    for p in range(count):
        for i in range(lanes):
            label = alphabet.labels[listed.points[p, g * WIDTH + i]]
            peak.scalar[label, i] = max(peak.scalar[label, i], listed.listed.scalar[p, g, i])
    for p in range(count):
        for i in range(lanes):
            terms.scalar[i] = peak.scalar[alphabet.labels[listed.points[p, g * WIDTH + i]], i]
        terms[0] = exp(listed.listed[p, g] - terms[0])
        for i in range(lanes):
            mass.scalar[alphabet.labels[listed.points[p, g * WIDTH + i]], i] += terms.scalar[i]
    for label in range(len(alphabet.points)):
        changed[label] = peak[label] + log(maximum(mass[label], exp(changed[label] - peak[label])))


@helper
def _search_all(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    out: Output,
    factors: Factors,
    paths: Paths,
    marginals: Marginals,
    workspace: DemapWorkspace,
) -> None:
    with_prior, side = len(prior) > 0, statistics.users % 2
    for vector in range(start, stop):
        noise = statistics.noise[vector]
        first, new = factorise(factors, statistics, vector, 1, alphabet, prior, loading, workspace)
        order_users(factors, first, new)
        count, best, least = _descend(factors, paths, alphabet, noise, with_prior), 0, math.inf
        for p in range(count):
            metric = paths.distance.scalar[side, p] + paths.penalty.scalar[side, p]
            if metric < least:
                best, least = p, metric
        if len(out.symbols):
            _trace_back(paths, best, factors.sequence[0], alphabet.bits, out.symbols[vector])
        if len(out.logits) or len(out.llr):
            _score_paths(factors, paths, count, best, alphabet, noise, with_prior, marginals)
            for g in range(factors.systems.gram.shape[2]):
                _marginalise(
                    factors,
                    statistics,
                    vector,
                    g,
                    count,
                    best,
                    alphabet,
                    with_prior,
                    marginals,
                    workspace,
                )
                write_scores(alphabet, prior, vector, g, workspace, out)


@kernel
def _search(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    width: int,
    out: Output,
) -> bool:
    users, order, like = statistics.users, len(alphabet.points), statistics.matched.ravel()
    groups, rows = groups_of(users), groups_of(width)
    # Conditioning subtracts nearly equal numbers, so the factors are kept in double precision.
    factors = factors_for(1, users, alphabet, prior, statistics.noise, 1)
    paths = Paths(
        centres=complex_scratch((2, width, groups), like),
        slopes=complex_scratch((groups,), like),
        own_centre=complex_scratch((rows,), like),
        distance=scratch((2, rows), like),
        penalty=scratch((2, rows), like),
        costs=np.zeros((2, order), like.dtype),
        children=scratch((rows * order,), like),
        kept=np.zeros(width, np.int64),
        backpointers=np.zeros((users, width), np.int64),
    )
    marginals = Marginals(
        points=np.zeros((width, users), np.int64),
        listed=scratch((width, groups), like),
        own=scratch((groups,), like),
        best=complex_scratch((groups,), like),
        mass=scratch((order,), like),
    )
    workspace = demap_workspace(alphabet, order, like)
    _search_all(
        start, stop, statistics, alphabet, prior, loading, out, factors, paths, marginals, workspace
    )
    return True


def search(
    width: int,
    loading: Loading,
    job: Job,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    out: Output,
) -> None:
    """Have ``job`` fill in ``out`` from a list of ``width`` paths, at most Mᴷ."""
    users = statistics.users
    work = users * (12 * users * users + width * (4 * users + 40 * len(alphabet.points)))
    job.add(_search, work, statistics, alphabet, prior, loading, width, out)
