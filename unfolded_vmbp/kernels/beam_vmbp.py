"""The compiled twin of ``beam_vmbp``'s layers; ``detectors/beam_layer.py`` has the equations.

The children within the margin are packed into a list. On most levels of most vectors they are no
more than the paths, and nothing has to be ranked.
"""

import math

from unfolded_vmbp.bitwise import CERTAIN
from unfolded_vmbp.kernels import look_ahead
from unfolded_vmbp.kernels.alphabet import Alphabet
from unfolded_vmbp.kernels.beam_readout import Room, read_out, room_for
from unfolded_vmbp.kernels.beam_state import (
    CANDIDATES,
    CHILD,
    METRIC,
    RANK,
    Beams,
    Settings,
    beams_for,
    centres_before,
    factor_part,
    parents_and_misses,
    path_groups,
    write_costs,
)
from unfolded_vmbp.kernels.factorisation import (
    Factors,
    Loading,
    adopt,
    factorise,
    factors_for,
    is_rough,
    order_users,
)
from unfolded_vmbp.kernels.grids import Floats, Grid, Indices, at
from unfolded_vmbp.kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    below,
    count_bits,
    dot,
    greatest,
    if_less,
    lane_numbers,
    least,
    lowest_bit,
    maximum,
    minimum,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.runtime import Job, groups_of, helper, kernel, routine, wide
from unfolded_vmbp.kernels.selection import cutoff, first_bits
from unfolded_vmbp.kernels.shuffles import append, pick
from unfolded_vmbp.kernels.soft import Output, Spare, spare_for
from unfolded_vmbp.kernels.statistics import Statistics

_ALL = 2**WIDTH - 1


@helper
def _expand(beams: Beams, v: int, level: int, user: int, alphabet: Alphabet) -> None:
    """Write what each factor's entries add, the first with the metric, and the least sum."""
    weight = beams.weight.scalar[v, level]
    (count, entries), best = alphabet.factors.shape, zeros(beams.rank) + CERTAIN
    for p in range(path_groups(beams, v, level)):
        start, total = beams.metric[v, level, p], zeros(best)
        for f in range(count):
            centre = factor_part(alphabet, centres_before(beams, v, level)[level, p], f)
            lowest, costs, steps = zeros(best) + math.inf, beams.cost[v, f], beams.steps[v, f]
            for i in range(entries):
                miss = alphabet.factors[f, i] - centre
                step = steps[i, p] = (start + costs.scalar[i, user]) + weight * dot(miss, miss)
                lowest = minimum(step, lowest)
            start, total = zeros(best), total + lowest
        best = minimum(total, best)
    beams.best[v] = least(best)


@helper
def _list(beams: Beams, v: int, level: int, threshold: Lanes, alphabet: Alphabet) -> int:
    """Pack the children below ``threshold`` into the list. Return their number."""
    (factors, entries), order, count = alphabet.factors.shape, len(alphabet.points), 0
    metrics, children = beams.listed_metric[v], beams.listed_child[v]
    for p in range(path_groups(beams, v, level)):
        first_child = (lane_numbers(metrics) + p * WIDTH) * order
        if factors == 1:
            for i in range(entries):
                chosen = below(beams.steps[v, 0, i, p], threshold)
                append(metrics, count, beams.steps[v, 0, i, p], chosen)
                append(children, count, first_child + at(beams.shares, i), chosen)
                count += count_bits(chosen)
            continue
        lowest = beams.steps[v, 1, 0, p]
        for j in range(1, entries):
            lowest = minimum(lowest, beams.steps[v, 1, j, p])
        for i in range(entries):
            row, child = beams.steps[v, 0, i, p], first_child + at(beams.shares, i)
            for j in range(entries if below(row + lowest, threshold) else 0):
                metric = row + beams.steps[v, 1, j, p]
                chosen = below(metric, threshold)
                append(metrics, count, metric, chosen)
                append(children, count, child + at(beams.shares, entries + j), chosen)
                count += count_bits(chosen)
    return count


