"""MacKay's update: the twin of ``Fit.moments``, ``Profiles.updated`` and ``Profiles.tilted``."""

from typing import Any

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import kernel, routine
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.lanes import WIDTH, dot, total
from unfolded_vmbp.kernels.slots.access import Array, blank, read, write
from unfolded_vmbp.kernels.slots.matrices import multiply


@kernel
def climb(
    start: int,
    stop: int,
    covariance: Array,  # [B, S', K·r, K·r]
    mean: Array,  # [B, S, K, r, N]
    noise_ratio: Array,  # [B]
    rule: Array,  # the fields of an Update
    bounds: tuple[float, float],  # the least factor on a tap, and the least tap
    axes: tuple[tuple[Array, ...], ...],  # see _along
) -> bool:
    """For each of the B·K streams."""
    keep_small()
    _, bands, streams, rank, antennas = mean.shape
    learned, squared = np.empty((rank, rank), mean.dtype), np.empty((rank, rank), mean.dtype)
    matrices = np.empty((rank, rank, 3), np.float32)
    traces = np.empty((3, max(axes[0][0].shape[2], axes[1][0].shape[2])), np.float32)
    share, count = 1 / covariance.shape[1], bands * antennas
    for item in range(start, stop):
        b, k = divmod(item, streams)
        for i in range(rank):
            for j in range(0, rank, WIDTH):
                left = blank(learned)
                for s in range(covariance.shape[1]):
                    left += read(covariance[b, s], k * rank + i, k * rank + j)
                write(learned, i, j, left * -share)
            learned[i, i] += 1
        multiply(squared, learned, learned)
        for i in range(rank):
            for j in range(i + 1):
                scatter = blank(traces)
                for s in range(bands):
                    for n in range(0, antennas, WIDTH):
                        scatter += dot(read(mean[b, s, k], i, n), read(mean[b, s, k], j, n))
                both = 1 if i == j else 2
                matrices[i, j, 0] = both * total(scatter)
                matrices[i, j, 1] = both * count * learned[i, j].real
                matrices[i, j, 2] = both * count * squared[i, j].real
        for axis in range(2):
            settings = (rule[axis], rule[2], rule[3], rule[4 + axis], rule[6 + axis])
            _along(axes[axis], b, k, matrices, traces, noise_ratio[b], settings, bounds, axis == 0)
    return True


@routine
def _along(
    axis: tuple[Array, ...],
    b: int,
    k: int,
    matrices: Array,
    traces: Array,
    noise_ratio: float,
    settings: tuple[Any, ...],
    bounds: tuple[float, float],
    sums_to_one: bool,
) -> None:
    """One profile's update.

    Args:
        axis: the profiles ``[B, K, G]``, the starting one ``[G]``, the axis's ``atoms``, the
            other's ``which``, and the new profiles, which are written.
        matrices: the lower triangles of the three that are traced, with the upper added to them.
    """
    keep_small()
    profile, start, atoms = axis[0][b, k], axis[1], axis[2][b, k]
    other, out, taps = axis[3][b, k], axis[4][b, k], len(profile)
    (full_step, caution, inertia, blur, tilt), (least, tiny) = settings, bounds
    for g in range(0, taps, WIDTH):
        first = second = third = blank(atoms)
        for i in range(len(other)):
            for j in range(i + 1):
                if other[i] == other[j]:
                    both = read(atoms, i, g) * read(atoms, j, g)
                    first += matrices[i, j, 0] * both
                    second += matrices[i, j, 1] * both
                    third += matrices[i, j, 2] * both
        write(traces, 0, g, first)
        write(traces, 1, g, second)
        write(traces, 2, g, third)
    moved, before, after = traces[0], 0.0, 0.0
    for g in range(taps):
        found, due = max(profile[g] * traces[0, g], 0.0), max(profile[g] * traces[1, g], 0.0)
        squared = max(profile[g] * traces[2, g], 0.0)
        ratio = (found + inertia) / (squared + noise_ratio * (due - squared) + inertia)
        step = full_step * (1 + caution) / (squared / (due + tiny) + caution)
        factor = ratio**step if ratio < 1 else 1 + step * (ratio - 1)
        moved[g] = profile[g] * min(max(factor, least), 1 / least) + tiny
    for g in range(taps):
        neighbours = moved[max(g - 1, 0)] + moved[min(g + 1, taps - 1)]
        smoothed = (moved[g] + blur * neighbours) / (1 + 2 * blur)
        out[g] = smoothed * start[g] ** tilt
        before, after = before + smoothed, after + out[g]
    for g in range(taps):
        out[g] *= (1.0 if sums_to_one else before) / after
