"""G, z and σ² of 16 vectors at a time; ``linalg/statistics.py`` says what they are."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.few_users import MOST_USERS
from unfolded_vmbp.kernels.few_users.inversion import Given, given_for
from unfolded_vmbp.kernels.linalg.statistics import Statistics, noise_at, safe_gain
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job, KernelInput
from unfolded_vmbp.kernels.simd.grids import Grid, at, cleared, prefetch, put, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    absolute,
    below,
    conj,
    dot,
    if_less,
    maximum,
    minimum,
    pair,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import (
    consecutive,
    load_first,
    read_parts,
    store_first,
    write_rows,
)

_ANTENNAS = WIDTH
"""So many are read at a time, which the first-level cache holds."""
_AHEAD = 2048
"""The input is prefetched this many numbers beyond the next tile, which may be very near."""


class Buffers(NamedTuple):
    """The workspace of ``measure_tile``."""

    h: Grid  # of some antennas, [antennas·2K]
    y: Grid  # [antennas·2]
    gain: Grid  # [1]
    energy: Grid  # ‖y‖², [1]


@allocator
def buffers_for(users: int, like: Floats) -> Buffers:
    """In a kernel: allocate ``Buffers``."""
    h, y = scratch((2 * users * _ANTENNAS,), like), scratch((2 * _ANTENNAS,), like)
    return Buffers(h, y, scratch((1,), like), scratch((1,), like))


@helper
def _entry(h: Grid, place: int) -> Lanes:
    return pair(h[place], h[place + 1])


@helper
def _add_to(sums: Grid, one: int, other: int, first: Lanes, second: Lanes, anew: bool) -> None:
    if not anew:
        first, second = first + sums[one], second + sums[other]
    sums[one], sums[other] = first, second


@helper
def _add_entry(gram: Grid, users: int, row: int, column: int, entry: Lanes, anew: bool) -> None:
    own, mirrored = column * users + row, row * users + column
    _add_to(gram, own, mirrored, entry.real + entry.imag, entry.real - entry.imag, anew)


@helper
def _accumulate(
    buffers: Buffers,
    users: int,
    antennas: int,
    anew: bool,
    upcoming: Floats,
    ahead: int,
    out: Given,
) -> None:
    """Add some antennas' part of G and z, and prefetch as much of ``upcoming`` from ``ahead``."""
    h, y, row, zero = buffers.h, buffers.y, 2 * users, zeros(buffers.h)
    for k in range(users):
        # Two sums at a time share their loads, and do not wait for each other.
        z, odd, power = pair(zero, zero), pair(zero, zero), zero
        for n in range(antennas):
            prefetch(upcoming, ahead)
            prefetch(upcoming, ahead + WIDTH)
            ahead += 2 * WIDTH
            own = conj(_entry(h, n * row + 2 * k))
            z, power = plus_product(z, own, _entry(y, 2 * n)), power + dot(own, own)
            if k & 1:
                odd = plus_product(odd, own, _entry(h, n * row + 2 * k - 2))
        _add_to(out.matched, k, users + k, z.real, z.imag, anew)
        _add_to(out.gram, k * users + k, k * users + k, power, power, anew)
        if k & 1:
            _add_entry(out.gram, users, k, k - 1, odd, anew)
        for j in range(0, k - 1, 2):
            even = odd = pair(zero, zero)
            for n in range(0, antennas * row, row):
                own = conj(_entry(h, n + 2 * k))
                even = plus_product(even, own, _entry(h, n + 2 * j))
                odd = plus_product(odd, own, _entry(h, n + 2 * j + 2))
            _add_entry(out.gram, users, k, j, even, anew)
            _add_entry(out.gram, users, k, j + 1, odd, anew)