@helper
def _close(metrics: Grid, children: Grid, count: int) -> None:
    """Fill the list's last group with children that are harmless and lose to any other."""
    append(metrics, count, zeros(metrics) + CERTAIN, _ALL)
    append(children, count, zeros(children), _ALL)


@helper
def _shorten(
    keys: Grid, metrics: Grid, children: Grid, count: int, wanted: int, low: float, high: float
) -> None:
    """Keep the ``wanted`` children with the least ``keys``, which lie from ``low`` to ``high``."""
    low, high, under = cutoff(keys, groups_of(count), count, wanted, low, high)
    kept, ties = 0, wanted - under
    for i in range(groups_of(count)):
        key, metric, child = keys[i], metrics[i], children[i]
        chosen = below(key, low)
        if ties:
            tied = first_bits(below(key, high) ^ chosen, ties)
            chosen, ties = chosen | tied, ties - count_bits(tied)
        append(metrics, kept, metric, chosen)
        append(children, kept, child, chosen)
        kept += count_bits(chosen)
    _close(metrics, children, kept)


@helper
def _prune(
    beams: Beams,
    factors: Factors,
    v: int,
    level: int,
    bounds: tuple[float, float],
    settings: Settings,
    alphabet: Alphabet,
    noise: float,
) -> None:
    """Cut a list that is longer than the paths: by metric to the candidates, then by rank."""
    metrics, children, count = (
        beams.listed_metric[v],
        beams.listed_child[v],
        beams.alive[v, level + 1],
    )
    looking = settings.look_ahead and level + 1 < factors.systems.gram.shape[1]
    wanted = settings.paths * (CANDIDATES if looking else 1)
    if count > wanted:
        _shorten(metrics, metrics, children, count, wanted, bounds[0], bounds[1])
        count = wanted
    if looking:
        look_ahead.rank(beams, factors, v, level, count, settings.trend, alphabet, noise)
        bottom = top = zeros(metrics) + bounds[0]
        for i in range(groups_of(count)):
            rank = maximum(minimum(beams.rank[i], CERTAIN / 2), -CERTAIN)
            top = maximum(top, if_less(metrics[i], CERTAIN, rank, top))
            rank = beams.rank[i] = if_less(metrics[i], CERTAIN, rank, math.inf)
            bottom, record = minimum(rank, bottom), beams.ranked[v, level]
            record[CHILD, i], record[METRIC, i], record[RANK, i] = children[i], metrics[i], rank
        beams.ranked_count[v, level] = count
        low, high = -greatest(-bottom), greatest(top)
        _shorten(
            beams.rank, metrics, children, count, settings.paths, low, high + 1e-5 * (abs(high) + 1)
        )
    beams.alive[v, level + 1] = settings.paths


@helper
def _advance(beams: Beams, factors: Factors, v: int, level: int, order: int) -> None:
    """Make the listed children the paths, and move their undecided users' centres."""
    users, slopes = factors.systems.gram.shape[1], factors.slopes[factors.slot[v], level]
    old, new = centres_before(beams, v, level), centres_before(beams, v, level + 1)
    for p in range(path_groups(beams, v, level + 1)):
        child = beams.child[v, level + 1, p] = beams.listed_child[v, p]
        beams.metric[v, level + 1, p] = beams.listed_metric[v, p]
        parent, miss = parents_and_misses(beams, v, level, child, order)
        for later in range(level + 1, users):
            new[later, p] = plus_product(pick(old[later], parent), miss, slopes.scalar[later])


@helper
def _threshold(beams: Beams, v: int, best: Lanes, growth: float, margin: float) -> Lanes:
    scale = maximum(beams.inflation[v], best * growth)
    return minimum(best + 1e-5 * absolute(best) + margin * scale, CERTAIN / 2)


