"""G, z and σ² of 16 vectors at a time; ``linalg/statistics.py`` says what they are."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.few_users import MOST_USERS
from unfolded_vmbp.kernels.linalg.statistics import Statistics, safe_gain
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job, KernelInput
from unfolded_vmbp.kernels.simd.grids import Grid, at, prefetch, put, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    absolute,
    below,
    conj,
    if_less,
    maximum,
    minimum,
    pair,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import consecutive, read_parts, store_first, write_rows

_ANTENNAS = WIDTH // 2
"""So many are read at a time: their samples fill one transposition."""


class _Tile(NamedTuple):
    vectors: Indices  # [16]
    blocks: Indices
    h: Grid  # of some antennas, [antennas·2K]
    y: Grid  # [antennas·2]
    gram: Grid  # [K·K]
    matched: Grid  # [2K]
    gain: Grid  # [1], and then a buffer
    noise: Grid  # [1], in double precision


@helper
def _accumulate(tile: _Tile, users: int, antennas: int, upcoming: Floats, ahead: int) -> None:
    """Add some antennas' part of G and z, and prefetch as much of ``upcoming`` from ``ahead``."""
    h, y, row = tile.h, tile.y, 2 * users
    for k in range(users):
        z, power = pair(tile.matched[k], tile.matched[users + k]), tile.gram[k * users + k]
        for n in range(antennas):
            prefetch(upcoming, ahead)
            prefetch(upcoming, ahead + WIDTH)
            ahead += 2 * WIDTH
            own = pair(h[n * row + 2 * k], h[n * row + 2 * k + 1])
            z = plus_product(z, conj(own), pair(y[2 * n], y[2 * n + 1]))
            power = (power + own.real * own.real) + own.imag * own.imag
        tile.matched[k], tile.matched[users + k], tile.gram[k * users + k] = z.real, z.imag, power
        for j in range(k):
            entry = pair(zeros(h), 0.0)
            for n in range(0, antennas * row, row):
                own, other = (
                    pair(h[n + 2 * k], h[n + 2 * k + 1]),
                    pair(h[n + 2 * j], h[n + 2 * j + 1]),
                )
                entry = plus_product(entry, conj(own), other)
            tile.gram[j * users + k] += entry.real + entry.imag
            tile.gram[k * users + j] += entry.real - entry.imag


@helper
def _measure_tile(tile: _Tile, y: Floats, h: Floats, users: int, rescaled: bool) -> Lanes:
    """Write G and z, of the input times the gain if it is ``rescaled``. Return ‖y‖² + j·tr G."""
    energy = trace = zeros(tile.h)
    for i in range(users * users):
        tile.gram[i] = 0.0
    for i in range(2 * users):
        tile.matched[i] = 0.0
    for first in range(0, y.shape[1] // 2, _ANTENNAS):
        antennas = min(_ANTENNAS, y.shape[1] // 2 - first)
        read_parts(h, tile.blocks, 2 * users * first, 2 * users * antennas, tile.h)
        read_parts(y, tile.vectors, 2 * first, 2 * antennas, tile.y)
        for i in range(2 * users * antennas if rescaled else 0):
            tile.h[i] *= tile.gain[0]
        for i in range(2 * antennas):
            if rescaled:
                tile.y[i] *= tile.gain[0]
            energy += tile.y[i] * tile.y[i]
        following = (at(tile.blocks, WIDTH - 1) + 1) * h.shape[1]
        _accumulate(tile, users, antennas, h, following + 2 * users * first * WIDTH)
    for k in range(users):
        trace += tile.gram[k * users + k]
    return pair(energy, trace)


@helper
def _measure_all(
    start: int, stop: int, inputs: KernelInput, y: Floats, h: Floats, out: Statistics, tile: _Tile
) -> bool:
    users, length, noise_var = out.users, inputs.y.shape[1], inputs.noise_var
    block, position, size = start // length, start % length, users * users
    for first in range(start, stop, WIDTH):
        count = consecutive(first, stop, tile.vectors)
        for lane in range(count):
            put(tile.blocks, lane, block)
            put(out.block, first + lane, block)
            tile.noise.scalar[lane] = at(
                noise_var, first + lane if noise_var.shape[1] > 1 else block
            )
            block, position = (block + 1, 0) if position + 1 == length else (block, position + 1)
        for lane in range(count, WIDTH):
            put(tile.blocks, lane, at(tile.blocks, count - 1))
        for rescaled in range(2):
            sums = _measure_tile(tile, y, h, users, rescaled == 1)
            in_range = below(1e-16, sums.imag) & below(sums.imag, 1e16)
            if rescaled or in_range == EVERY_LANE:
                break
            for lane in range(WIDTH):
                gain = 1.0 if in_range >> lane & 1 else safe_gain(inputs.h, at(tile.blocks, lane))
                tile.gain.scalar[lane] = gain
                tile.noise.scalar[lane] *= gain * gain
        scale, size_of_z = if_less(0.0, sums.imag, users / sums.imag, 1.0), zeros(h)
        for i in range(size):
            tile.gram[i] *= scale
        for i in range(2 * users):
            tile.matched[i] *= scale
            size_of_z += absolute(tile.matched[i])
        if below(size_of_z, math.inf) != EVERY_LANE:
            return False
        floor = inputs.noise_floor
        noise = minimum(maximum(tile.noise[0] * scale, floor), 1 / floor)
        store_first(out.noise, first, count, noise, tile.noise)
        store_first(out.energy, first, count, sums.real * scale, tile.gain)
        write_rows(tile.matched, 2 * users, out.matched, 2 * users * first, 2 * users, count)
        if length == 1:
            write_rows(tile.gram, size, out.gram, first * size, size, count)
        for lane in range(count if length > 1 else 0):
            own = at(tile.blocks, lane)
            for i in range(size if lane == 0 or own != at(tile.blocks, lane - 1) else 0):
                put(out.gram, own * size + i, tile.gram.scalar[i, lane])
    return True


@kernel
def _measure(
    start: int, stop: int, inputs: KernelInput, y: Floats, h: Floats, out: Statistics
) -> bool:
    users, like = out.users, out.energy
    tile = _Tile(
        vectors=np.zeros(WIDTH, np.int64),
        blocks=np.zeros(WIDTH, np.int64),
        h=scratch((users * WIDTH,), like),
        y=scratch((WIDTH,), like),
        gram=scratch((padded(users * users),), like),
        matched=scratch((padded(2 * users),), like),
        gain=scratch((1,), like),
        noise=scratch((1,), out.noise),
    )
    return _measure_all(start, stop, inputs, y, h, out, tile)


def serves(inputs: KernelInput) -> bool:
    """Whether this layout is the faster. It forms G for every vector, even of a long block."""
    _, length, antennas, users = inputs.sizes
    return users <= MOST_USERS and (length < 8 or antennas * users**2 <= 256)


def measure(job: Job, inputs: KernelInput) -> Statistics:
    """The statistics of ``inputs``, once ``job`` has run. It fails if they are not finite."""
    blocks, _, antennas, users = inputs.sizes
    out, y, h = (
        Statistics.empty(inputs),
        inputs.y.reshape(job.count, -1),
        inputs.h.reshape(blocks, -1),
    )
    job.add(_measure, 4 * antennas * users * (users + 6) + 300, inputs, y, h, out)
    return out
