"""Flooding sum-product decoding. Its twin is Sionna's ``LDPC5GDecoder``.

Every belief and message is the odds P(0)/P(1), so the loops need no exp or log. Each node's lanes
are followed by a copy of its first group, so a cyclic shift is one unaligned load. A word that is
done hands its lanes to the next one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.ldpc.graph import Graph
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import Grid, grid, load, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    below,
    copysign,
    if_less,
    maximum,
    minimum,
    zeros,
)

LLR_CLIP = 20.0
"""The largest LLR that the decoder takes or that a bit tells a check, as in Sionna by default."""
_SUREST_BIT = math.exp(-LLR_CLIP)
"""The odds against that."""
_SUREST_CHECK = 2.0**-24
"""The odds against a check's surest message: an LLR of 16.6, where Sionna's φ saturates."""
_SUREST_BELIEF = 2.0**-100
"""It fits single precision, and is still beyond ``LLR_CLIP`` without any one check's message."""
_ROUNDING = 1 - 2.0**-22
"""Odds this close to 1 are 1, so that an erased bit leaves its checks exactly silent."""
_ALL_LANES = (1 << WIDTH) - 1
_SIGN, _ODDS, _EVEN, _ODD = range(4)


class Code(NamedTuple):
    """A graph, and the lanes of its bits, from ``Graph.lanes_of``."""

    graph: Graph
    sent: Indices  # [n], in the order of the LLRs
    message: Indices  # [k]
    fillers: Indices  # known to be zero


class Words(NamedTuple):
    """The input and the results of W words."""

    odds: Floats  # [W, n]
    message: NDArray[np.bool_]  # [W, k]
    posterior: Floats  # [W, n]: odds in the kernel, and log P(1)/P(0) from ``decode``
    valid: NDArray[np.bool_]  # [W]


class _Workspace(NamedTuple):
    channel: Floats  # [columns, groups + 1, WIDTH], flat
    beliefs: Floats  # likewise
    to_bits: Floats  # [edges, groups + 1, WIDTH], flat, in the order of the checks' lanes
    begun: Floats  # [WIDTH]: 0 in a word's first iteration, when ``to_bits`` is another word's
    one: Floats  # [WIDTH], in double precision
    held: Indices  # [words]: which word is in these lanes, or -1
    age: Indices  # [words]: its iterations so far