@helper
def _follow(
    beams: Beams,
    factors: Factors,
    v: int,
    level: int,
    growth: float,
    margin: float,
    alphabet: Alphabet,
    noise: float,
) -> bool:
    """Take a lone path with no prior down a level, if only one child is within the margin.

    Here the lanes hold points and then users, so it costs a fraction of a full layer.
    """
    slot, order, children = factors.slot[v], len(alphabet.points), beams.listed_metric[v]
    centre, user = beams.lone.scalar[v, level], factors.sequence[slot, level]
    precision, best = factors.systems.load.scalar[slot, user] / noise, zeros(children) + math.inf
    for i in range(beams.points.shape[0]):
        miss, off = beams.points[i] - centre, beams.points[i] - alphabet.mean
        cost = precision * (alphabet.variance - dot(off, off)) + beams.metric.scalar[v, level, 0]
        children[i] = cost + beams.weight.scalar[v, level] * dot(miss, miss)
        best = minimum(children[i], best)
    best = least(best)
    threshold, found, point = _threshold(beams, v, best, growth, margin), 0, 0
    for i in range(beams.points.shape[0]):
        within = below(children[i], threshold) & ((1 << min(order, WIDTH)) - 1)
        found, point = (
            found + count_bits(within),
            i * WIDTH + lowest_bit(within) if within else point,
        )
    if found != 1:
        return False
    centres_before(beams, v, level)[level, 0], step = centre, alphabet.points[point] - centre
    for g in range(beams.lone.shape[1]):
        beams.lone[v, g] = plus_product(beams.lone[v, g], factors.slopes[slot, level, g], step)
    beams.metric[v, level + 1, 0] = if_less(lane_numbers(best), 1.0, best, CERTAIN)
    beams.child[v, level + 1, 0], beams.alive[v, level + 1] = point, 1
    return True


@routine
def _begin(
    beams: Beams,
    factors: Factors,
    count: int,
    margin: float,
    alphabet: Alphabet,
    noise: Floats,
    with_prior: bool,
) -> None:
    """Take each vector of a tile down to the level where its path first forks."""
    users = factors.systems.gram.shape[1]
    for v in range(count):
        write_costs(beams, factors, v, alphabet, noise[v], with_prior)
        for g in range(beams.lone.shape[1]):
            beams.lone[v, g] = pick(factors.centres[v], factors.users[factors.slot[v], g])
        beams.metric[v, 0, 0] = if_less(lane_numbers(beams.rank), 1.0, 0.0, CERTAIN)
        beams.alive[v, 0], beams.forks[v] = 1, 0
        for level in range(users):
            beams.ranked_count[v, level] = 0
    for level in range(0 if with_prior else users):
        growth, going = 0.5 / (level + 1), False
        for v in range(count):
            if beams.forks[v] == level and _follow(
                beams, factors, v, level, growth, margin, alphabet, noise[v]
            ):
                beams.forks[v], going = level + 1, True
        if not going:
            break
    for v in range(count):
        centres = centres_before(beams, v, beams.forks[v])
        for level in range(beams.forks[v], users):
            centres[level, 0] = beams.lone.scalar[v, level]


@routine
def _descend(
    beams: Beams,
    factors: Factors,
    count: int,
    settings: Settings,
    alphabet: Alphabet,
    noise: Floats,
    with_prior: bool,
) -> None:
    """Search a tile, each step for all its vectors before the next."""
    users, order = factors.systems.gram.shape[1], len(alphabet.points)
    _begin(beams, factors, count, settings.margin, alphabet, noise, with_prior)
    for level in range(users):
        for v in range(count):
            if level >= beams.forks[v]:
                _expand(beams, v, level, factors.sequence[factors.slot[v], level], alphabet)
        growth = 0.5 / (level + 1)
        for v in range(count):
            if level < beams.forks[v]:
                continue
            best = beams.best[v]
            threshold = _threshold(beams, v, best, growth, settings.margin)
            listed = _list(beams, v, level, threshold, alphabet)
            _close(beams.listed_metric[v], beams.listed_child[v], listed)
            beams.alive[v, level + 1] = max(listed, 1)  # none only where the metrics overflowed
            if listed > settings.paths:
                bounds = (float(greatest(best)), float(greatest(threshold)))
                _prune(beams, factors, v, level, bounds, settings, alphabet, noise[v])
        for v in range(count):
            if level >= beams.forks[v]:
                _advance(beams, factors, v, level, order)


