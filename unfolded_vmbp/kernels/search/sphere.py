"""The compiled twin of ``detectors/baselines/sphere.py``: depth-first, in double precision."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search.chunks import Vectors
from unfolded_vmbp.kernels.search.trees import (
    CENTRE_IMAG,
    CENTRE_REAL,
    PRECISION,
    WEIGHT,
    Trees,
    field_of,
    slopes_at,
    user_at,
)
from unfolded_vmbp.kernels.simd.grids import Grid, at, cleared, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    below,
    dot,
    if_equal,
    if_less,
    lane_numbers,
    least,
    lowest_bit,
    minimum,
    pair,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first
from unfolded_vmbp.kernels.symbols.priors import MEAN_IMAG, MEAN_REAL
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BITS,
    UserAlphabets,
    index_of,
    number_of,
    penalty_of,
    points_of,
    size_of,
)

BETTER = 1 - 1e-12
"""A leaf must be below this share of the radius, so that ties and rounding start no search."""


class Stack(NamedTuple):
    """The path from the root to the present node."""

    points: Grid  # [K (level), groups of M]
    costs: Grid  # what a point adds beside its distance, at least 0, likewise
    children: Grid  # the metrics of those not yet visited, likewise
    groups: Indices  # how many of those groups each level has, [K]
    slopes: Grid  # [K (level), groups of levels]
    centres: Grid  # before each level, likewise
    weights: Floats  # 1/σ²v, [K]
    path: Indices  # the points' numbers, [K]
    best: Indices  # those of the best leaf


@helper
def _read_tree(
    trees: Trees,
    moments: Floats,
    penalties: Floats,
    alphabets: UserAlphabets,
    vector: int,
    out: Stack,
) -> None:
    users = len(out.path)
    for level in range(users):
        user, costs, lowest = (
            user_at(trees, vector, level),
            out.costs[level],
            zeros(out.costs) + math.inf,
        )
        order, points = 1 << size_of(alphabets, user, BITS), points_of(alphabets, user)
        mean = complex(at(moments, MEAN_REAL * users + user), at(moments, MEAN_IMAG * users + user))
        out.centres.scalar[0, level] = complex(
            field_of(trees, vector, CENTRE_REAL, user), field_of(trees, vector, CENTRE_IMAG, user)
        )
        out.weights[level], out.groups[level] = (
            field_of(trees, vector, WEIGHT, user),
            groups_of(order),
        )
        for g in range(level // WIDTH, out.slopes.shape[1]):
            first, left = slopes_at(trees, vector, level) + g * WIDTH, users - g * WIDTH
            real = load_first(trees.slopes, first, left)
            out.slopes[level, g] = pair(real, load_first(trees.slopes, first + users, left))
        for i in range(groups_of(order)):
            out.points[level, i], off = points[i], points[i] - mean
            cost = -field_of(trees, vector, PRECISION, user) * dot(off, off)
            costs[i] = if_less(lane_numbers(costs), order - i * WIDTH, cost, math.inf)
        for number in range(order if len(penalties) else 0):
            costs.scalar[number] += penalty_of(alphabets, penalties, vector, user, number)
        for i in range(groups_of(order)):
            lowest = minimum(costs[i], lowest)
        lowest = least(lowest)
        for i in range(groups_of(order)):
            costs[i] -= lowest


@helper
def _expand(stack: Stack, level: int, metric: float) -> None:
    centre = stack.centres.scalar[level, level]
    for i in range(stack.groups[level]):
        error = stack.points[level, i] - centre
        stack.children[level, i] = (
            metric + stack.costs[level, i] + stack.weights[level] * dot(error, error)
        )


@helper
def _step(stack: Stack, level: int, point: int) -> None:
    error = stack.points.scalar[level, point] - stack.centres.scalar[level, level]
    for g in range(level // WIDTH, stack.slopes.shape[1]):
        moved = plus_product(stack.centres[level, g], stack.slopes[level, g], error)
        stack.centres[level + 1, g] = moved


@helper
def _next_child(children: Grid, groups: int, radius: float) -> int:
    """The point of the least child, or -1 if that is outside the radius."""
    lowest = children[0]
    for i in range(1, groups):
        lowest = minimum(children[i], lowest)
    if not below(lowest, radius):
        return -1
    lowest = least(lowest)
    for i in range(groups):
        lane = lowest_bit(~below(lowest, children[i]))
        if lane < WIDTH:
            return i * WIDTH + lane
    return -1


@routine
def _improve(stack: Stack, max_nodes: int) -> bool:
    """Replace ``stack.best`` by any better leaf. Return whether the whole sphere was searched."""
    users, radius = len(stack.path), 0.0
    for level in range(users):
        _expand(stack, level, radius)
        radius = stack.children.scalar[level, stack.best[level]]
        _step(stack, level, stack.best[level])
    if not radius < math.inf:
        return False
    level = nodes = 0
    _expand(stack, level, 0.0)
    while level >= 0:
        point = _next_child(stack.children[level], stack.groups[level], radius * BETTER)
        if point < 0:
            level -= 1
            continue
        if nodes == max_nodes:
            return False
        metric, nodes, stack.path[level] = stack.children.scalar[level, point], nodes + 1, point
        visited = if_equal(lane_numbers(stack.costs), point % WIDTH, 1e300, 0.0)
        stack.children[level, point // WIDTH] += visited
        if level + 1 < users:
            _step(stack, level, point)
            level += 1
            _expand(stack, level, metric)
        else:
            radius = metric
            for i in range(users):
                stack.best[i] = stack.path[i]
    return True


@helper
def _search_all(
    trees: Trees,
    moments: Floats,
    penalties: Floats,
    alphabets: UserAlphabets,
    max_nodes: int,
    symbols: Indices,
    certified: NDArray[np.bool_],
    stack: Stack,
) -> None:
    for vector in range(len(symbols)):
        _read_tree(trees, moments, penalties, alphabets, vector, stack)
        for level in range(len(stack.path)):
            user = user_at(trees, vector, level)
            stack.best[level] = number_of(alphabets, user, symbols[vector, user])
        certified[vector] = _improve(stack, max_nodes)
        for level in range(len(stack.path)):
            user = user_at(trees, vector, level)
            symbols[vector, user] = index_of(alphabets, user, stack.best[level])


@kernel
def _search(
    trees: Trees,
    moments: Floats,
    penalties: Floats,
    alphabets: UserAlphabets,
    max_nodes: int,
    symbols: Indices,
    certified: NDArray[np.bool_],
) -> bool:
    users, like = symbols.shape[1], trees.table
    by_point, by_level = (users, alphabets.points.shape[1]), (users + 1, groups_of(users))
    stack = Stack(
        points=complex_scratch(by_point, like),
        costs=scratch(by_point, like),
        children=scratch(by_point, like),
        groups=cleared(users, 0),
        slopes=complex_scratch(by_level, like),
        centres=complex_scratch(by_level, like),
        weights=cleared(users, 0.0),
        path=cleared(users, 0),
        best=cleared(users, 0),
    )
    _search_all(trees, moments, penalties, alphabets, max_nodes, symbols, certified, stack)
    return True


def improve(
    job: Job, vectors: Vectors, exact: UserAlphabets, max_nodes: int, symbols: Indices
) -> NDArray[np.bool_]:
    """Have ``job`` improve on ``symbols [V, K]`` in place. Return where they are then certified.

    Args:
        exact: the alphabets in double precision.
    """
    certified, moments = np.empty(job.count, np.bool_), vectors.uniform.moments

    def search(start: int, stop: int) -> bool:
        for some, chunk in vectors.picked(slice(start, stop)).chunks():
            # A prior's stand-ins would loosen the bounds, so priors enter as costs alone.
            trees, penalties = chunk.trees(moments, np.float64), chunk.stand_ins().penalties
            results = (each[start:stop][some] for each in (symbols, certified))
            _search(trees, moments, penalties, exact, max_nodes, *results)
        return True

    job.add(search, 100 * vectors.statistics.users**3)
    return certified
