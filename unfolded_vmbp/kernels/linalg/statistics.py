"""From y and H to all that a detector needs of them: G = HᴴH, z = Hᴴy and σ².

They are scaled to a mean column power of one, as a normalised ``Problem`` is. They are also a copy
of the input, so soft output can be computed from them long after the call.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job, KernelInput
from unfolded_vmbp.kernels.simd.grids import (
    Grid,
    at,
    complex_grid,
    empty,
    grid,
    load,
    prefetch,
    put,
    scratch,
    transpose,
)
from unfolded_vmbp.kernels.simd.groups import groups_or_none
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, absolute, below, evens, odds, pair, zeros

SILENT = 1e-20
"""Added to a column power before dividing by it, so that a silent user gives 0 and not 0/0."""
_PREFETCH_DISTANCE = 4
"""A small G has left the cache before it is unpacked, so it is fetched this many channels early."""


class Statistics(NamedTuple):
    """V vectors on B channels. Users beyond K are padded with zeros."""

    gram: Floats  # Re G + Im G, a grid [B, 16·groups (column), groups]: see ``unpack``
    matched: Floats  # z, a complex grid [V, groups]
    noise: Floats  # σ², [V], double precision
    block: Indices  # each vector's channel, [V]
    users: int

    def picked(self, vectors: Indices) -> "Statistics":
        """Some of the vectors, on the same channels."""
        return self._replace(
            matched=self.matched[vectors], noise=self.noise[vectors], block=self.block[vectors]
        )


@helper
def unpack(statistics: Statistics, block: int, square: Grid, out: Grid) -> None:
    """Write the columns of a channel's G to ``out [K, groups]``; ``square [16]`` is a buffer.

    Re G is symmetric and Im G antisymmetric, so their sum holds both, at half the products.
    """
    packed, users = grid(statistics.gram, statistics.gram.shape[:-1])[block], statistics.users
    size = packed.shape[0] * packed.shape[1] * WIDTH
    for i in range(0, size if out.shape[1] == 1 else 0, WIDTH):
        prefetch(statistics.gram, (block + _PREFETCH_DISTANCE) * size + i)
    for first in range(0, users, WIDTH):
        for g in range(out.shape[1]):
            transpose(packed, g * WIDTH, first // WIDTH, square, 0)
            for j in range(first, min(users, first + WIDTH)):
                own, mirrored = packed[j, g], square[j - first]
                out[j, g] = pair(own + mirrored, own - mirrored) * 0.5


@helper
def matched_of(statistics: Statistics, vector: int, g: int) -> Lanes:
    """A group of a vector's z."""
    return complex_grid(statistics.matched, statistics.matched.shape[:2])[vector, g]


@helper
def safe_gain(h: Floats, block: int) -> float:
    """A factor that takes a channel's entries to about one; NaN if they are not finite."""
    size, total = h.shape[1] * h.shape[2], 0.0
    for i in range(block * size, (block + 1) * size):
        total += abs(at(h, i))
    return 1.0 if total == 0 else size / total if 1e-30 < total / size < 1e30 else math.nan


@helper
def bounded_noise(noise_var: float, noise_floor: float) -> float:
    """A normalised σ², kept from ``noise_floor`` to its inverse."""
    return min(max(noise_var, noise_floor), 1 / noise_floor)


@helper
def _copy(h: Floats, block: int, gain: float, out: Floats) -> None:
    """Copy a channel to ``out [1, N, 32·groups]``, whose padding stays zero."""
    antennas, floats, row = h.shape[1], h.shape[2], out.shape[2]
    for n in range(antennas):
        for i in range(floats):
            put(out, n * row + i, at(h, (block * antennas + n) * floats + i) * h.dtype.type(gain))


@helper
def _term(h: Floats, entry: int, minus: Lanes, plus: Lanes, so_far: Lanes) -> Lanes:
    return so_far + at(h, entry) * minus + at(h, entry + 1) * plus


@helper
def _gram(h: Floats, block: int, users: int, upcoming: Floats, ahead: int, out: Grid) -> float:
    """Write Re G + Im G of a channel to ``out``, and return tr G.

    Meanwhile the next channel is prefetched: the elements of ``upcoming`` from ``ahead`` on.
    """
    antennas, row = h.shape[1], 2 * WIDTH * out.shape[1]
    first, end = block * antennas * row, ahead + antennas * upcoming.shape[2]
    for g in range(out.shape[1]):
        for j in range(0, users, 8):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(out)
            for i in range(first, first + antennas * row, row):
                prefetch(upcoming, min(ahead, end))
                ahead += WIDTH
                low, high = load(h, i + 2 * g * WIDTH), load(h, i + (2 * g + 1) * WIDTH)
                re, im = evens(low, high), odds(low, high)
                minus, plus = re - im, re + im
                s0 = _term(h, i + 2 * j, minus, plus, s0)
                s1 = _term(h, i + 2 * j + 2, minus, plus, s1)
                s2 = _term(h, i + 2 * j + 4, minus, plus, s2)
                s3 = _term(h, i + 2 * j + 6, minus, plus, s3)
                s4 = _term(h, i + 2 * j + 8, minus, plus, s4)
                s5 = _term(h, i + 2 * j + 10, minus, plus, s5)
                s6 = _term(h, i + 2 * j + 12, minus, plus, s6)
                s7 = _term(h, i + 2 * j + 14, minus, plus, s7)
            out[j, g], out[j + 1, g], out[j + 2, g], out[j + 3, g] = s0, s1, s2, s3
            out[j + 4, g], out[j + 5, g], out[j + 6, g], out[j + 7, g] = s4, s5, s6, s7
    trace = 0.0
    for k in range(users):
        trace += out.scalar[k, k]
    return trace