@helper
def _write_sums(y: Floats, h: Floats, rescaled: bool, buffers: Buffers, out: Given) -> Lanes:
    """Write G, z and ‖y‖², of the input times the gain if it is ``rescaled``. Return tr G."""
    users, energy, trace = h.shape[1] // y.shape[1], zeros(h), zeros(h)
    for first in range(0, y.shape[1] // 2, _ANTENNAS):
        antennas = min(_ANTENNAS, y.shape[1] // 2 - first)
        read_parts(h, out.blocks, 2 * users * first, 2 * users * antennas, buffers.h)
        read_parts(y, out.vectors, 2 * first, 2 * antennas, buffers.y)
        for i in range(2 * users * antennas if rescaled else 0):
            buffers.h[i] *= buffers.gain[0]
        for i in range(2 * antennas if rescaled else 0):
            buffers.y[i] *= buffers.gain[0]
        following = (at(out.vectors, WIDTH - 1) + 1) * y.shape[1] + _AHEAD
        for n in range(antennas):
            prefetch(y, following + 2 * (first + n) * WIDTH)
            prefetch(y, following + 2 * (first + n) * WIDTH + WIDTH)
            energy += dot(_entry(buffers.y, 2 * n), _entry(buffers.y, 2 * n))
        following = (at(out.blocks, WIDTH - 1) + 1) * h.shape[1] + _AHEAD
        _accumulate(
            buffers, users, antennas, first == 0, h, following + 2 * users * first * WIDTH, out
        )
    for k in range(users):
        trace += out.gram[k * users + k]
    buffers.energy[0] = energy
    return trace


@helper
def _locate(inputs: KernelInput, first: int, stop: int, out: Given) -> int:
    """Write the vectors from ``first`` on, their channels and their noise. Return their number."""
    count, length = consecutive(first, stop, out.vectors), inputs.y.shape[1]
    if length == 1:
        consecutive(first, stop, out.blocks)
        if len(inputs.noise_var) > 1:
            out.noise[0] = load_first(inputs.noise_var, first, count)
        else:
            out.noise[0] = at(inputs.noise_var, 0)
        return count
    block, position = first // length, first % length
    for lane in range(WIDTH):
        put(out.blocks, lane, block)
        out.noise.scalar[lane] = noise_at(inputs.noise_var, block, position)
        if lane + 1 < count:
            block, position = (block + 1, 0) if position + 1 == length else (block, position + 1)
    return count


@helper
def measure_tile(
    inputs: KernelInput, y: Floats, h: Floats, first: int, stop: int, buffers: Buffers, out: Given
) -> int:
    """Write the statistics of the vectors from ``first`` on. ``y`` and ``h`` are their ``rows``.

    Returns:
        The number of vectors, or zero if they are not finite.
    """
    count, users = _locate(inputs, first, stop, out), inputs.h.shape[2] // 2
    for rescaled in range(2):
        trace = _write_sums(y, h, rescaled == 1, buffers, out)
        in_range = below(1e-16, trace) & below(trace, 1e16)
        if rescaled or in_range == EVERY_LANE:
            break
        for lane in range(WIDTH):
            gain = 1.0 if in_range >> lane & 1 else safe_gain(inputs.h, at(out.blocks, lane))
            buffers.gain.scalar[lane] = gain
            out.noise.scalar[lane] *= gain * gain
    scale, size_of_z, floor = if_less(0.0, trace, users / trace, 1.0), zeros(h), inputs.noise_floor
    for i in range(users * users):
        out.gram[i] *= scale
    for i in range(2 * users):
        out.matched[i] *= scale
        size_of_z += absolute(out.matched[i])
    out.noise[0] = minimum(maximum(out.noise[0] * scale, floor), 1 / floor)
    buffers.energy[0] *= scale
    return count if below(size_of_z, math.inf) == EVERY_LANE else 0


@helper
def _measure_all(
    start: int,
    stop: int,
    inputs: KernelInput,
    y: Floats,
    h: Floats,
    out: Statistics,
    buffers: Buffers,
    tile: Given,
) -> bool:
    users, length, size = out.users, inputs.y.shape[1], out.users * out.users
    for first in range(start, stop, WIDTH):
        count = measure_tile(inputs, y, h, first, stop, buffers, tile)
        if not count:
            return False
        store_first(out.noise, first, count, tile.noise[0])
        store_first(out.energy, first, count, buffers.energy[0])
        write_rows(tile.matched, 2 * users, out.matched, 2 * users * first, 2 * users, count)
        if length == 1:
            write_rows(tile.gram, size, out.gram, first * size, size, count)
        for lane in range(count):
            own = at(tile.blocks, lane)
            put(out.block, first + lane, own)
            if length > 1 and (lane == 0 or own != at(tile.blocks, lane - 1)):
                for i in range(size):
                    put(out.gram, own * size + i, tile.gram.scalar[i, lane])
    return True


@kernel
def _measure(
    start: int, stop: int, inputs: KernelInput, y: Floats, h: Floats, out: Statistics
) -> bool:
    buffers, tile = buffers_for(out.users, h), given_for(out.users, cleared((0, 1), h))
    return _measure_all(start, stop, inputs, y, h, out, buffers, tile)


def serves(inputs: KernelInput) -> bool:
    """Whether this layout is the faster. It forms G for every vector, even of a long block."""
    _, length, antennas, users = inputs.sizes
    return users <= MOST_USERS and (length < 8 or antennas * users**2 <= 256)


def rows(inputs: KernelInput) -> tuple[Floats, Floats]:
    """y and h, with a row for each vector and each channel."""
    blocks, length, antennas, users = inputs.sizes
    return inputs.y.reshape(blocks * length, 2 * antennas), inputs.h.reshape(
        blocks, 2 * antennas * users
    )


def work_of(inputs: KernelInput) -> int:
    """For ``Job.add``."""
    _, _, antennas, users = inputs.sizes
    return 4 * antennas * users * (users + 6) + 300


def measure(job: Job, inputs: KernelInput) -> Statistics:
    """The statistics of ``inputs``, once ``job`` has run. It fails if they are not finite."""
    out = Statistics.empty(inputs)
    job.add(_measure, work_of(inputs), inputs, *rows(inputs), out)
    return out
