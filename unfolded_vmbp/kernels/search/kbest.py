"""The compiled twin of ``kbest``; ``detectors/baselines/kbest.py`` has the method."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search.beam_state import Layer, layer_of
from unfolded_vmbp.kernels.search.chunks import Vectors
from unfolded_vmbp.kernels.search.trees import (
    CENTRE_IMAG,
    CENTRE_REAL,
    Trees,
    field_of,
    slopes_at,
    user_at,
)
from unfolded_vmbp.kernels.simd.functions import exp, log
from unfolded_vmbp.kernels.simd.grids import Grid, at, cleared, complex_scratch, put, scratch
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
from unfolded_vmbp.kernels.simd.rows import load_first, store_first
from unfolded_vmbp.kernels.simd.selection import cutoff, first_bits
from unfolded_vmbp.kernels.symbols import marginals as output
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BITS,
    FIRST_MARGINAL,
    RADIUS,
    UserAlphabets,
    index_of,
    penalty_of,
    points_of,
    shape_of,
    size_of,
)


class Paths(NamedTuple):
    """The surviving paths. Rows of paths are ``[path groups]``."""

    centres: Grid  # by level; before and after one, [2, P, groups]
    slopes: Grid  # of the level, [groups]
    own_centre: Grid  # of the level's user
    distance: Grid  # ‖y - Hx‖²/σ² so far, before and after a level, [2, path groups]
    penalty: Grid  # -log prior so far, likewise
    costs: Grid  # the level's stand-in cost and penalty of each point, [2, groups of M]
    children: Grid  # the metrics, [path groups·M]
    kept: Indices  # the survivors' places in ``children``, [P]
    backpointers: Indices  # each survivor's parent·M + point, [K, P]


class Listed(NamedTuple):
    """The workspace for the soft output."""

    numbers: Indices  # of each path's points, [P, K]
    scores: Grid  # each path's log-probability without a user's own prior, [K, path groups]
    terms: Grid  # [path groups]
    changed: Grid  # the best path's score with one symbol changed, [groups of M]
    peak: Grid  # likewise
    mass: Grid
    best: Grid  # the best path's points, [groups of users]


@helper
def _level_costs(
    layer: Layer, alphabets: UserAlphabets, penalties: Floats, vector: int, full: bool, out: Grid
) -> int:
    """Write a level's costs. Return the number of points to follow: all if the list is ``full``."""
    order, furthest = 1 << layer.bits, zeros(out)
    for g in range(groups_of(order)):
        off = layer.points[g] - complex(layer.mean_real, layer.mean_imag)
        out[0, g], out[1, g] = dot(off, off), 0.0
        furthest = maximum(out[0, g], furthest)
    reach, allowed = greatest(furthest), order
    for g in range(groups_of(order)):
        out[0, g] = layer.precision * (reach - out[0, g])
    for number in range(order if len(penalties) else 0):
        penalty = penalty_of(alphabets, penalties, vector, layer.user, number)
        followed = full or penalty < INFINITE_COST / 2
        out.scalar[1, number] = min(penalty, INFINITE_COST) if followed else math.inf
        allowed -= not followed
    return allowed


@helper
def _expand(layer: Layer, paths: Paths, side: int, count: int) -> float:
    """Write each child's metric, by group of parents and then by point. Return a bound on them."""
    order, top, costs = 1 << layer.bits, zeros(paths.children), paths.costs.scalar
    for p in range(groups_of(count)):
        metric, centre = paths.distance[side, p] + paths.penalty[side, p], paths.own_centre[p]
        missing = if_less(lane_numbers(top), count - p * WIDTH, 0.0, math.inf)
        for m in range(order):
            error, cost = layer.points.scalar[m] - centre, costs[0, m] + costs[1, m]
            child = maximum(minimum(metric + layer.weight * dot(error, error), INFINITE_COST), 0.0)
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
    for place in range(filled, wanted):  # only where the metrics have overflowed
        put(kept, place, 0)