@helper
def _weighted(
    h: Floats, entry: int, y: Floats, sample: int, low: Lanes, high: Lanes
) -> tuple[Lanes, Lanes]:
    received = complex(at(y, sample), at(y, sample + 1))
    return low + load(h, entry) * received, high + load(h, entry + WIDTH) * received


@helper
def _matched(h: Floats, row: int, block: int, y: Floats, vector: int, g: int) -> Lanes:
    """A group of Hᴴy. The entries stay in pairs until the end."""
    antennas = h.shape[1]
    entry, sample = block * antennas * row + 2 * g * WIDTH, 2 * vector * antennas
    # Each half of the antennas has its own sums, or each addition would wait for the last.
    low = high = low_2 = high_2 = pair(zeros(h), 0.0)
    half = antennas // 2
    for n in range(half):
        low, high = _weighted(h, entry + n * row, y, sample + 2 * n, low, high)
        later = n + half
        low_2, high_2 = _weighted(h, entry + later * row, y, sample + 2 * later, low_2, high_2)
    if antennas % 2:
        low, high = _weighted(h, entry + 2 * half * row, y, sample + 4 * half, low, high)
    low, high = low + low_2, high + high_2
    return pair(
        evens(low.real, high.real) + odds(low.imag, high.imag),
        evens(low.imag, high.imag) - odds(low.real, high.real),
    )


@helper
def _measure_all(
    start: int, stop: int, inputs: KernelInput, out: Statistics, padded: Floats, sums: Grid
) -> bool:
    y, h, noise_var, users = inputs.y, inputs.h, inputs.noise_var, out.users
    length, groups, size = y.shape[1], sums.shape[1], h.shape[1] * h.shape[2]
    gram = grid(out.gram, out.gram.shape[:-1])
    matched = complex_grid(out.matched, out.matched.shape[:2])
    block, position = divmod(start, length)
    source, place, gain, scale = h, block, 1.0, 1.0
    for vector in range(start, stop):
        if position == 0 or vector == start:
            # Most channels are read where they are. Few need padding, and fewer rescaling.
            gain = trace = 1.0
            for rescaled in (False, True):
                source, place = h, block
                if rescaled or users % WIDTH:
                    _copy(h, block, gain, padded)
                    source, place = padded, 0
                trace = _gram(source, place, users, h, (block + 1) * size, sums)
                if rescaled or 1e-16 < trace < 1e16:
                    break
                gain = safe_gain(h, block)
            scale = users / trace if trace else 1.0
            for j in range(sums.shape[0]):
                for g in range(groups):
                    gram[block, j, g] = sums[j, g] * scale
        for i in range(0, y.shape[2], WIDTH):
            prefetch(y, (vector + 2) * y.shape[2] + i)
        for g in range(groups):
            z = matched[vector, g] = (
                _matched(source, 2 * WIDTH * groups, place, y, vector, g) * gain * scale
            )
            if below(absolute(z.real) + absolute(z.imag), math.inf) != 2**WIDTH - 1:
                return False
        noise = noise_var[block, position if noise_var.shape[1] > 1 else 0]
        out.noise[vector] = bounded_noise(noise * gain * gain * scale, inputs.noise_floor)
        out.block[vector] = block
        block, position = (block + 1, 0) if position + 1 == length else (block, position + 1)
    return True


@kernel
def _measure(
    start: int, stop: int, inputs: KernelInput, out: Statistics, group_count: int | None
) -> bool:
    groups, like = 1 if group_count is None else group_count, inputs.h.ravel()
    padded = np.zeros((1, inputs.h.shape[1], 2 * groups * WIDTH), like.dtype)
    return _measure_all(start, stop, inputs, out, padded, scratch((groups * WIDTH, groups), like))


def measure(job: Job, inputs: KernelInput) -> Statistics:
    """The statistics of ``inputs``, once ``job`` has run. It fails if they are not finite."""
    blocks, length, antennas, users = inputs.sizes
    groups, dtype = -(-users // WIDTH), inputs.h.dtype
    out = Statistics(
        empty((blocks, groups * WIDTH, groups), dtype),
        empty((job.count, groups, 2), dtype),
        np.empty(job.count),
        np.empty(job.count, np.int64),
        users,
    )
    job.add(
        _measure,
        2 * antennas * groups * WIDTH * (2 + users // length),
        inputs,
        out,
        groups_or_none(users, inputs.h),
    )
    return out
