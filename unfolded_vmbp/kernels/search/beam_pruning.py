"""Pruning a layer's list of children to the width of ``beam_vmbp``'s beam."""

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.search.beam_layer import pad_list
from unfolded_vmbp.kernels.search.beam_state import CHILD, METRIC, SHIFT
from unfolded_vmbp.kernels.simd.functions import decay, log
from unfolded_vmbp.kernels.simd.grids import Grid
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    below,
    count_bits,
    greatest,
    if_less,
    least,
    maximum,
    minimum,
    total,
    zeros,
)
from unfolded_vmbp.kernels.simd.selection import cutoff, first_bits, ordered_least
from unfolded_vmbp.kernels.simd.shuffles import append


@routine
def _bounds(keys: Grid, count: int, wanted: int, buffer: Grid) -> tuple[Lanes, Lanes, int]:
    """Two bounds that select the ``wanted`` least keys, and the number of ties.

    All keys below the first bound are selected, and that number of those up to the second.
    """
    groups, zero = groups_of(count), zeros(keys)
    if wanted <= WIDTH:
        buffer[0] = ordered_least(keys, groups)
        last = zero + buffer.scalar[wanted - 1]
        return last, last, wanted - count_bits(below(buffer[0], last))
    bottom = top = zero + keys.scalar[0]
    for i in range(groups):
        bottom = minimum(bottom, keys[i])
        top = maximum(top, if_less(keys[i], INFINITE_COST, keys[i], top))
    low, high = -greatest(-bottom), greatest(top)
    low, high, under = cutoff(keys, groups, count, wanted, low, high + 1e-5 * (abs(high) + 1))
    return zero + low, zero + high, wanted - under


@helper
def _log_total(metrics: Grid, count: int) -> Lanes:
    """log Σ exp(-metric) over a list, in every lane."""
    lowest, mass = metrics[0], zeros(metrics)
    for i in range(1, groups_of(count)):
        lowest = minimum(metrics[i], lowest)
    lowest = least(lowest)
    for i in range(groups_of(count)):
        mass += decay(lowest - metrics[i])
    return log(zeros(mass) + total(mass)) - lowest


@helper
def _chosen(key: Lanes, low: Lanes, high: Lanes, ties: int) -> tuple[int, int]:
    """The lanes that ``_bounds`` selects, and the ties that are then left."""
    chosen = below(key, low)
    tied = first_bits(below(high, key) ^ EVERY_LANE ^ chosen, ties)
    return chosen | tied, ties - count_bits(tied)


@routine
def shorten(listed: Grid, keys: Grid, count: int, wanted: int, buffer: Grid) -> None:
    """Keep the ``wanted`` of ``count`` listed children that have the least ``keys``."""
    metrics, children, kept = listed[METRIC], listed[CHILD], 0
    low, high, ties = _bounds(keys, count, wanted, buffer)
    for i in range(groups_of(count)):
        metric, child = metrics[i], children[i]
        chosen, ties = _chosen(keys[i], low, high, ties)
        append(metrics, kept, metric, chosen)
        append(children, kept, child, chosen)
        kept += count_bits(chosen)
    pad_list(listed, kept)


@routine
def keep_ranked(
    listed: Grid, ranks: Grid, count: int, wanted: int, buffer: Grid, out: Grid
) -> None:
    """``shorten`` by rank. The others go to ``out``, with the shifts of ``_reweighed``."""
    metrics, children, kept, others = listed[METRIC], listed[CHILD], 0, 0
    low, high, ties = _bounds(ranks, count, wanted, buffer)
    offset = _log_total(metrics, count) - _log_total(ranks, count)
    for i in range(groups_of(count)):
        metric, child = metrics[i], children[i]
        chosen, ties = _chosen(ranks[i], low, high, ties)
        rest = below(metric, INFINITE_COST) & ~chosen
        append(metrics, kept, metric, chosen)
        append(children, kept, child, chosen)
        append(out[CHILD], others, child, rest)
        append(out[METRIC], others, metric, rest)
        append(out[SHIFT], others, (metric - ranks[i]) + offset, rest)
        kept, others = kept + count_bits(chosen), others + count_bits(rest)
    pad_list(listed, kept)
    pad_list(out, others)
