"""σ² beside the eigenvalues that stand out: the twin of ``noise._flattened``."""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import kernel
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.slots.access import Array
from unfolded_vmbp.kernels.slots.eigen import decompose


@kernel
def flatten(
    start: int,
    stop: int,
    sample: Array,  # [B, S, N, N]
    live: Array,  # [B, 1]
    count: Array,  # [B, S]
    edge: Array,  # [B, S]
    before: Array,  # [B, S]
    variance: Array,  # out: [B, S]
    ranks: Array,  # out: [B, S]
) -> bool:
    """For each of the B·S sub-bands."""
    keep_small()
    size = sample.shape[2]
    work, values = np.empty((size + 2, size), np.complex128), np.empty((2, size))
    for item in range(start, stop):
        b, s = divmod(item, sample.shape[1])
        antennas, samples, power = live[b, 0], count[b, s], 0.0
        for i in range(size):
            power += sample[b, s, i, i].real
            for j in range(i + 1):
                work[i, j], work[j, i] = sample[b, s, i, j], sample[b, s, i, j].conjugate()
        decompose(work[:size], values, np.empty((size, 0)), work[size:])
        rank, lower = 0, 0.0
        for i in range(size - 1, -1, -1):
            value, below = max(values[0, i], 0.0), antennas - 1 - i
            if below > 0 and i < samples / 3 and value > edge[b, s] * lower / below:
                rank, power = i + 1, lower
                break
            lower += value
        free = (antennas - rank) * max(samples - rank, 0.0)
        variance[b, s], ranks[b, s] = (power * samples + before[b, s]) / (free + 1), rank
    return True