@allocator
def _even_odds(groups: int) -> Floats:
    """Sets of lanes full of ones, from the start of a cache line."""
    memory = np.ones((groups + 1) * WIDTH, np.float32)
    return memory[(-np.int64(memory.ctypes.data) % 64) // 4 :][: groups * WIDTH]


@helper
def _shifted(nodes: Floats, node: int, lane: int, groups: int) -> Lanes:
    """A node's lanes from ``lane`` on, which may be up to one turn too far."""
    length = groups * WIDTH
    return load(nodes, node * (length + WIDTH) + (lane - length if lane >= length else lane))


@routine
def _update_checks(graph: Graph, beliefs: Floats, to_bits: Floats, begun: Lanes, row: Grid) -> None:
    """Each check tells each bit the parity of the others.

    A bit's likelier value is wrong with the odds u ≤ 1. An even and an odd number of wrong bits
    have the weights (E, O), which a further bit turns into (E + u·O, O + u·E). The message is E/O
    of the bits before and after, or its inverse. All terms are positive, so nothing cancels.
    """
    groups, starts, columns, shifts = graph.groups, graph.row_starts, graph.columns, graph.shifts
    messages, zero = grid(to_bits, (len(columns), groups + 1)), zeros(begun)
    one, fresh = zero + 1.0, 1.0 - begun
    for r in range(len(starts) - 1):
        first, last = np.uint64(starts[r]), np.uint64(starts[r + 1])
        for g in range(min(groups, (graph.checks + WIDTH - 1) // WIDTH - r * groups)):
            parity, even, odd = one, one, zero
            for edge in range(first, last):
                belief = _shifted(beliefs, columns[edge], g * WIDTH + shifts[edge], groups)
                own = begun * messages[edge, g] + fresh
                sign = copysign(one, belief - own)
                u = maximum(minimum(belief, own) / maximum(belief, own), _SUREST_BIT)
                bit = row[edge - first]
                bit[_SIGN], bit[_ODDS], bit[_EVEN], bit[_ODD] = sign, u, even, odd
                parity, even, odd = parity * sign, even + u * odd, odd + u * even
            even, odd = one, zero
            for i in range(np.int64(last - first) - 1, -1, -1):
                bit = row[i]
                differ = even * bit[_ODD] + odd * bit[_EVEN]
                agree = maximum((even * bit[_EVEN] + odd * bit[_ODD]) * _ROUNDING, differ)
                differ, sign = maximum(differ, agree * _SUREST_CHECK), parity * bit[_SIGN]
                for_zero = if_less(sign, 0.0, differ, agree)
                messages[starts[r] + i, g] = for_zero / if_less(sign, 0.0, agree, differ)
                even, odd = even + bit[_ODDS] * odd, odd + bit[_ODDS] * even
        for edge in range(first, last):
            messages[edge, groups] = messages[edge, 0]


@routine
def _update_bits(
    graph: Graph, channel: Floats, to_bits: Floats, beliefs: Floats, one: Lanes
) -> None:
    """A bit's belief is its channel's odds times all its checks' messages.

    The product of up to 30 messages needs the range of ``one``, which is in double precision.
    """
    groups, starts = graph.groups, graph.column_starts
    shape = (len(starts) - 1, groups + 1)
    heard, products = grid(channel, shape), grid(beliefs, shape)
    for column in range(shape[0]):
        first, last = np.uint64(starts[column]), np.uint64(starts[column + 1])
        for g in range(groups):
            product = one * heard[column, g]
            for i in range(first, last):
                lane = (g + groups) * WIDTH - graph.column_shifts[i]
                product *= _shifted(to_bits, graph.by_column[i], lane, groups)
            products[column, g] = minimum(maximum(product, _SUREST_BELIEF), 1 / _SUREST_BELIEF)
        products[column, groups] = products[column, 0]


@routine
def _failing(graph: Graph, beliefs: Floats, asked: int) -> int:
    """Which of the words ``asked`` break a parity check. Both have a bit for each word."""
    groups, starts, failing = graph.groups, graph.row_starts, 0
    for r in range(len(starts) - 1):
        for g in range(groups):
            present = min(graph.checks - (r * groups + g) * WIDTH, WIDTH)
            if failing == asked or present <= 0:
                return failing
            broken = 0
            for edge in range(starts[r], starts[r + 1]):
                lane = g * WIDTH + graph.shifts[edge]
                belief = _shifted(beliefs, graph.columns[edge], lane, groups)
                broken ^= _ALL_LANES ^ below(1.0, belief)
            broken &= (1 << present) - 1
            while broken:
                failing |= broken & asked
                broken >>= graph.words
    return failing


@routine
def _take(code: Code, odds: Floats, offset: int, channel: Floats, beliefs: Floats) -> bool:
    """Put a word's odds into the lanes from ``offset`` on. Return False if one is NaN."""
    graph, numbers = code.graph, True
    for i in range(len(odds)):
        numbers &= odds[i] > 0
        channel[np.uint64(code.sent[i] + offset)] = odds[i]
    for lane in code.fillers:
        channel[lane + offset] = 1 / _SUREST_BIT
    length = graph.groups * WIDTH
    for first in range(0, len(channel), length + WIDTH):
        for lane in range(first + offset, first + WIDTH, graph.words):
            channel[lane + length] = channel[lane]
    for lane in range(offset, len(channel), graph.words):
        beliefs[np.uint64(lane)] = channel[np.uint64(lane)]
    return numbers


@routine
def _give(code: Code, beliefs: Floats, offset: int, words: Words, word: int) -> None:
    """Read a word's results from the lanes from ``offset`` on. A tie is a 1, as in Sionna."""
    message, posterior = words.message[word], words.posterior[word]
    for i in range(len(message)):
        message[i] = beliefs[np.uint64(code.message[i] + offset)] <= 1
    for i in range(len(posterior)):
        posterior[i] = beliefs[np.uint64(code.sent[i] + offset)]


@helper
def _decode_all(
    start: int,
    stop: int,
    code: Code,
    words: Words,
    iterations: int,
    early_stop: bool,
    work: _Workspace,
    row: Grid,
) -> bool:
    graph, held, age = code.graph, work.held, work.age
    following, finished = start, start
    while finished < stop:
        asked = 0
        for offset in range(graph.words):
            if held[offset] < 0 and following < stop:
                if not _take(code, words.odds[following], offset, work.channel, work.beliefs):
                    return False
                held[offset], age[offset] = following, 0
                following += 1
            for lane in range(offset, WIDTH, graph.words):
                work.begun[lane] = age[offset] > 0
            age[offset] += 1
            if held[offset] >= 0 and (early_stop or age[offset] == iterations):
                asked |= 1 << offset
        _update_checks(graph, work.beliefs, work.to_bits, load(work.begun, 0), row)
        _update_bits(graph, work.channel, work.to_bits, work.beliefs, load(work.one, 0))
        valid = asked ^ _failing(graph, work.beliefs, asked)
        for offset in range(graph.words):
            if held[offset] >= 0 and (valid >> offset & 1 or age[offset] == iterations):
                _give(code, work.beliefs, offset, words, held[offset])
                words.valid[held[offset]] = valid >> offset & 1
                held[offset] = -1
                finished += 1
    return True


@kernel
def _decode(
    start: int, stop: int, code: Code, words: Words, iterations: int, early_stop: bool
) -> bool:
    graph = code.graph
    columns, node = len(graph.column_starts) - 1, graph.groups + 1
    work = _Workspace(
        _even_odds(columns * node),
        _even_odds(columns * node),
        _even_odds(len(graph.columns) * node),
        _even_odds(1),
        np.ones(WIDTH),
        np.full(graph.words, -1),
        np.zeros(graph.words, np.int64),
    )
    row = scratch((columns, 4), work.channel)
    return _decode_all(start, stop, code, words, iterations, early_stop, work, row)


def decode(
    code: Code, llr: Floats, iterations: int, early_stop: bool, threads: int
) -> Words | None:
    """Decode ``llr [W, n]``, C-contiguous and in single precision. None if it holds a NaN."""
    count, graph = len(llr), code.graph
    message = np.empty((count, len(code.message)), np.bool_)
    odds = np.exp(-llr.clip(-LLR_CLIP, LLR_CLIP))
    words = Words(odds, message, np.empty_like(llr), np.empty(count, np.bool_))
    edges = len(graph.columns) * graph.groups * WIDTH // graph.words
    job = Job(count, threads)
    job.add(_decode, 20 * edges * iterations, code, words, iterations, early_stop)
    return words._replace(posterior=-np.log(words.posterior)) if job.run() else None
