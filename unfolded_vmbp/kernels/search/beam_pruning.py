"""Pruning a layer's list of children to the width of ``beam_vmbp``'s beam."""

import math

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.linalg.factorisation import Factors
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.search import look_ahead
from unfolded_vmbp.kernels.search.beam_state import CANDIDATES, CHILD, METRIC, RANK, Beams, Settings
from unfolded_vmbp.kernels.simd.grids import Grid
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    below,
    count_bits,
    greatest,
    if_less,
    maximum,
    minimum,
    zeros,
)
from unfolded_vmbp.kernels.simd.selection import cutoff, first_bits, ordered_least
from unfolded_vmbp.kernels.simd.shuffles import append
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet

_ALL = 2**WIDTH - 1


@helper
def pad_list(metrics: Grid, children: Grid, count: int) -> None:
    """Pad the list's last group with children of infinite cost."""
    append(metrics, count, zeros(metrics) + INFINITE_COST, _ALL)
    append(children, count, zeros(children), _ALL)


@helper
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
def _shorten(beams: Beams, v: int, keys: Grid, count: int, wanted: int) -> None:
    """Keep the ``wanted`` listed children with the least ``keys``."""
    metrics, children, kept = beams.listed_metric[v], beams.listed_child[v], 0
    low, high, ties = _bounds(keys, count, wanted, beams.steps[v, 0, 0])
    for i in range(groups_of(count)):
        key, metric, child = keys[i], metrics[i], children[i]
        chosen = below(key, low)
        tied = first_bits(below(high, key) ^ _ALL ^ chosen, ties)
        chosen, ties = chosen | tied, ties - count_bits(tied)
        append(metrics, kept, metric, chosen)
        append(children, kept, child, chosen)
        kept += count_bits(chosen)
    pad_list(metrics, children, kept)


@helper
def prune(
    beams: Beams,
    factors: Factors,
    v: int,
    level: int,
    settings: Settings,
    alphabet: Alphabet,
    noise: float,
    for_readout: bool,
) -> None:
    """Prune a list that is too long: by metric to the candidates, then by look-ahead rank."""
    metrics, children, count = (
        beams.listed_metric[v],
        beams.listed_child[v],
        beams.alive[v, level + 1],
    )
    looking = settings.look_ahead and level + 1 < factors.systems.gram.shape[1]
    wanted = settings.paths * (CANDIDATES if looking else 1)
    if count > wanted:
        _shorten(beams, v, metrics, count, wanted)
        count = wanted
    if looking:
        look_ahead.rank(beams, factors, v, level, count, settings.trend, alphabet, noise)
        record = beams.ranked[v, level]
        for i in range(groups_of(count)):
            rank = maximum(minimum(beams.rank[i], INFINITE_COST / 2), -INFINITE_COST)
            rank = beams.rank[i] = if_less(metrics[i], INFINITE_COST, rank, math.inf)
            if for_readout:
                record[CHILD, i], record[METRIC, i], record[RANK, i] = children[i], metrics[i], rank
        beams.ranked_count[v, level] = count
        _shorten(beams, v, beams.rank, count, settings.paths)
    beams.alive[v, level + 1] = settings.paths
