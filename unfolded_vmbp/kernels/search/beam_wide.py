"""A layer of ``beam_vmbp`` on any number of paths, each in a lane."""

import math

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.linalg.factorisation import Factors
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.search.beam_state import (
    Beams,
    centres_before,
    factor_part,
    parents_and_errors,
    path_groups,
)
from unfolded_vmbp.kernels.simd.grids import at
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    below,
    count_bits,
    dot,
    lane_numbers,
    minimum,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import append, pick
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet


@helper
def expand(beams: Beams, v: int, level: int, user: int, alphabet: Alphabet) -> None:
    """Write what each factor's entries add, the first with the metric, and each lane's best."""
    weight = beams.weight.scalar[v, level]
    (count, entries), best = alphabet.factors.shape, zeros(beams.rank) + INFINITE_COST
    for p in range(path_groups(beams, v, level)):
        start, total = beams.metric[v, level, p], zeros(best)
        for f in range(count):
            centre = factor_part(alphabet, centres_before(beams, v, level)[level, p], f)
            lowest, costs, steps = zeros(best) + math.inf, beams.cost[v, f], beams.steps[v, f]
            for i in range(entries):
                error = alphabet.factors[f, i] - centre
                step = steps[i, p] = (start + costs.scalar[i, user]) + weight * dot(error, error)
                lowest = minimum(step, lowest)
            start, total = zeros(best), total + lowest
        best = minimum(total, best)
    beams.best[v] = best


@helper
def list_children(beams: Beams, v: int, level: int, threshold: Lanes, alphabet: Alphabet) -> int:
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
def advance(beams: Beams, factors: Factors, v: int, level: int, order: int) -> None:
    """Make the listed children the paths, and move their undecided users' centres."""
    users, slopes = factors.systems.gram.shape[1], factors.slopes[factors.slot[v], level]
    old, new = centres_before(beams, v, level), centres_before(beams, v, level + 1)
    for p in range(path_groups(beams, v, level + 1)):
        child = beams.child[v, level + 1, p] = beams.listed_child[v, p]
        beams.metric[v, level + 1, p] = beams.listed_metric[v, p]
        parent, error = parents_and_errors(beams, v, level, child, order)
        for later in range(level + 1, users):
            new[later, p] = plus_product(pick(old[later], parent), error, slopes.scalar[later])
