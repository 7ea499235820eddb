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
    aligned,
    at,
    cleared,
    complex_scratch,
    load,
    part,
    prefetch,
    put,
    scratch,
)
from unfolded_vmbp.kernels.simd.groups import groups_or_none
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    absolute,
    below,
    evens,
    odds,
    pair,
    total,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, load_some, store_first
from unfolded_vmbp.kernels.simd.strips import transpose
from unfolded_vmbp.kernels.simd.sums import new_sums, plus_multiples, store_sums

SILENT = 1e-20
"""Added to a column power before dividing by it, so that a silent user gives 0 and not 0/0."""
MAX_GROWTH = 1e3
"""Single precision is trusted with an inverse P while every P_kk·(G_kk + load_k) is below this."""
UNREFINED_RANGE = 1e4
"""The errors of such a P stay below the noise while ‖y‖²/σ² is below this. Beyond it they would
pass for noise, and a strong user's would move the weak ones' centres."""
_PREFETCH_DISTANCE = 4
"""A small G has left the cache before it is unpacked, so it is fetched this many channels early."""


class Statistics(NamedTuple):
    """V vectors on B channels."""

    gram: Floats  # Re G + Im G, column after column, [B, K·K]: see ``unpack``
    matched: Floats  # Re z and then Im z, [V, 2K]
    energy: Floats  # ‖y‖², [V]
    noise: Floats  # σ², [V], double precision
    block: Indices  # each vector's channel, [V]
    antennas: int
    users: int

    @classmethod
    def empty(cls, inputs: KernelInput) -> "Statistics":
        """Room for the statistics of ``inputs``."""
        blocks, length, antennas, users = inputs.sizes
        count, dtype = blocks * length, inputs.h.dtype
        return cls(
            aligned((blocks, users * users), dtype),
            aligned((count, 2 * users), dtype),
            np.empty(count, dtype),
            np.empty(count),
            np.empty(count, np.int64),
            antennas,
            users,
        )

    def picked(self, vectors: Indices | slice) -> "Statistics":
        """Some of the vectors, on the same channels."""
        own = (self.matched[vectors], self.energy[vectors], self.noise[vectors])
        return Statistics(self.gram, *own, self.block[vectors], self.antennas, self.users)


@helper
def unpack(statistics: Statistics, block: int, square: Grid, out: Grid) -> None:
    """Write the columns of a channel's G to ``out [K, groups]``; ``square [16]`` is a buffer.

    Re G is symmetric and Im G antisymmetric, so their sum holds both, at half the products.
    """
    packed, users = statistics.gram, statistics.users
    start = block * users * users
    for i in range(0, users * users if out.shape[1] == 1 else 0, WIDTH):
        prefetch(packed, start + _PREFETCH_DISTANCE * users * users + i)
    for first in range(0, users, WIDTH):
        for g in range(out.shape[1]):
            left = users - g * WIDTH
            for i in range(WIDTH):
                place = start + (g * WIDTH + i) * users + first
                square[i] = load_some(packed, place) if i < left else zeros(packed)
            transpose(square, square)
            for j in range(first, min(users, first + WIDTH)):
                own = load_first(packed, start + j * users + g * WIDTH, left)
                out[j, g] = pair(own + square[j - first], own - square[j - first]) * 0.5


@helper
def matched_of(statistics: Statistics, vector: int, g: int) -> Lanes:
    """A group of a vector's z, with zeros beyond the K users."""
    matched, users = statistics.matched, statistics.users
    start, left = 2 * users * vector + g * WIDTH, users - g * WIDTH
    return pair(load_first(matched, start, left), load_first(matched, start + users, left))


@helper
def safe_gain(h: Floats, block: int) -> float:
    """A factor that takes a channel's entries to about one; NaN if they are not finite."""
    size, total = h.shape[1] * h.shape[2], 0.0
    for i in range(block * size, (block + 1) * size):
        total += abs(at(h, i))
    return 1.0 if total == 0 else size / total if 1e-30 < total / size < 1e30 else math.nan