@helper
def _descend(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    vector: int,
    full: bool,
    paths: Paths,
) -> int:
    """Search a vector's tree. Return the number of paths."""
    users, groups, costs = trees.users.shape[1], paths.slopes.shape[0], paths.costs.scalar
    for level in range(users):
        user = user_at(trees, vector, level)
        paths.centres.scalar[0, 0, level] = complex(
            field_of(trees, vector, CENTRE_REAL, user), field_of(trees, vector, CENTRE_IMAG, user)
        )
    paths.distance[0, 0], paths.penalty[0, 0], count = 0.0, 0.0, 1
    for level in range(users):
        layer = layer_of(trees, stand_ins, alphabets, vector, level)
        order, old, new = 1 << layer.bits, level % 2, 1 - level % 2
        for g in range(level // WIDTH, groups):
            first, left = slopes_at(trees, vector, level) + g * WIDTH, users - g * WIDTH
            real = load_first(trees.slopes, first, left)
            paths.slopes[g] = pair(real, load_first(trees.slopes, first + users, left))
        for p in range(count):
            paths.own_centre.scalar[p] = paths.centres.scalar[old, p, level]
        allowed = _level_costs(layer, alphabets, stand_ins.penalties, vector, full, paths.costs)
        bound = _expand(layer, paths, old, count)
        size, finite = groups_of(count) * order, count * allowed
        count = min(len(paths.kept), finite)
        _select(paths.children, size, finite, count, bound, paths.kept)
        for p in range(count):
            place = np.uint64(paths.kept[p])
            row, lane = np.int64(place // np.uint64(WIDTH)), np.int64(place % np.uint64(WIDTH))
            point, parent = row & (order - 1), (row >> layer.bits) * WIDTH + lane
            error = layer.points.scalar[point] - paths.own_centre.scalar[parent]
            for g in range(level // WIDTH, groups):
                moved = plus_product(paths.centres[old, parent, g], paths.slopes[g], error)
                paths.centres[new, p, g] = moved
            step = (
                layer.weight * (error.real * error.real + error.imag * error.imag) + costs[0, point]
            )
            paths.distance.scalar[new, p] = paths.distance.scalar[old, parent] + step
            paths.penalty.scalar[new, p] = paths.penalty.scalar[old, parent] + costs[1, point]
            put(paths.backpointers, level * len(paths.kept) + p, parent * order + point)
    return count


@helper
def _trace_back(
    trees: Trees, alphabets: UserAlphabets, vector: int, backpointers: Indices, p: int, out: Indices
) -> None:
    """Write the numbers of the points of path ``p`` to its row of ``out``, by user."""
    place = p
    for level in range(len(backpointers) - 1, -1, -1):
        user, step = user_at(trees, vector, level), backpointers[level, place]
        bits = size_of(alphabets, user, BITS)
        out[p, user], place = step & ((1 << bits) - 1), step >> bits


@helper
def _score_paths(
    alphabets: UserAlphabets,
    penalties: Floats,
    vector: int,
    count: int,
    distance: Grid,
    best: int,
    out: Listed,
) -> None:
    """Write, for each user, each path's log-probability without that user's prior."""
    users = out.numbers.shape[1]
    for k in range(users):
        out.best.scalar[k] = points_of(alphabets, k).scalar[out.numbers[best, k]]
        for p in range(groups_of(count)):
            out.scores[k, p] = distance.scalar[best] - distance[p]
    for p in range(count if len(penalties) else 0):
        before = after = 0.0
        for k in range(users):
            opposite = users - 1 - k
            out.scores.scalar[k, p] -= before
            out.scores.scalar[opposite, p] -= after
            before += penalty_of(alphabets, penalties, vector, k, out.numbers[p, k])
            after += penalty_of(alphabets, penalties, vector, opposite, out.numbers[p, opposite])


@helper
def _cleaned(statistics: Statistics, vector: int, k: int, best: Grid) -> complex:
    """A user's z, less what the best path's other users add to it."""
    users, gram = statistics.users, statistics.gram
    start, real = (
        statistics.block[vector] * users * users,
        at(statistics.matched, 2 * users * vector + k),
    )
    imag = at(statistics.matched, (2 * vector + 1) * users + k)
    for j in range(users):
        if j != k:
            own, mirrored, x = (
                at(gram, start + j * users + k),
                at(gram, start + k * users + j),
                best.scalar[j],
            )
            real -= 0.5 * ((own + mirrored) * x.real - (own - mirrored) * x.imag)
            imag -= 0.5 * ((own + mirrored) * x.imag + (own - mirrored) * x.real)
    return complex(real, imag)


@routine
def _marginalise(
    statistics: Statistics,
    alphabets: UserAlphabets,
    penalties: Floats,
    vector: int,
    k: int,
    count: int,
    best: int,
    listed: Listed,
    out: Floats,
) -> None:
    """Write a user's logits by number: the twin of ``_from_list``."""
    users, order, points = (
        statistics.users,
        1 << size_of(alphabets, k, BITS),
        points_of(alphabets, k),
    )
    numbers, scores, changed, peak, mass = (
        listed.numbers,
        listed.scores[k],
        listed.changed,
        listed.peak,
        listed.mass,
    )
    cleaned, x, zero = (
        _cleaned(statistics, vector, k, listed.best),
        listed.best.scalar[k],
        zeros(mass),
    )
    power = at(statistics.gram, (statistics.block[vector] * users + k) * users + k)
    power, inverse = (
        0.0 if shape_of(alphabets, k, RADIUS) > 0 else power,
        1 / statistics.noise[vector],
    )
    own = penalty_of(alphabets, penalties, vector, k, numbers[best, k])
    for number in range(order):
        peak.scalar[number] = penalty_of(alphabets, penalties, vector, k, number) - own
    for g in range(groups_of(order)):
        change = dot(points[g] - x, 2.0 * (zero + cleaned) - power * (points[g] + x)) * inverse
        changed[g] = peak[g] = scores.scalar[best] + minimum(change, peak[g])
        mass[g] = 0.0
    for p in range(count):
        peak.scalar[numbers[p, k]] = max(peak.scalar[numbers[p, k]], scores.scalar[p])
    for p in range(count):
        listed.terms.scalar[p] = peak.scalar[numbers[p, k]]
    for p in range(groups_of(count)):
        listed.terms[p] = exp(scores[p] - listed.terms[p])
    for p in range(count):
        mass.scalar[numbers[p, k]] += listed.terms.scalar[p]
    first = vector * out.shape[1] + size_of(alphabets, k, FIRST_MARGINAL)
    for g in range(groups_of(order)):
        value = peak[g] + log(maximum(mass[g], exp(changed[g] - peak[g])))
        store_first(out, first + g * WIDTH, order - g * WIDTH, value)


@helper
def _search_all(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    statistics: Statistics,
    full: bool,
    symbols: Indices,
    marginals: Floats,
    paths: Paths,
    listed: Listed,
) -> None:
    users, penalties = statistics.users, stand_ins.penalties
    distance, penalty = paths.distance[users % 2], paths.penalty[users % 2]
    for vector in range(len(trees.users)):
        count = _descend(trees, stand_ins, alphabets, vector, full, paths)
        best, least = 0, math.inf
        for p in range(count):
            if distance.scalar[p] + penalty.scalar[p] < least:
                best, least = p, distance.scalar[p] + penalty.scalar[p]
        for p in range(0 if len(marginals) else best, count if len(marginals) else best + 1):
            _trace_back(trees, alphabets, vector, paths.backpointers, p, listed.numbers)
        for k in range(users if len(symbols) else 0):
            symbols[vector, k] = index_of(alphabets, k, listed.numbers[best, k])
        if len(marginals):
            _score_paths(alphabets, penalties, vector, count, distance, best, listed)
            for k in range(users):
                _marginalise(
                    statistics, alphabets, penalties, vector, k, count, best, listed, marginals
                )


@kernel
def _search(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    statistics: Statistics,
    width: int,
    full: bool,
    symbols: Indices,
    marginals: Floats,
) -> bool:
    users, order, like = statistics.users, alphabets.indices.shape[1], trees.table
    groups, rows, points = groups_of(users), groups_of(width), groups_of(order)
    paths = Paths(
        centres=complex_scratch((2, width, groups), like),
        slopes=complex_scratch((groups,), like),
        own_centre=complex_scratch((rows,), like),
        distance=scratch((2, rows), like),
        penalty=scratch((2, rows), like),
        costs=scratch((2, points), like),
        children=scratch((rows * order,), like),
        kept=cleared(width, 0),
        backpointers=cleared((users, width), 0),
    )
    listed = Listed(
        numbers=cleared((width, users), 0),
        scores=scratch((users, rows), like),
        terms=scratch((rows,), like),
        changed=scratch((points,), like),
        peak=scratch((points,), like),
        mass=scratch((points,), like),
        best=complex_scratch((groups,), like),
    )
    _search_all(trees, stand_ins, alphabets, statistics, full, symbols, marginals, paths, listed)
    return True


def search(width: int, full: bool, job: Job, vectors: Vectors, out: Output) -> None:
    """Have ``job`` fill in ``out`` from a list of ``width`` paths, which if ``full`` are all."""
    users, alphabets, dtype = vectors.statistics.users, vectors.alphabets, vectors.prior.dtype
    soft = out.is_soft

    def run(start: int, stop: int) -> bool:
        for some, chunk in vectors.picked(slice(start, stop)).chunks():
            stand_ins, own = chunk.stand_ins(), out.part(slice(start, stop)).part(some)
            trees = chunk.trees(stand_ins.moments, dtype)
            marginals = np.empty((len(trees.users) * soft, alphabets.marginals), dtype)
            _search(
                trees, stand_ins, alphabets, chunk.statistics, width, full, own.symbols, marginals
            )
            if soft:
                output.write(marginals, stand_ins.penalties, alphabets, chunk.prior, own)
        return True

    job.add(
        run, users * (12 * users * users + width * (4 * users + 40 * alphabets.indices.shape[1]))
    )
