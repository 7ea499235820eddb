"""Flooding sum-product decoding. Its twin is Sionna's ``LDPC5GDecoder``.

Inside, an LLR is log P(0)/P(1). Each node's lanes are followed by a copy of its first group, so a
cyclic shift is one unaligned load. A word that is done hands its lanes to the next one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.ldpc.graph import Graph
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.functions import decay, log
from unfolded_vmbp.kernels.simd.grids import Grid, grid, load, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    below,
    copysign,
    maximum,
    minimum,
    zeros,
)

LLR_CLIP = 20.0
"""The largest LLR that the decoder takes or that a bit tells a check, as in Sionna by default."""
_SUREST_CHECK = 2.0**24
"""The largest odds that a check tells a bit: an LLR of 16.6, where Sionna's φ saturates."""
_ROUNDING = 2.0**-22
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
    """The input and the results of W words. Here an LLR is log P(1)/P(0)."""

    llr: Floats  # [W, n]
    message: NDArray[np.bool_]  # [W, k]
    posterior: Floats  # [W, n]
    valid: NDArray[np.bool_]  # [W]


class _Workspace(NamedTuple):
    channel: Floats  # [columns, groups + 1, WIDTH], flat
    beliefs: Floats  # likewise
    to_bits: Floats  # [edges, groups + 1, WIDTH], flat, in the order of the checks' lanes
    begun: Floats  # [WIDTH]: 0 in a word's first iteration, when ``to_bits`` is another word's
    held: Indices  # [words]: which word is in these lanes, or -1
    age: Indices  # [words]: its iterations so far


