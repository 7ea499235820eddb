"""The compiled twin of ``beam_vmbp``; ``detectors/search/beam_layer.py`` has the equations.

A child is a path extended by one point. The children within the margin of the best are packed into
a list. On most levels they are no more than the beam's width, and nothing has to be ranked. A layer
has three forms, for ever more paths: ``_extend_single_path``, ``beam_halves`` and ``beam_wide``.
"""

import math

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.linalg.factorisation import (
    Factors,
    Loading,
    copy_tree,
    factorise,
    factors_for,
    is_ill_conditioned,
    order_users,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search import beam_halves, beam_pruning, beam_wide
from unfolded_vmbp.kernels.search.beam_readout import ReadoutWorkspace, read_out, readout_workspace
from unfolded_vmbp.kernels.search.beam_state import (
    HALF,
    Beams,
    Settings,
    beams_for,
    centres_before,
    path_groups,
    write_costs,
    write_weights,
)
from unfolded_vmbp.kernels.simd.grids import at, keep_small, put
from unfolded_vmbp.kernels.simd.groups import groups_or_none
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    below,
    count_bits,
    dot,
    if_less,
    lane_numbers,
    least,
    lowest_bit,
    maximum,
    minimum,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet
from unfolded_vmbp.kernels.symbols.soft import DemapWorkspace, Output, demap_workspace

_BEST_LEAF = 1e-3
"""The margin on the last level when only the decision is wanted."""


@helper
def _threshold(beams: Beams, v: int, best: Lanes, growth: float, margin: float) -> Lanes:
    scale = maximum(beams.inflation[v], best * growth)
    return minimum(best + 1e-5 * absolute(best) + margin * scale, INFINITE_COST / 2)


@helper
def _extend_single_path(
    beams: Beams,
    factors: Factors,
    v: int,
    level: int,
    growth: float,
    margin: float,
    alphabet: Alphabet,
) -> bool:
    """Take a lone path with no prior down a level, if only one child is within the margin.

    Here the lanes hold points and then users, so it costs a fraction of a full layer.
    """
    slot, order, children = factors.slot[v], len(alphabet.points), beams.listed_metric[v]
    centre = beams.single_path.scalar[v, level]
    precision, best = beams.precision.scalar[v, level], zeros(children) + math.inf
    for i in range(beams.points.shape[0]):
        error, off = beams.points[i] - centre, beams.points[i] - alphabet.mean
        cost = precision * (alphabet.variance - dot(off, off)) + beams.metric.scalar[v, level, 0]
        children[i] = cost + beams.weight.scalar[v, level] * dot(error, error)
        best = minimum(children[i], best)
    best = least(best)
    threshold, survivors, point = _threshold(beams, v, best, growth, margin), 0, 0
    for i in range(beams.points.shape[0]):
        within = below(children[i], threshold) & ((1 << min(order, WIDTH)) - 1)
        survivors, point = (
            survivors + count_bits(within),
            i * WIDTH + lowest_bit(within) if within else point,
        )
    if survivors != 1:
        return False
    centres_before(beams, v, level)[level, 0], step = centre, alphabet.points[point] - centre
    for g in range(beams.single_path.shape[1]):
        beams.single_path[v, g] = plus_product(
            beams.single_path[v, g], factors.slopes[slot, level, g], step
        )
    beams.metric[v, level + 1, 0] = if_less(lane_numbers(best), 1.0, best, INFINITE_COST)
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
    for_readout: bool,
) -> None:
    """Take each vector of a tile down to the level where its path first forks."""
    users = factors.systems.gram.shape[1]
    for v in range(count):
        beams.halved[v] = beams.pairs.shape[0] > 0 and not with_prior
        write_weights(beams, factors, v, noise[v])
        if for_readout or not beams.halved[v]:
            write_costs(beams, factors, v, alphabet, noise[v], with_prior)
        for g in range(beams.single_path.shape[1]):
            beams.single_path[v, g] = pick(factors.centres[v], factors.users[factors.slot[v], g])
        beams.metric[v, 0, 0] = if_less(lane_numbers(beams.rank), 1.0, 0.0, INFINITE_COST)
        beams.alive[v, 0], beams.forks[v] = 1, 0
        for level in range(users if for_readout else 0):
            beams.ranked_count[v, level] = 0
    # With few points, a halved layer is as quick.
    for level in range(0 if with_prior or len(alphabet.points) <= HALF else users):
        growth, going = 0.5 / (level + 1), False
        for v in range(count):
            if beams.forks[v] == level and _extend_single_path(
                beams, factors, v, level, growth, margin, alphabet
            ):
                beams.forks[v], going = level + 1, True
        if not going:
            break
    for v in range(count):
        centres = centres_before(beams, v, beams.forks[v])
        for level in range(beams.forks[v], users):
            centre = beams.single_path.scalar[v, level]
            if beams.halved[v]:
                beams.halves[v, level, 0] = beam_halves.joined(
                    centre.real, centre.imag, beams.best[v]
                )
            else:
                centres[level, 0] = centre


