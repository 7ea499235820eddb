"""The settings and the state of ``beam_vmbp``'s kernel. Here the lanes hold paths, not users."""

from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.linalg.factorisation import Factors
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    dot,
    floor,
    greatest,
    maximum,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet

CANDIDATES = 3
"""The look-ahead ranks up to this many children for each path that survives."""

CHILD, METRIC, RANK = range(3)
HALF = WIDTH // 2


class Settings(NamedTuple):
    """The detector's arguments and weights."""

    paths: int
    margin: float
    look_ahead: bool
    way_back: bool
    weighing: bool
    trend: Floats  # the look-ahead's, [KNOTS, scalars]
    network: Floats  # ``Weighing.snapshot``


class Beams(NamedTuple):
    """The searches of a tile of vectors. A child is known by its number, parent·M + point."""

    points: Grid  # [groups of M]
    pairs: Grid  # two points, one in each half, [M/2], or [0] if the beam is never halved
    pair_costs: Grid  # their v - |x - μ|² with no prior, likewise
    shares: Floats  # ``Alphabet.shares``
    penalty: Grid  # of ``Costs``, by factor and entry, [vectors, F, m, groups of users]
    cost: Grid  # its sum with the stand-in's
    rarity: Grid  # -log prior of a user's likeliest point, [vectors, groups of users]
    weight: Grid  # 1/v of each level, [vectors, groups of levels]
    inflation: Grid  # the least scale of the margin, [vectors], in every lane
    single_path: Grid  # the centres while there is one path, [vectors, groups of levels]
    forks: Indices  # the first level with several paths, [vectors]
    halved: Indices  # 1 while the paths fit half the lanes, [vectors]
    halves: Grid  # their centres, [vectors, K (level), 1]
    children: Grid  # their children's metrics, [vectors, M/2]
    precision: Grid  # λ of each level's stand-in, like ``weight``
    best: Grid  # each lane's least child, [vectors]
    threshold: Grid  # for the level's children, [vectors], in every lane
    centres: Grid  # before and after a level, [vectors, 2, K (level), groups of paths]
    metric: Grid  # before each level, [vectors, K + 1, groups of paths]
    child: Grid  # which child each of those paths is, likewise
    alive: Indices  # and how many there are, [vectors, K + 1]
    steps: Grid  # what each factor's entries add, [vectors, 2, m, groups of paths]
    listed_metric: Grid  # the children within the margin, [vectors, groups]
    listed_child: Grid
    rank: Grid  # their metrics with the look-ahead, [groups]
    ranked: Grid  # the child, metric and rank of those ranked, [vectors, K (level), 3, groups]
    ranked_count: Indices  # [vectors, K]
    traced: Indices  # the best leaf's ancestor during the traceback, [vectors]


