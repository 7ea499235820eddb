"""Inverting the loaded G of 16 vectors at a time."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.linalg.statistics import MAX_GROWTH, UNREFINED_RANGE, Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.simd.grids import Grid, at, cleared, complex_scratch, put, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    below,
    conj,
    dot,
    if_less,
    minus_product,
    pair,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import consecutive, load_first, read_rows
from unfolded_vmbp.kernels.symbols.priors import MEAN_IMAG, MEAN_REAL, SPREAD


class Given(NamedTuple):
    """The statistics and the stand-ins' moments of 16 vectors, as they are stored."""

    vectors: Indices  # [16]
    blocks: Indices
    gram: Grid  # [K·K]
    matched: Grid  # [2K]
    moments: Grid  # [MOMENTS·K]
    noise: Grid  # [1], in double precision
    centred: bool  # whether every μ is zero


class Inverses(NamedTuple):
    """What is computed from them, in either precision."""

    inverse: Grid  # P = (G + diag load)⁻¹ on and below the diagonal, [K, K or K + 1]
    load: Grid  # [K]
    residual: Grid  # z - Gμ
    offsets: Grid  # P(z - Gμ)
    column: Grid  # two buffers
    corrections: Grid


@allocator
def given_for(users: int, moments: Floats) -> Given:
    """In a kernel: allocate ``Given``."""
    own, centred = scratch((padded(moments.shape[1]),), moments), len(moments) == 1
    for i in range(moments.shape[1] if centred else 0):
        own[i] = at(moments, i)
        centred &= i >= SPREAD * users or at(moments, i) == 0
    return Given(
        cleared(WIDTH, 0),
        cleared(WIDTH, 0),
        scratch((padded(users * users),), moments),
        scratch((padded(2 * users),), moments),
        own,
        scratch((1,), cleared(1, 0.0)),
        centred,
    )


@allocator
def inverses_for(users: int, like: Grid) -> Inverses:
    """In a kernel: allocate ``Inverses``."""
    return Inverses(
        complex_scratch((users, users | 1), like),  # odd, or a column would overfill a cache set
        scratch((users,), like),
        complex_scratch((users,), like),
        complex_scratch((users,), like),
        complex_scratch((users,), like),
        complex_scratch((users,), like),
    )


@helper
def read_moments(moments: Floats, out: Given) -> None:
    """Read those of ``out.vectors``, unless all vectors share them."""
    if len(moments) > 1:
        read_rows(moments, out.vectors, moments.shape[1], out.moments)


@helper
def read(statistics: Statistics, moments: Floats, first: int, stop: int, out: Given) -> int:
    """Read the vectors from ``first`` on. Return their number."""
    count, users = consecutive(first, stop, out.vectors), statistics.users
    for lane in range(WIDTH):
        put(out.blocks, lane, at(statistics.block, at(out.vectors, lane)))
    read_rows(statistics.gram, out.blocks, users * users, out.gram)
    read_rows(statistics.matched, out.vectors, 2 * users, out.matched)
    read_moments(moments, out)
    out.noise[0] = load_first(statistics.noise, first, count)
    for lane in range(count, WIDTH):
        out.noise.scalar[lane] = 1.0
    return count


@helper
def gram_at(packed: Grid, users: int, row: int, column: int, zero: Lanes) -> Lanes:
    """An entry of G, from ``Given.gram``, in the precision of ``zero``."""
    own, mirrored = zero + packed[column * users + row], packed[row * users + column]
    return pair(own + mirrored, own - mirrored) * 0.5


@helper
def mean_of(given: Given, users: int, user: int) -> Lanes:
    """A user's μ."""
    return pair(given.moments[MEAN_REAL * users + user], given.moments[MEAN_IMAG * users + user])