@routine
def _descend(
    beams: Beams,
    factors: Factors,
    count: int,
    settings: Settings,
    alphabet: Alphabet,
    noise: Floats,
    with_prior: bool,
    for_readout: bool,
) -> None:
    """Search a tile, each step for all its vectors before the next."""
    users, order = factors.systems.gram.shape[1], len(alphabet.points)
    _begin(beams, factors, count, settings.margin, alphabet, noise, with_prior, for_readout)
    for level in range(users):
        for v in range(count):
            if level < beams.forks[v]:
                continue
            if beams.halved[v]:
                beam_halves.expand(beams, v, level)
                if for_readout:
                    beam_halves.widen(beams, v, level, level + 1)
            else:
                beam_wide.expand(
                    beams, v, level, factors.sequence[factors.slot[v], level], alphabet
                )
        growth = 0.5 / (level + 1)
        margin = settings.margin if for_readout or level + 1 < users else _BEST_LEAF
        for v in range(count):
            beams.threshold[v] = _threshold(beams, v, least(beams.best[v]), growth, margin)
        for v in range(count):
            if level < beams.forks[v]:
                continue
            threshold = beams.threshold[v]
            if beams.halved[v]:
                listed = beam_halves.list_children(beams, v, threshold, order)
                if listed > min(HALF, settings.paths):
                    beam_halves.widen(beams, v, level, users)
                    write_costs(beams, factors, v, alphabet, noise[v], False)
                    beams.halved[v] = 0
            else:
                listed = beam_wide.list_children(beams, v, level, threshold, alphabet)
            beam_pruning.pad_list(beams.listed_metric[v], beams.listed_child[v], listed)
            beams.alive[v, level + 1] = max(listed, 1)  # none only where the metrics overflowed
            if listed > settings.paths:
                beam_pruning.prune(
                    beams, factors, v, level, settings, alphabet, noise[v], for_readout
                )
        for v in range(count):
            if level < beams.forks[v]:
                continue
            if beams.halved[v]:
                beam_halves.advance(beams, factors, v, level, order)
            else:
                beam_wide.advance(beams, factors, v, level, order)


@helper
def _trace_back(beams: Beams, factors: Factors, count: int, bits: int, out: Indices) -> None:
    """Write the points of each best leaf by user, ``out [vectors, K]``."""
    users = out.shape[1]
    for v in range(count):
        beams.traced[v], lowest = 0, zeros(beams.rank) + math.inf
        for p in range(path_groups(beams, v, users)):
            leaves = beams.metric[v, users, p]
            if below(leaves, lowest):
                lowest = minimum(least(leaves), lowest)
                beams.traced[v] = p * WIDTH + lowest_bit(~below(lowest, leaves))
    for level in range(users - 1, -1, -1):
        for v in range(count):
            child = int(beams.child.scalar[v, level + 1, beams.traced[v]])
            user = at(factors.sequence, factors.slot[v] * users + level)
            put(out, v * users + user, child & ((1 << bits) - 1))
            beams.traced[v] = child >> bits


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
    readout: ReadoutWorkspace | None,
    workspace: DemapWorkspace,
) -> None:
    size = beams.best.shape[0]
    for first in range(start, stop, size):
        count = min(size, stop - first)
        slot, new = factorise(
            factors, statistics, first, count, alphabet, prior, loading, workspace
        )
        order_users(factors, slot, new)
        for v in range(count):
            if is_ill_conditioned(factors, factors.slot[v]):
                order_users(
                    exact,
                    *factorise(
                        exact, statistics, first + v, 1, alphabet, prior, loading, workspace
                    ),
                )
                copy_tree(factors, v, exact)
        noise, with_prior = statistics.noise[first:], len(prior) > 0
        _descend(beams, factors, count, settings, alphabet, noise, with_prior, readout is not None)
        if len(out.symbols):
            _trace_back(beams, factors, count, alphabet.bits, out.symbols[first:])
        for v in range(count):
            if readout is not None:
                read_out(
                    beams,
                    factors,
                    v,
                    statistics,
                    first + v,
                    settings,
                    alphabet,
                    prior,
                    readout,
                    workspace,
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
    group_count: int | None,
    hard: bool | None,
    soft: bool | None,
) -> bool:
    keep_small()
    users, like = statistics.users, settings.network
    # As many vectors side by side as the first-level cache holds.
    size = min(stop - start, 4 if users * max(settings.paths, users) <= 2 * WIDTH * WIDTH else 1)
    factors = factors_for(size, users, alphabet, prior, like, group_count)
    exact = factors_for(1, users, alphabet, prior, statistics.noise, group_count)
    beams = beams_for(size, users, settings.paths, alphabet, like, group_count)
    workspace = demap_workspace(alphabet, len(alphabet.points), like)
    arguments = (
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
        _search_all(*arguments, None, workspace)
    if soft is not None:
        _search_all(
            *arguments,
            readout_workspace(users, settings.paths, len(alphabet.points), like, group_count),
            workspace,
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
    group_count = groups_or_none(max(users, settings.paths), prior)
    job.add(
        _search, work, statistics, alphabet, prior, loading, settings, out, group_count, *wanted
    )