@allocator
def beams_for(
    size: int, users: int, paths: int, alphabet: Alphabet, like: Floats, group_count: int | None
) -> Beams:
    """In a kernel: allocate ``Beams`` for a tile of ``size`` vectors."""
    (factors, entries), order = alphabet.factors.shape, len(alphabet.points)
    groups, rows, points = (
        groups_of(users),
        groups_of(paths),
        complex_scratch((groups_of(order),), like),
    )
    for m in range(groups_of(order) * WIDTH):
        points.scalar[m] = alphabet.points[min(m, order - 1)]
    # A large square is faster by its two axes than point by point.
    halved = order // 2 if factors == 1 or order <= WIDTH else 0
    pairs, pair_costs = complex_scratch((halved,), like), scratch((halved,), like)
    for lane in range(halved * WIDTH):
        point = pairs.scalar[lane] = alphabet.points[lane // HALF]
        off = point - alphabet.mean
        pair_costs.scalar[lane] = alphabet.variance - (off.real**2 + off.imag**2)
    listed = (size, rows * order + 2)
    return Beams(
        points=points,
        pairs=pairs,
        pair_costs=pair_costs,
        shares=alphabet.shares.astype(like.dtype),
        penalty=scratch((size, factors, entries, groups), like, group_count),
        cost=scratch((size, factors, entries, groups), like, group_count),
        rarity=scratch((size, groups), like, group_count),
        weight=scratch((size, groups), like, group_count),
        inflation=scratch((size,), like),
        single_path=complex_scratch((size, groups), like, group_count),
        forks=np.zeros(size, np.int64),
        halved=np.zeros(size, np.int64),
        halves=scratch((size, users, 1), like, None),
        children=scratch((size, halved), like),
        precision=scratch((size, groups), like, group_count),
        best=scratch((size,), like),
        threshold=scratch((size,), like),
        centres=complex_scratch((size, 2, users, rows), like, group_count),
        metric=scratch((size, users + 1, rows), like, group_count),
        child=scratch((size, users + 1, rows), like, group_count),
        alive=np.zeros((size, users + 1), np.int64),
        steps=scratch((size, 2, entries, rows), like, group_count),
        listed_metric=scratch(listed, like),
        listed_child=scratch(listed, like),
        ranked=scratch((size, users, 3, CANDIDATES * rows), like),
        ranked_count=np.zeros((size, users), np.int64),
        traced=np.zeros(size, np.int64),
        rank=scratch((CANDIDATES * rows + 1,), like),
    )


@helper
def centres_before(beams: Beams, v: int, level: int) -> Grid:
    """The paths' centres before a level. Those of decided levels are kept for the soft output.

    One group of paths is updated in place. More alternate between two copies.
    """
    return beams.centres[v, level & 1 if beams.centres.shape[3] > 1 else 0]


@helper
def path_groups(beams: Beams, v: int, level: int) -> int:
    """The groups that hold paths before a level."""
    return groups_of(beams.alive[v, level]) if beams.metric.shape[2] > 1 else 1


@helper
def factor_part(alphabet: Alphabet, x: Lanes, f: int) -> Lanes:
    """The part of ``x`` that factor ``f`` accounts for: all of it, or its axis."""
    if alphabet.factors.shape[0] == 1:
        return x
    return pair(0.0, x.imag) if f else pair(x.real, 0.0)


@helper
def write_weights(beams: Beams, factors: Factors, v: int, noise: float) -> None:
    """The part of ``Costs.of`` that every layer needs."""
    slot, inflation = factors.slot[v], zeros(beams.rank)
    loads, inverse = factors.systems.load[slot], 1 / noise
    for g in range(beams.weight.shape[1]):
        inflation = maximum(inflation, loads[g] * inverse * factors.variance[slot, g])
        beams.weight[v, g] = 1.0 / (maximum(factors.own_variance[slot, g], 1e-20) * noise)
        beams.precision[v, g] = pick(loads, factors.users[slot, g]) * inverse
    beams.inflation[v] = greatest(inflation)


@helper
def write_costs(
    beams: Beams, factors: Factors, v: int, alphabet: Alphabet, noise: float, with_prior: bool
) -> None:
    """The rest of ``Costs.of``, for a wide beam and for the soft output."""
    slot, (count, entries) = factors.slot[v], alphabet.factors.shape
    for g in range(beams.rarity.shape[1]):
        precision, spread = factors.systems.load[slot, g] * (1 / noise), factors.variance[slot, g]
        rarity = zeros(spread)
        for f in range(count):
            mean = factor_part(alphabet, factors.mean[slot, g], f)
            for i in range(entries):
                error = alphabet.factors[f, i] - mean
                beams.cost[v, f, i, g] = precision * (spread * (1 / count) - dot(error, error))
            if with_prior:
                likeliest = factors.priors[v, g, f, 0]
                for i in range(1, entries):
                    likeliest = maximum(likeliest, factors.priors[v, g, f, i])
                for i in range(entries):
                    beams.penalty[v, f, i, g] = likeliest - factors.priors[v, g, f, i]
                    beams.cost[v, f, i, g] += beams.penalty[v, f, i, g]
                rarity -= likeliest
        beams.rarity[v, g] = rarity if with_prior else rarity + alphabet.bits * np.log(2)


@helper
def parents_and_errors(
    beams: Beams, v: int, level: int, child: Lanes, order: int
) -> tuple[Lanes, Lanes]:
    """Each child's parent, and x - c of the level's user."""
    parent = floor(child * (1 / order))
    return parent, pick(beams.points, child - parent * order) - pick(
        centres_before(beams, v, level)[level], parent
    )
