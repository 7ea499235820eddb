"""The compiled twin of the cascade's residual test."""

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels import channel
from unfolded_vmbp.kernels.lanes import WIDTH, at, load, store, total, zeros
from unfolded_vmbp.kernels.runtime import Floats, Given, kernel, run, scratch


@kernel
def _measure(
    start: int, stop: int, y: Floats, h: Floats, noise_var: Floats, least: float, rounding: float,
    loading: float, points: Floats, symbols: NDArray[np.int64], out: Floats,
) -> bool:  # fmt: skip
    length, antennas, users = y.shape[1], h.shape[1], h.shape[2] // 2
    width = channel.padded(users)
    row, square = 2 * width, 2 * width * width
    planes, spare, matrix = scratch(antennas * row, h), scratch(square, h), scratch(square, h)
    u, x = scratch(row, h), scratch(row, h)
    inverse, exact = scratch(square, noise_var), scratch(row, noise_var)
    gain, unit, noise, rank = 1.0, 1.0, 1.0, 1.0
    for index in range(start, stop):
        block, vector = divmod(index, length)
        new_channel = vector == 0 or index == start
        if new_channel:
            gain = channel.read_channel(h, block, planes)
            channel.gram(h, block, planes, spare, matrix, 0)
            unit = channel.mean_power(matrix, 0, users)
        if not channel.matched(y, index, gain, planes, width, u, 0):
            return False
        if new_channel or noise_var.shape[1] > 1:
            noise = channel.bounded_noise(noise_var, block, vector, gain, unit, least)
            channel.loaded_inverse(matrix, users, loading * noise, rounding, inverse)
            rank = 0.0
            for k in range(0, users * (row + 1), row + 1):
                rank += 1 - (loading * noise + rounding * at(matrix, k)) * at(inverse, k)
        channel.write_points(symbols, index, points, x)
        for k in range(0, width, WIDTH):
            re, im = channel.product(matrix, k, users, x, 0)
            store(u, k, load(u, k) - re)
            store(u, width + k, load(u, width + k) - im)
        channel.copy(u, 0, exact, row)
        energy = zeros(exact)
        for k in range(0, width, WIDTH):
            solved_re, solved_im = channel.product(inverse, k, users, exact, 0)
            energy += solved_re * load(exact, k) + solved_im * load(exact, width + k)
        out[0, block, vector] = total(energy) / (noise + 0.1 * rounding * unit)
        out[1, block, vector] = rank
    return True


def measure(
    given: Given, symbols: NDArray[np.int64], points: Floats, loading: float, rounding: float
) -> Floats | None:
    """The residual's energy and the effective rank, ``[2, B, L]``; None if not finite."""
    blocks, length, antennas, users = given.sizes
    out = np.empty((2, blocks, length))
    work = users * (4 * antennas + 12 * users + users * (2 * antennas + 8 * users) // length)
    return out if run(_measure, given, work, rounding, loading, points, symbols, out) else None