@allocator
def _aligned(groups: int) -> Floats:
    memory = np.zeros((groups + 1) * WIDTH, np.float32)
    return memory[(-np.int64(memory.ctypes.data) % 64) // 4 :][: groups * WIDTH]


@helper
def _shifted(nodes: Floats, node: int, lane: int, groups: int) -> Lanes:
    """A node's lanes from ``lane`` on, which may be up to one turn too far."""
    length = groups * WIDTH
    return load(nodes, node * (length + WIDTH) + (lane - length if lane >= length else lane))


@routine
def _update_checks(graph: Graph, beliefs: Floats, to_bits: Floats, begun: Lanes, row: Grid) -> None:
    """Each check tells each bit the parity of the others.

    A bit's sign is wrong with the odds u = exp(-|LLR|). An even and an odd number of wrong signs
    have the weights (E, O), which a further bit turns into (E + u·O, O + u·E). The message is
    log E/O of the bits before and after. All terms are positive, so nothing cancels.
    """
    groups, starts, columns, shifts = graph.groups, graph.row_starts, graph.columns, graph.shifts
    messages, zero = grid(to_bits, (len(columns), groups + 1)), zeros(begun)
    for r in range(len(starts) - 1):
        first, last = np.uint64(starts[r]), np.uint64(starts[r + 1])
        for g in range(min(groups, (graph.checks + WIDTH - 1) // WIDTH - r * groups)):
            for edge in range(first, last):
                belief = _shifted(beliefs, columns[edge], g * WIDTH + shifts[edge], groups)
                llr = belief - begun * messages[edge, g]
                row[edge - first, _SIGN] = copysign(zero + 1.0, llr)
                row[edge - first, _ODDS] = decay(-minimum(absolute(llr), LLR_CLIP))
            sign, even, odd = zero + 1.0, zero + 1.0, zero
            for i in range(np.int64(last - first)):
                row[i, _EVEN], row[i, _ODD] = even, odd
                even, odd = even + row[i, _ODDS] * odd, odd + row[i, _ODDS] * even
                sign *= row[i, _SIGN]
            even, odd = zero + 1.0, zero
            for i in range(np.int64(last - first) - 1, -1, -1):
                agree = even * row[i, _EVEN] + odd * row[i, _ODD]
                differ = even * row[i, _ODD] + odd * row[i, _EVEN]
                even, odd = even + row[i, _ODDS] * odd, odd + row[i, _ODDS] * even
                row[i, _ODDS] = minimum(maximum(agree / differ - _ROUNDING, 1.0), _SUREST_CHECK)
            for edge in range(first, last):
                messages[edge, g] = log(row[edge - first, _ODDS]) * (
                    sign * row[edge - first, _SIGN]
                )
        for edge in range(first, last):
            messages[edge, groups] = messages[edge, 0]


@routine
def _update_bits(graph: Graph, channel: Floats, to_bits: Floats, beliefs: Floats) -> None:
    """A bit's belief is its channel's LLR plus all its checks' messages."""
    groups, starts = graph.groups, graph.column_starts
    shape = (len(starts) - 1, groups + 1)
    heard, sums = grid(channel, shape), grid(beliefs, shape)
    for column in range(shape[0]):
        for i in range(starts[column], starts[column + 1]):
            edge = graph.by_column[i]
            back = groups * WIDTH - graph.shifts[edge]
            so_far = heard[column] if i == starts[column] else sums[column]
            for g in range(groups):
                sums[column, g] = so_far[g] + _shifted(to_bits, edge, g * WIDTH + back, groups)
        sums[column, groups] = sums[column, 0]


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
                broken ^= _ALL_LANES ^ below(
                    0.0, _shifted(beliefs, graph.columns[edge], lane, groups)
                )
            broken &= (1 << present) - 1
            while broken:
                failing |= broken & asked
                broken >>= graph.words
    return failing


@routine
def _take(code: Code, llr: Floats, slot: int, channel: Floats, beliefs: Floats) -> bool:
    """Put a word's LLRs into the lanes ``slot``. Return False if one is NaN."""
    graph, numbers = code.graph, True
    for i in range(len(llr)):
        numbers &= llr[i] == llr[i]
        clipped = min(max(llr[i], np.float32(-LLR_CLIP)), np.float32(LLR_CLIP))
        channel[np.uint64(code.sent[i] + slot)] = -clipped
    for lane in code.fillers:
        channel[lane + slot] = LLR_CLIP
    length = graph.groups * WIDTH
    for first in range(0, len(channel), length + WIDTH):
        for lane in range(first + slot, first + WIDTH, graph.words):
            channel[lane + length] = channel[lane]
    for lane in range(slot, len(channel), graph.words):
        beliefs[np.uint64(lane)] = channel[np.uint64(lane)]
    return numbers


@routine
def _give(code: Code, beliefs: Floats, slot: int, words: Words, word: int) -> None:
    """Read a word's results from the lanes ``slot``. A tie is a 1, as in Sionna."""
    message, posterior = words.message[word], words.posterior[word]
    for i in range(len(message)):
        message[i] = beliefs[np.uint64(code.message[i] + slot)] <= 0
    for i in range(len(posterior)):
        posterior[i] = -beliefs[np.uint64(code.sent[i] + slot)]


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
        for slot in range(graph.words):
            if held[slot] < 0 and following < stop:
                if not _take(code, words.llr[following], slot, work.channel, work.beliefs):
                    return False
                held[slot], age[slot] = following, 0
                following += 1
            for lane in range(slot, WIDTH, graph.words):
                work.begun[lane] = age[slot] > 0
            age[slot] += 1
            if held[slot] >= 0 and (early_stop or age[slot] == iterations):
                asked |= 1 << slot
        _update_checks(graph, work.beliefs, work.to_bits, load(work.begun, 0), row)
        _update_bits(graph, work.channel, work.to_bits, work.beliefs)
        valid = asked ^ _failing(graph, work.beliefs, asked)
        for slot in range(graph.words):
            if held[slot] >= 0 and (valid >> slot & 1 or age[slot] == iterations):
                _give(code, work.beliefs, slot, words, held[slot])
                words.valid[held[slot]] = valid >> slot & 1
                held[slot] = -1
                finished += 1
    return True


@kernel
def _decode(
    start: int, stop: int, code: Code, words: Words, iterations: int, early_stop: bool
) -> bool:
    graph = code.graph
    columns, node = len(graph.column_starts) - 1, graph.groups + 1
    work = _Workspace(
        _aligned(columns * node),
        _aligned(columns * node),
        _aligned(len(graph.columns) * node),
        _aligned(1),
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
    words = Words(llr, message, np.empty_like(llr), np.empty(count, np.bool_))
    edges = len(graph.columns) * graph.groups * WIDTH // graph.words
    job = Job(count, threads)
    job.add(_decode, 20 * edges * iterations, code, words, iterations, early_stop)
    return words if job.run() else None
