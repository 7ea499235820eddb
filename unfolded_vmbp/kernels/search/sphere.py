"""The compiled twin of ``detectors/baselines/sphere.py``: depth-first, in double precision."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.linalg.factorisation import (
    Factors,
    Loading,
    factorise,
    factors_for,
    order_users,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    below,
    dot,
    least,
    lowest_bit,
    minimum,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet
from unfolded_vmbp.kernels.symbols.soft import DemapWorkspace, demap_workspace

BETTER = 1 - 1e-12
"""A leaf must be below this share of the radius, so that ties and rounding start no search."""


class Stack(NamedTuple):
    """The path from the root to the present node. Metrics are in units of σ²."""

    points: Grid  # [groups of M]
    costs: Grid  # what a point adds beside its distance, at least 0, [K (level), groups of M]
    children: Grid  # the metrics of those not yet visited, likewise
    centres: Grid  # before each level, [K, groups of levels]
    weights: Floats  # 1/v, [K]
    path: Indices  # [K]


@helper
def _write_costs(
    stack: Stack, factors: Factors, alphabet: Alphabet, prior: Floats, vector: int, noise: float
) -> None:
    order = len(alphabet.points)
    for level in range(len(stack.path)):
        user, costs, lowest = (
            factors.sequence[0, level],
            stack.costs[level],
            zeros(stack.costs) + math.inf,
        )
        stack.weights[level] = 1 / factors.own_variance.scalar[0, level]
        for i in range(costs.shape[0]):
            off = stack.points[i] - alphabet.mean
            costs[i] = -factors.systems.load.scalar[0, user] * dot(off, off)
        for m in range(order, WIDTH):
            costs.scalar[m] = math.inf
        for bit in range(alphabet.bits if len(prior) else 0):
            llr, place = prior[vector, user, bit], alphabet.bits - 1 - bit
            for m in range(order):
                if (alphabet.labels[m] >> place & 1) != (llr > 0):
                    costs.scalar[m] += noise * abs(llr)
        for i in range(costs.shape[0]):
            lowest = minimum(costs[i], lowest)
        for i in range(costs.shape[0]):
            costs[i] -= least(lowest)


@helper
def _expand(stack: Stack, level: int, metric: float) -> None:
    centre = stack.centres.scalar[level, level]
    for i in range(stack.points.shape[0]):
        error = stack.points[i] - centre
        stack.children[level, i] = (
            metric + stack.costs[level, i] + stack.weights[level] * dot(error, error)
        )


@helper
def _step(stack: Stack, slopes: Grid, level: int, point: int) -> None:
    error = stack.points.scalar[point] - stack.centres.scalar[level, level]
    for g in range(level // WIDTH, slopes.shape[1]):
        stack.centres[level + 1, g] = plus_product(stack.centres[level, g], slopes[level, g], error)


@helper
def _next_child(children: Grid, radius: float) -> int:
    """The point of the least child, or -1 if that is outside the radius."""
    lowest = children[0]
    for i in range(1, children.shape[0]):
        lowest = minimum(children[i], lowest)
    if not below(lowest, radius):
        return -1
    lowest = least(lowest)
    for i in range(children.shape[0]):
        lane = lowest_bit(~below(lowest, children[i]))
        if lane < WIDTH:
            return i * WIDTH + lane
    return -1


@routine
def _improve(stack: Stack, factors: Factors, max_nodes: int, symbols: Indices) -> bool:
    """Replace ``symbols`` by any better leaf. Return whether the whole sphere was searched."""
    users, slopes, sequence, radius = len(symbols), factors.slopes[0], factors.sequence[0], 0.0
    for g in range(slopes.shape[1]):
        stack.centres[0, g] = pick(factors.centres[0], factors.users[0, g])
    for level in range(users):
        _expand(stack, level, radius)
        radius = stack.children.scalar[level, symbols[sequence[level]]]
        _step(stack, slopes, level, symbols[sequence[level]])
    if not radius < math.inf:
        return False
    _expand(stack, 0, 0.0)
    level = nodes = 0
    while level >= 0:
        point = _next_child(stack.children[level], radius * BETTER)
        if point < 0:
            level -= 1
            continue
        if nodes == max_nodes:
            return False
        metric, nodes, stack.path[level] = stack.children.scalar[level, point], nodes + 1, point
        stack.children[level, point // WIDTH] += factors.systems.identity[point % WIDTH] * 1e300
        if level + 1 < users:
            _step(stack, slopes, level, point)
            level += 1
            _expand(stack, level, metric)
        else:
            radius = metric
            for i in range(users):
                symbols[sequence[i]] = stack.path[i]
    return True


@helper
def _search_all(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    max_nodes: int,
    symbols: Indices,
    certified: NDArray[np.bool_],
    factors: Factors,
    stack: Stack,
    workspace: DemapWorkspace,
) -> None:
    for vector in range(start, stop):
        first, new = factorise(
            factors, statistics, vector, 1, alphabet, prior[:0], loading, workspace
        )
        order_users(factors, first, new)
        if new or len(prior):
            _write_costs(stack, factors, alphabet, prior, vector, statistics.noise[vector])
        certified[vector] = _improve(stack, factors, max_nodes, symbols[vector])


@kernel
def _search(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    max_nodes: int,
    symbols: Indices,
    certified: NDArray[np.bool_],
) -> bool:
    users, order, like = statistics.users, len(alphabet.points), statistics.noise
    by_point = (users, groups_of(order))
    stack = Stack(
        points=complex_scratch(by_point[1:], like),
        costs=scratch(by_point, like),
        children=scratch(by_point, like),
        centres=complex_scratch((users + 1, groups_of(users)), like),
        weights=np.zeros(users),
        path=np.zeros(users, np.int64),
    )
    for m in range(order):
        stack.points.scalar[m] = alphabet.points[m]
    factors = factors_for(1, users, alphabet, prior[:0], like, 1)
    workspace = demap_workspace(alphabet, 1, statistics.matched.ravel())
    _search_all(
        start,
        stop,
        statistics,
        alphabet,
        prior,
        loading,
        max_nodes,
        symbols,
        certified,
        factors,
        stack,
        workspace,
    )
    return True


def improve(
    job: Job,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    max_nodes: int,
    symbols: Indices,
) -> NDArray[np.bool_]:
    """Have ``job`` improve on ``symbols [V, K]`` in place. Return where they are then certified."""
    certified, users = np.empty(job.count, np.bool_), statistics.users
    job.add(
        _search, 100 * users**3, statistics, alphabet, prior, loading, max_nodes, symbols, certified
    )
    return certified