@routine
def subtract_outer(column: Grid, scale: Lanes, first: int, matrix: Grid) -> None:
    """Subtract scale·column·columnᴴ from the lower triangle, from row and column ``first`` on."""
    size = column.shape[0]
    if (size - first) & 1:
        entry = column[first]
        matrix[first, first] -= dot(entry, entry) * scale
    for i in range(first + ((size - first) & 1), size, 2):  # two rows share their loads
        upper, lower, row, next_row = (
            column[i] * scale,
            column[i + 1] * scale,
            matrix[i],
            matrix[i + 1],
        )
        for j in range(first, i + 1):
            entry = conj(column[j])
            row[j] = minus_product(row[j], upper, entry)
            next_row[j] = minus_product(next_row[j], lower, entry)
        next_row[i + 1] -= dot(lower, column[i + 1])


@routine
def invert(given: Given, rounding: float, least_determinant: float, out: Inverses) -> Lanes:
    """Sweep -(G + load) on every user, as ``linalg.inversion`` does, and find the offsets.

    Returns:
        The determinant of G + load at a unit diagonal. It is near zero if the sweeps broke down.
        Once it is below ``least_determinant`` in every lane, the rest of the work is left undone.
    """
    users, matrix, column, zero = out.load.shape[0], out.inverse, out.column, zeros(out.load)
    for i in range(users):
        power = zero + given.gram[i * users + i]
        out.load[i] = (zero + given.noise[0]) / given.moments[SPREAD * users + i] + rounding * power
        matrix[i, i] = -(power + out.load[i])
        for j in range(i):
            matrix[i, j] = -gram_at(given.gram, users, i, j, zero)
        out.residual[i] = pair(given.matched[i], given.matched[users + i])
        for j in range(0 if given.centred else users):
            entry = gram_at(given.gram, users, i, j, zero)
            out.residual[i] = minus_product(out.residual[i], entry, mean_of(given, users, j))
    growth = zero + 1.0
    for p in range(users):
        pivot = 1.0 / matrix[p, p].real
        own = -pivot * (out.load[p] + given.gram[p * users + p])
        growth *= if_less(0.5, own, own, math.inf)
        if below(1.0, growth * least_determinant) == EVERY_LANE:
            return zero
        for i in range(p):
            column[i], matrix[p, i] = conj(matrix[p, i]), 0.0
        for i in range(p + 1, users):
            column[i], matrix[i, p] = matrix[i, p], 0.0
        column[p], matrix[p, p] = -1.0, 0.0
        subtract_outer(column, pivot, 0, matrix)
    _multiply(matrix, out.residual, out.offsets)
    return 1.0 / growth


@routine
def _multiply(triangle: Grid, x: Grid, out: Grid) -> None:
    """Write a Hermitian matrix times ``x``."""
    for i in range(x.shape[0]):
        own = triangle[i, i].real * x[i]
        for j in range(i):
            own = plus_product(own, triangle[i, j], x[j])
            out[j] = plus_product(out[j], conj(triangle[i, j]), x[i])
        out[i] = own


@routine
def refine(given: Given, energy: Lanes, found: Inverses) -> None:
    """Correct the offsets by a step of iterative refinement, where ‖y‖² is far above σ²."""
    users, zero, left = found.load.shape[0], zeros(found.load), found.column
    quiet = (zero + given.noise[0]) * UNREFINED_RANGE
    if not below(quiet, energy):
        return
    for i in range(users):
        own = found.residual[i] - found.load[i] * found.offsets[i]
        for j in range(users):
            own = minus_product(own, gram_at(given.gram, users, i, j, zero), found.offsets[j])
        left[i] = own
    _multiply(found.inverse, left, found.corrections)
    for i in range(users):
        found.offsets[i] += if_less(quiet, energy, found.corrections[i], 0.0)


@helper
def doubt_of(given: Given, found: Inverses) -> Lanes:
    """One where single precision cannot be trusted with the inverse, and otherwise zero."""
    users, doubt = found.load.shape[0], zeros(found.load)
    for k in range(users):
        growth = found.inverse[k, k].real * (found.load[k] + given.gram[k * users + k])
        doubt = if_less(0.5, growth, if_less(growth, MAX_GROWTH, doubt, 1.0), 1.0)
    return doubt
