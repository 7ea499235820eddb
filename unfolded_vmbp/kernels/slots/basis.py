"""From a profile to the basis functions along its axis: the twins of ``profiles._Root``."""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import kernel
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.lanes import WIDTH, plus_product
from unfolded_vmbp.kernels.slots.eigen import decompose
from unfolded_vmbp.kernels.slots.matrices import Array, blank, multiply, read, write


@kernel
def roots(
    start: int,
    stop: int,
    steering: Array,  # [L, G]
    profile: Array,  # [B, K, G]
    least_share: float,
    values: Array,  # out: [B, K, L]
    root: Array,  # out: [B, K, L, L]
    inverse: Array,  # out, likewise
) -> bool:
    """For each of the B·K profiles."""
    keep_small()
    size, taps = steering.shape
    by_tap, weighted = np.empty((taps, size)), np.empty((size, taps))
    covariance, vectors = np.empty((size, size)), np.empty((size, size))
    found, work = np.empty((2, size)), np.empty((2, size))
    for item in range(start, stop):
        b, k = divmod(item, profile.shape[1])
        for i in range(size):
            for g in range(taps):
                by_tap[g, i] = steering[i, g]
                weighted[i, g] = by_tap[g, i] * profile[b, k, g]
        multiply(covariance, weighted, by_tap)
        decompose(covariance, found, vectors, work)
        for i in range(size):
            values[b, k, i] = max(found[0, i], least_share * found[0, 0])
            scale = np.sqrt(values[b, k, i])
            for j in range(size):
                root[b, k, j, i], inverse[b, k, i, j] = vectors[i, j] * scale, vectors[i, j] / scale
    return True


@kernel
def factors(
    start: int,
    stop: int,
    vectors: Array,  # [samples, L]
    steering: Array,  # [L, G]
    root: Array,  # [B, K, L, L]
    inverse: Array,  # likewise
    index: Array,  # [B, K, r]
    used: Array,  # likewise
    values: Array,  # out: [B, K, samples, r]
    atoms: Array,  # out: [B, K, r, G]
    distinct: Array,  # out: [B, K, samples, at most r]
) -> bool:
    """For each of the B·K streams."""
    keep_small()
    size, taps = steering.shape
    leading = np.empty((size, distinct.shape[3]), vectors.dtype)
    for item in range(start, stop):
        b, k = divmod(item, root.shape[1])
        for j in range(size):
            for i in range(leading.shape[1]):
                leading[j, i] = root[b, k, j, i]
        multiply(distinct[b, k], vectors, leading)
        for i in range(index.shape[2]):
            own, is_used = index[b, k, i], used[b, k, i]
            for t in range(len(vectors)):
                values[b, k, t, i] = distinct[b, k, t, own] if is_used else np.complex64(0)
            for g in range(0, taps, WIDTH):
                atom = blank(steering)
                for j in range(size if is_used else 0):
                    atom = plus_product(atom, inverse[b, k, own, j], read(steering, j, g))
                write(atoms[b, k], i, g, atom)
    return True