@helper
def noise_at(noise_var: Floats, block: int, position: int) -> float:
    """A vector's entry of ``KernelInput.noise_var``."""
    blocks, length = noise_var.shape
    return at(noise_var, min(block, blocks - 1) * length + min(position, length - 1))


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
def _gram(
    h: Floats, block: int, users: int, upcoming: Floats, ahead: int, turned: Grid, out: Grid
) -> float:
    """Write Re G + Im G of a channel to ``out [groups, K]``, and return tr G.

    Meanwhile the next channel is prefetched: the elements of ``upcoming`` from ``ahead`` on. Where
    the registers hold few sums, ``turned [N]`` keeps a group of (1 + j)·H for the later passes.
    """
    antennas, groups, at_once = h.shape[1], out.shape[0], len(new_sums(out))
    row, step = 2 * WIDTH * groups, 2 * at_once // groups
    for g in range(groups):
        for j in range(0, out.shape[1] if at_once == WIDTH else users, at_once):
            sums, i = new_sums(out), block * antennas * row
            for n in range(antennas):
                prefetch(upcoming, ahead)
                prefetch(upcoming, ahead + at_once)
                if j and at_once < WIDTH:
                    own = turned[n]
                else:
                    low, high = load(h, i + 2 * g * WIDTH), load(h, i + (2 * g + 1) * WIDTH)
                    re, im = evens(low, high), odds(low, high)
                    own = pair(re - im, re + im)
                    if at_once < WIDTH:
                        turned[n] = own
                sums = plus_multiples(sums, own.real, h, i + 2 * j, 2)
                sums = plus_multiples(sums, own.imag, h, i + 2 * j + 1, 2)
                i, ahead = i + row, ahead + step
            store_sums(part(out[g], j), sums)
    trace = 0.0
    for k in range(users):
        trace += out.scalar[k // WIDTH, k, k % WIDTH]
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
    start: int,
    stop: int,
    inputs: KernelInput,
    out: Statistics,
    padded: Floats,
    turned: Grid,
    sums: Grid,
) -> bool:
    y, h, noise_var, users = inputs.y, inputs.h, inputs.noise_var, out.users
    length, groups, size = y.shape[1], sums.shape[0], h.shape[1] * h.shape[2]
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
                trace = _gram(source, place, users, h, (block + 1) * size, turned, sums)
                if rescaled or 1e-16 < trace < 1e16:
                    break
                gain = safe_gain(h, block)
            scale = users / trace if trace else 1.0
            for j in range(users):
                for g in range(groups):
                    first = (block * users + j) * users + g * WIDTH
                    store_first(out.gram, first, users - g * WIDTH, sums[g, j] * scale)
        energy = zeros(y)
        for i in range(0, y.shape[2], WIDTH):
            prefetch(y, (vector + 2) * y.shape[2] + i)
            received = load_first(y, vector * y.shape[2] + i, y.shape[2] - i) * gain
            energy += received * received
        out.energy[vector] = total(energy) * scale
        for g in range(groups):
            z = _matched(source, 2 * WIDTH * groups, place, y, vector, g) * gain * scale
            first = 2 * users * vector + g * WIDTH
            store_first(out.matched, first, users - g * WIDTH, z.real)
            store_first(out.matched, first + users, users - g * WIDTH, z.imag)
            if below(absolute(z.real) + absolute(z.imag), math.inf) != EVERY_LANE:
                return False
        noise = noise_at(noise_var, block, position)
        out.noise[vector] = bounded_noise(noise * gain * gain * scale, inputs.noise_floor)
        out.block[vector] = block
        block, position = (block + 1, 0) if position + 1 == length else (block, position + 1)
    return True


@kernel
def _measure(
    start: int, stop: int, inputs: KernelInput, out: Statistics, group_count: int | None
) -> bool:
    groups, like = 1 if group_count is None else group_count, inputs.h
    padded = cleared((1, inputs.h.shape[1], 2 * groups * WIDTH), like)
    turned = complex_scratch((inputs.h.shape[1],), like)
    sums = scratch((groups, groups * WIDTH), like)
    return _measure_all(start, stop, inputs, out, padded, turned, sums)


def measure(job: Job, inputs: KernelInput) -> Statistics:
    """The statistics of ``inputs``, once ``job`` has run. It fails if they are not finite."""
    _, length, antennas, users = inputs.sizes
    groups, out = -(-users // WIDTH), Statistics.empty(inputs)
    job.add(
        _measure,
        2 * antennas * groups * WIDTH * (2 + users // length),
        inputs,
        out,
        groups_or_none(users, inputs.h),
    )
    return out
