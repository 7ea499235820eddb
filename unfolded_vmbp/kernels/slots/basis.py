"""From the profiles to the basis functions: the twin of ``Profiles.basis``.

``choose`` finds each stream's functions, and once their largest number r is known, ``fill`` writes
them. Each tuple of two has the axis of time first, and then that of frequency.
"""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import kernel
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, plus_product
from unfolded_vmbp.kernels.slots.access import Array, blank, read, write
from unfolded_vmbp.kernels.slots.eigen import decompose
from unfolded_vmbp.kernels.slots.matrices import multiply


@kernel
def choose(
    start: int,
    stop: int,
    steerings: tuple[Array, Array],  # [L, G]
    profiles: tuple[Array, Array],  # [B, K, G]
    least_energy: Array,  # [B]
    least_share: float,
    spectra: tuple[Array, Array],  # out: [B, K, L + 1, L], the eigenvectors and then their values
    which: Array,  # out, from zeros: [2, B, K, most]
    energy: Array,  # out, from zeros: [B, K, most], falling
) -> bool:
    """For each of the B·K streams."""
    keep_small()
    for item in range(start, stop):
        b, k = divmod(item, energy.shape[1])
        for axis in range(2):
            steering, profile, own = steerings[axis], profiles[axis][b, k], spectra[axis][b, k]
            size, taps = steering.shape
            by_tap, weighted = np.empty((taps, size)), np.empty((size, taps))
            covariance, vectors = np.empty((size, size)), np.empty((size, padded(size)))
            values = np.empty((2, size))
            for i in range(size):
                for g in range(taps):
                    by_tap[g, i] = steering[i, g]
                    weighted[i, g] = by_tap[g, i] * profile[g]
            multiply(covariance, weighted, by_tap)
            decompose(covariance, values, vectors, np.empty((2, size)))
            for i in range(size):
                own[size, i] = max(values[0, i], least_share * values[0, 0])
                for j in range(size):
                    own[i, j] = vectors[i, j]
        # Both spectra fall, so the next largest product is the next one of some vector over time.
        over_time, over_band = spectra[0][b, k, -1], spectra[1][b, k, -1]
        taken = np.zeros(len(over_time), np.int64)
        for i in range(energy.shape[2]):
            best, largest = -1, least_energy[b]
            for t in range(len(over_time)):
                if taken[t] < len(over_band) and over_time[t] * over_band[taken[t]] > largest:
                    best, largest = t, over_time[t] * over_band[taken[t]]
            if best < 0:
                break
            which[0, b, k, i], which[1, b, k, i], energy[b, k, i] = best, taken[best], largest
            taken[best] += 1
    return True


@kernel
def fill(
    start: int,
    stop: int,
    axes: tuple[tuple[Array, ...], ...],  # the vectors and the steering of an Axis
    spectra: tuple[Array, Array],
    power: Array,  # [B, K, r]
    factors: tuple[tuple[Array, ...], ...],  # the fields of a Factor: out, but for which
) -> bool:
    """For each of the B·K streams."""
    keep_small()
    for item in range(start, stop):
        b, k = divmod(item, power.shape[1])
        for axis in range(2):
            (vectors, steering), own = axes[axis], spectra[axis][b, k]
            values, atoms, distinct, which = factors[axis]
            size, taps = steering.shape
            root = np.empty((size, distinct.shape[3]), vectors.dtype)
            for i in range(root.shape[1]):
                for j in range(size):
                    root[j, i] = own[i, j] * np.sqrt(own[size, i])
            multiply(distinct[b, k], vectors, root)
            for i in range(power.shape[2]):
                index, used = which[b, k, i], power[b, k, i] > 0
                for t in range(len(vectors)):
                    values[b, k, t, i] = distinct[b, k, t, index] if used else np.complex64(0)
                for g in range(0, taps, WIDTH):
                    atom = blank(steering)
                    for j in range(size if used else 0):
                        atom = plus_product(atom, own[index, j], read(steering, j, g))
                    write(atoms[b, k], i, g, atom / np.sqrt(own[size, index]))
    return True
