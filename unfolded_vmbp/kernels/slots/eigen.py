"""Eigenvalues and eigenvectors of a small Hermitian matrix, in double precision.

Householder's reflections make it tridiagonal, and QL steps with implicit shifts make that diagonal.
"""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.lanes import WIDTH, dot, minus_product, plus_product, total
from unfolded_vmbp.kernels.slots.access import Array, blank, read, write

_EPSILON = 2.0**-52
_MOST_STEPS = 60
_NEGLIGIBLE = 1e-140
"""Its square is still a number."""


@routine
def decompose(matrix: Array, values: Array, vectors: Array, work: Array) -> None:
    """Write the falling eigenvalues to ``values[0]``. ``matrix [n, n]`` is overwritten.

    Args:
        values: ``[2, n]``.
        vectors: ``[n, n]``, whose rows become a real matrix's eigenvectors; or else ``[n, 0]``.
        work: ``[2, n]``, of the matrix's type.
    """
    keep_small()
    for i in range(len(vectors)):
        for j in range(vectors.shape[1]):
            vectors[i, j] = i == j
    for i in range(len(matrix)):
        values[0, i], values[1, i] = matrix[i, i].real, _reflect(matrix, i, vectors, work)
    _diagonalise(values[0], values[1], vectors)
    for i in range(len(matrix)):
        best = i
        for j in range(i, len(matrix)):
            best = j if values[0, j] > values[0, best] else best
        values[0, i], values[0, best] = values[0, best], values[0, i]
        _rotate(vectors, i, best, 0.0, 1.0)


@helper
def _reflect(matrix: Array, i: int, vectors: Array, work: Array) -> float:
    """Clear row i beyond the entry beside the diagonal, by I - u·uᴴ. Return what that becomes."""
    first, size, energy = i + 1, len(matrix), 0.0
    for j in range(first, size, WIDTH):
        energy += total(dot(read(matrix, i, j), read(matrix, i, j)))
    norm = np.sqrt(energy)
    if not norm > _NEGLIGIBLE:
        return 0.0
    lead = abs(matrix[i, first])
    matrix[i, first] += norm * (matrix[i, first] / lead if lead > _NEGLIGIBLE else 1.0)
    beside = -norm if matrix[i, first].real > 0 else norm
    scale, half = 1 / np.sqrt(norm * (norm + lead)), 0.0
    for j in range(first, size, WIDTH):
        write(work, 0, j, read(matrix, i, j) * scale)  # uᴴ
    for j in range(first, size, WIDTH):
        image = blank(matrix)
        for k in range(first, size):
            image = plus_product(image, work[0, k], read(matrix, k, j))
        write(work, 1, j, image)
        half += total(dot(image, read(work, 0, j))) / 2
    for j in range(first, size, WIDTH):
        write(work, 1, j, read(work, 1, j) - half * read(work, 0, j))
    for j in range(first, size, WIDTH):
        u, q = read(work, 0, j), read(work, 1, j)
        for k in range(first, size):
            row = minus_product(read(matrix, k, j), work[0, k].conjugate(), q)
            write(matrix, k, j, minus_product(row, work[1, k].conjugate(), u))
    for j in range(0, vectors.shape[1], WIDTH):
        along = blank(vectors)
        for k in range(first, size):
            along = plus_product(along, work[0, k].real, read(vectors, k, j))
        for k in range(first, size):
            write(vectors, k, j, minus_product(read(vectors, k, j), work[0, k].real, along))
    return beside


@routine
def _diagonalise(diagonal: Array, beside: Array, vectors: Array) -> None:
    """The QL steps. ``beside[i]`` lies between the entries i and i + 1."""
    keep_small()
    size, small = len(diagonal), _NEGLIGIBLE
    for i in range(size):
        small = max(small, _EPSILON * (abs(diagonal[i]) + abs(beside[i])))
    for first in range(size):
        for _ in range(_MOST_STEPS):
            last = first
            while last < size - 1 and abs(beside[last]) > small:
                last += 1
            if last == first:
                break
            gap = (diagonal[first + 1] - diagonal[first]) / (2 * beside[first])
            shift = beside[first] / (gap + np.copysign(np.sqrt(gap * gap + 1), gap))
            lead, sine, cosine, moved = diagonal[last] - diagonal[first] + shift, 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):
                bulge, kept = sine * beside[i], cosine * beside[i]
                beside[i + 1] = radius = np.sqrt(bulge * bulge + lead * lead)
                sine, cosine = (bulge / radius, lead / radius) if radius > 0 else (0.0, 1.0)
                own = diagonal[i + 1] - moved
                mixed = (diagonal[i] - own) * sine + 2 * cosine * kept
                moved = sine * mixed
                diagonal[i + 1], lead = own + moved, cosine * mixed - kept
                _rotate(vectors, i, i + 1, cosine, sine)
            diagonal[first] -= moved
            beside[first], beside[last] = lead, 0.0


@helper
def _rotate(vectors: Array, i: int, k: int, cosine: float, sine: float) -> None:
    for j in range(0, vectors.shape[1], WIDTH):
        upper, lower = read(vectors, i, j), read(vectors, k, j)
        write(vectors, i, j, cosine * upper - sine * lower)
        write(vectors, k, j, sine * upper + cosine * lower)
