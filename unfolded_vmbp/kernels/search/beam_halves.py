"""A layer of ``beam_vmbp`` on up to eight paths with no prior: most layers of most vectors.

Eight paths fill half the lanes, so each path has a lane in both halves. The halves hold the
children of two points, or a centre's real and imaginary parts, and a layer takes half the steps.
Idle lanes are computed too, which costs less than a loop of unpredictable length. A beam that
grows beyond eight paths moves to ``beam_wide`` and stays there.
"""

import math

from unfolded_vmbp.kernels.linalg.factorisation import Factors
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.search.beam_state import HALF, Beams, centres_before
from unfolded_vmbp.kernels.simd.lanes import (
    Lanes,
    below,
    count_bits,
    dot,
    floor,
    if_less,
    lane_numbers,
    lower,
    minimum,
    pair,
    upper,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import append, pick


@helper
def joined(low: Lanes, high: Lanes, like: Lanes) -> Lanes:
    """The lower half of ``low`` and the upper half of ``high``."""
    return if_less(lane_numbers(like), HALF, low, high)


@helper
def widen(beams: Beams, v: int, level: int, stop: int) -> None:
    """Write the centres of the levels from ``level`` to ``stop`` as a wide beam holds them."""
    centres = centres_before(beams, v, level)
    for later in range(level, stop):
        both = beams.halves[v, later, 0]
        centres[later, 0] = pair(lower(both), upper(both))


@helper
def expand(beams: Beams, v: int, level: int) -> None:
    """Write every child's metric, and each lane's least."""
    both, metric = beams.halves[v, level, 0], lower(beams.metric[v, level, 0])
    centre = pair(lower(both), upper(both))
    weight, precision = beams.weight.scalar[v, level], beams.precision.scalar[v, level]
    best = zeros(both) + math.inf
    for i in range(beams.pairs.shape[0]):
        error = beams.pairs[i] - centre
        child = (metric + precision * beams.pair_costs[i]) + weight * dot(error, error)
        beams.children[v, i], best = child, minimum(child, best)
    beams.best[v] = best


@helper
def list_children(beams: Beams, v: int, threshold: Lanes, order: int) -> int:
    """Pack the children below ``threshold`` into the list. Return their number."""
    metrics, children, count = beams.listed_metric[v], beams.listed_child[v], 0
    child = lower(lane_numbers(threshold)) * order + joined(0.0, 1.0, threshold)
    for i in range(beams.pairs.shape[0]):
        metric = beams.children[v, i]
        chosen = below(metric, threshold)
        append(metrics, count, metric, chosen)
        append(children, count, child, chosen)
        count, child = count + count_bits(chosen), child + 2.0
    return count


@helper
def advance(beams: Beams, factors: Factors, v: int, level: int, order: int) -> None:
    """Make the listed children the paths, and move their undecided users' centres."""
    centres, slopes = beams.halves[v], factors.slopes[factors.slot[v], level]
    child = beams.child[v, level + 1, 0] = beams.listed_child[v, 0]
    beams.metric[v, level + 1, 0] = beams.listed_metric[v, 0]
    parent = floor(lower(child) * (1 / order))
    point = pick(beams.points, lower(child) - parent * order)
    parent += joined(0.0, HALF, child)
    by_real = joined(point.real, point.imag, child) - pick(centres[level], parent)
    by_imag = joined(-upper(by_real), lower(by_real), child)
    for later in range(level + 1, centres.shape[0]):
        slope = slopes.scalar[later]
        centres[later, 0] = (
            pick(centres[later], parent) + by_real * slope.real + by_imag * slope.imag
        )
