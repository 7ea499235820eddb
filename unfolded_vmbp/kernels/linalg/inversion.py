"""Inverting diagonally loaded Gram matrices, real or complex, several side by side."""

from typing import NamedTuple

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.simd.grids import Grid, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    conj,
    dot,
    if_less,
    maximum,
    minus_product,
    plus_product,
    zeros,
)


class Systems(NamedTuple):
    """Matrices in slots, ``[slots, K (column), groups]``, with rows ``[slots, groups]``."""

    gram: Grid  # G
    load: Grid  # real
    inverse: Grid  # P = (G + diag load)⁻¹
    rows: Grid  # a buffer for two pivot rows, [slots, 2, groups]
    columns: Grid  # likewise
    identity: Grid  # [16]


@allocator
def identity_for(like: Floats) -> Grid:
    """In a kernel: the unit vectors of one group."""
    identity = scratch((WIDTH,), like)
    for i in range(WIDTH):
        identity.scalar[i, i] = 1.0
    return identity


@helper
def one_hot(systems: Systems, k: int, g: int) -> Lanes:
    """Group ``g`` of the unit vector of user ``k``."""
    own = systems.gram.shape[2] == 1 or k // WIDTH == g
    return systems.identity[k % WIDTH] if own else zeros(systems.identity)


@helper
def diagonal(systems: Systems, matrix: Grid, g: int) -> Lanes:
    """A group of the real diagonal of ``matrix [K, groups]``."""
    entries = zeros(matrix)
    for k in range(g * WIDTH, min(matrix.shape[0], (g + 1) * WIDTH)):
        entries += systems.identity[k - g * WIDTH] * matrix[k, g].real
    return entries


@helper
def product(matrix: Grid, x: Grid, g: int) -> Lanes:
    """A group of ``matrix [K, groups]`` times ``x [groups]``."""
    # Two sums, or each term would wait for the last.
    count = matrix.shape[0]
    low, high = matrix[0, g] * 0.0, matrix[count - 1, g] * (x.scalar[count - 1] * (count % 2))
    for j in range(count // 2):
        low = plus_product(low, matrix[2 * j, g], x.scalar[2 * j])
        high = plus_product(high, matrix[2 * j + 1, g], x.scalar[2 * j + 1])
    return low + high


@helper
def _pivots(systems: Systems, slot: int, p: int) -> None:
    """Write the pivot rows and columns of the sweeps on users ``p`` and ``p + 1``."""
    matrix, rows, columns = systems.inverse[slot], systems.rows[slot], systems.columns[slot]
    (users, groups), zero = matrix.shape, zeros(matrix)
    inverse = 1.0 / (zero + matrix.scalar[p, p].real)
    if p + 1 == users:
        for g in range(groups):
            column = if_less(one_hot(systems, p, g), 0.5, matrix[p, g], -1.0)
            rows[0, g], columns[0, g] = conj(column), column * inverse
            matrix[p, g] = rows[1, g] = columns[1, g] = 0.0
        return
    off_diagonal = conj(zero + matrix.scalar[p, p + 1])
    next_inverse = 1.0 / (
        matrix.scalar[p + 1, p + 1].real - dot(off_diagonal, off_diagonal) * inverse
    )
    for g in range(groups):
        own, following = one_hot(systems, p, g), one_hot(systems, p + 1, g)
        column = if_less(following, 0.5, if_less(own, 0.5, matrix[p, g], -1.0), 0.0)
        scaled = column * inverse
        swept = minus_product(if_less(own, 0.5, matrix[p + 1, g], 0.0), scaled, off_diagonal)
        swept = if_less(following, 0.5, swept, -1.0)
        rows[0, g], columns[0, g] = conj(column), scaled
        rows[1, g], columns[1, g] = conj(swept), swept * next_inverse
        matrix[p, g] = matrix[p + 1, g] = 0.0


@routine
def invert(systems: Systems, first: int, count: int) -> None:
    """Write the inverses of ``count`` slots from ``first`` on, by Gauss-Jordan sweeps.

    A sweep keeps the matrix Hermitian, so its row is its column's conjugate. Sweeping -(G + load)
    on every user leaves the inverse, and needs no pivoting. Two sweeps share a pass over memory.
    """
    users, groups = systems.gram.shape[1:]
    for slot in range(first, first + count):
        for j in range(users):
            for g in range(groups):
                load = systems.load[slot, g] * one_hot(systems, j, g)
                systems.inverse[slot, j, g] = -(systems.gram[slot, j, g] + load)
    for p in range(0, users, 2):
        for slot in range(first, first + count):
            _pivots(systems, slot, p)
        for slot in range(first, first + count):
            matrix, rows = systems.inverse[slot], systems.rows[slot]
            for g in range(groups):
                one, other = systems.columns[slot, 0, g], systems.columns[slot, 1, g]
                pivots = one_hot(systems, p, g) + one_hot(systems, p + 1, g)
                for group in range(groups):
                    for lane in range(min(WIDTH, users - group * WIDTH)):
                        j = group * WIDTH + lane
                        kept = if_less(pivots, 0.5, matrix[j, g], 0.0)
                        kept = minus_product(kept, one, rows.scalar[0, group, lane])
                        matrix[j, g] = minus_product(kept, other, rows.scalar[1, group, lane])


@helper
def cavity(systems: Systems, slot: int, g: int, variance: Lanes) -> tuple[Lanes, Lanes]:
    """The twin of ``cavity`` in ``detectors/core/gaussian.py``, for stand-ins of this ``variance``.

    Returns:
        The cavity's precision ρ, and 1/(σ²·P_kk), which scales P(z - Gμ) in its shift.
    """
    gram, inverse = systems.gram[slot], systems.inverse[slot]
    kept, passed = (
        maximum(diagonal(systems, inverse, g) * systems.load[slot, g], 1e-20),
        zeros(gram),
    )
    for j in range(gram.shape[0]):
        passed += dot(inverse[j, g], gram[j, g])
    scale = 1.0 / (kept * variance)
    return if_less(kept, 0.5, 1.0 - kept, maximum(passed, 0.0)) * scale, scale