@helper
def _trace_back(beams: Beams, v: int, sequence: Indices, bits: int, out: Indices) -> None:
    """Write the best leaf's points by user."""
    users, path, lowest = len(sequence), 0, zeros(beams.rank) + math.inf
    for p in range(path_groups(beams, v, users)):
        leaves = beams.metric[v, users, p]
        if below(leaves, lowest):
            lowest = minimum(least(leaves), lowest)
            path = p * WIDTH + lowest_bit(~below(lowest, leaves))
    for level in range(users - 1, -1, -1):
        child = int(beams.child.scalar[v, level + 1, path])
        out[sequence[level]], path = child & ((1 << bits) - 1), child >> bits


@helper
def _search_all(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    settings: Settings,
    out: Output,
    factors: Factors,
    exact: Factors,
    beams: Beams,
    room: Room | None,
    spare: Spare,
) -> None:
    size = beams.best.shape[0]
    for first in range(start, stop, size):
        count = min(size, stop - first)
        slot, new = factorise(factors, statistics, first, count, alphabet, prior, loading, spare)
        order_users(factors, slot, new)
        for v in range(count):
            if is_rough(factors, factors.slot[v]):
                order_users(
                    exact,
                    *factorise(exact, statistics, first + v, 1, alphabet, prior, loading, spare),
                )
                adopt(factors, v, exact)
        _descend(
            beams, factors, count, settings, alphabet, statistics.noise[first:], len(prior) > 0
        )
        for v in range(count):
            if len(out.symbols):
                sequence = factors.sequence[factors.slot[v]]
                _trace_back(beams, v, sequence, alphabet.bits, out.symbols[first + v])
            if room is not None:
                read_out(
                    beams,
                    factors,
                    v,
                    statistics,
                    first + v,
                    settings,
                    alphabet,
                    prior,
                    room,
                    spare,
                    out,
                )


@kernel
def _search(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    loading: Loading,
    settings: Settings,
    out: Output,
    many: int | None,
    hard: bool | None,
    soft: bool | None,
) -> bool:
    users, like = statistics.users, settings.network
    # As many vectors side by side as the first-level cache holds.
    size = min(stop - start, 4 if users * max(settings.paths, users) <= 2 * WIDTH * WIDTH else 1)
    factors = factors_for(size, users, alphabet, prior, like, many)
    exact = factors_for(1, users, alphabet, prior, statistics.noise, many)
    beams = beams_for(size, users, settings.paths, alphabet, like, many)
    spare = spare_for(alphabet, len(alphabet.points), like)
    given = (
        start,
        stop,
        statistics,
        alphabet,
        prior,
        loading,
        settings,
        out,
        factors,
        exact,
        beams,
    )
    # Numba drops a branch on an argument that is None, so decisions compile no soft output.
    if hard is not None:
        _search_all(*given, None, spare)
    if soft is not None:
        _search_all(
            *given, room_for(users, settings.paths, len(alphabet.points), like, many), spare
        )
    return True


def search(
    settings: Settings,
    loading: Loading,
    job: Job,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    out: Output,
) -> None:
    """Have ``job`` fill in ``out``."""
    users, order = statistics.users, len(alphabet.points)
    work = users * (12 * users * users + max(settings.paths, WIDTH) * (4 * users + 20 * order))
    wanted = (None, True) if len(out.logits) or len(out.llr) else (True, None)
    many = wide(max(users, settings.paths), prior)
    job.add(_search, work, statistics, alphabet, prior, loading, settings, out, many, *wanted)
