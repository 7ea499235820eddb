"""The prior across the antennas, and the solve with it: the twin of ``space.refine``."""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.lanes import WIDTH, dot, total, zeros
from unfolded_vmbp.kernels.slots.access import Array, blank, read, write
from unfolded_vmbp.kernels.slots.eigen import decompose
from unfolded_vmbp.kernels.slots.matrices import adjoint_product, invert, multiply

_TINY = 1e-20


@kernel
def priors(
    start: int,
    stop: int,
    mean: Array,  # [B, S, K, r, N]
    learned: Array,  # [B, S', K, r]
    groups: Array,  # the sizes of the Kronecker factors
    doubt: float,
    floor: float,
    most_dip: float,
    inverse: Array,  # out: R⁻ᵀ, [B, K, N, N]
    shrink: Array,  # out: [B, S', K, r]
    trusted: Array,  # out: whether R differs from I, [B, K]
) -> bool:
    """For each of the B·K streams. All matrices are transposed here, as cᴴ·c gives them."""
    keep_small()
    _, bands, streams, rank, antennas = mean.shape
    squares, spectrum = np.empty((3, antennas, antennas), mean.dtype), np.empty(antennas)
    scatter, covariance, root = squares[0], squares[1], squares[2]
    for item in range(start, stop):
        b, k = divmod(item, streams)
        signal, noise, alike = _TINY, 0.0, bands // learned.shape[1]
        for s in range(bands):
            adjoint_product(scatter, mean[b, s, k], mean[b, s, k], min(s, 1))
            for share in learned[b, s // alike, k]:
                signal, noise = signal + share * share, noise + share * (1 - share)
        for n in range(antennas):
            spectrum[n] = 1
            for m in range(antennas):
                covariance[n, m] = 1 / (1 + floor)
        stride, trusted[b, k] = antennas, False
        for size in groups:
            stride, others = stride // size, antennas // size
            factor, values = np.empty((2 * size + 2, size), np.complex128), np.empty((2, size))
            trust = _deviation(scatter, stride, signal * others, noise * others, doubt, factor)
            trusted[b, k] |= trust > 0
            decompose(factor[size : 2 * size], values, np.empty((size, 0)), factor[2 * size :])
            trust *= most_dip / max(-trust * values[0, size - 1], most_dip)
            _kronecker(covariance, spectrum, stride, trust, factor, values[0])
        for n in range(antennas):
            covariance[n, n] += floor / (1 + floor)
            spectrum[n] = (1 + floor) / (spectrum[n] + floor)
        invert(covariance, root, inverse[b, k])
        for s in range(learned.shape[1]):
            for i in range(rank):
                share, found = learned[b, s, k, i], 0.0
                for precision in spectrum:
                    found += 1 / (share + (1 - share) * precision)
                shrink[b, s, k, i] = found / antennas
    return True


@routine
def _deviation(
    scatter: Array, stride: int, count: float, noise: float, doubt: float, out: Array
) -> float:
    """Write a factor's deviation from I twice to ``out [2n + 2, n]``. Return the trust in it."""
    keep_small()
    size, level, distance = out.shape[1], 0.0, 0.0
    for i in range(size):
        for j in range(size):
            out[i, j] = 0
    for n in range(len(scatter)):
        i = n // stride % size
        level += scatter[n, n].real / size
        for j in range(size):
            out[i, j] += scatter[n, n + (j - i) * stride]
    scale = 1 / ((count + 1e-3) * max((level - noise) / (count + 1e-3), 0.7))
    for i in range(size):
        out[i, i] -= level
        for j in range(size):
            out[size + i, j] = out[i, j] = value = out[i, j] * scale
            distance += value.real * value.real + value.imag * value.imag
    return max(1 - doubt * size * size / (count * distance + 1e-6), 0.0)


@routine
def _kronecker(
    covariance: Array, spectrum: Array, stride: int, trust: float, deviation: Array, values: Array
) -> None:
    """Multiply in the factor I + trust·deviation, whose index counts every ``stride`` antennas."""
    keep_small()
    size = len(values)
    for n in range(len(spectrum)):
        i = n // stride % size
        spectrum[n] *= 1 + trust * values[i]
        for outer in range(0, len(spectrum), size * stride):
            for j in range(size):
                entry = np.complex64((i == j) + trust * deviation[i, j])
                for m in range(outer + j * stride, outer + (j + 1) * stride):
                    covariance[n, m] *= entry


@kernel
def conjugate_gradients(
    start: int,
    stop: int,
    covariance: Array,  # [B, S', K·r, K·r]
    mean: Array,  # [B, S, K·r, N]
    inverse: Array,  # R⁻ᵀ, [B, K, N, N]
    steps: int,
    out: Array,  # [B, S, K·r, N]
) -> bool:
    """For each of the B·S sub-bands."""
    keep_small()
    _, bands, rows, antennas = mean.shape
    work = np.empty((4, rows, antennas), mean.dtype)
    residual, direction, unconditioned, image = work[0], work[1], work[2], work[3]
    for item in range(start, stop):
        b, s = divmod(item, bands)
        x, last = out[b, s], np.inf
        _combine(x, 0.0, 1.0, mean[b, s])
        _prior_change(image, x, inverse[b])
        _combine(residual, 0.0, -1.0, image)
        for _ in range(steps):
            multiply(image, covariance[b, s % covariance.shape[1]], residual)
            size = _inner(residual, image) + _TINY
            _combine(direction, size / last, 1.0, image)
            _combine(unconditioned, size / last, 1.0, residual)
            _prior_change(image, direction, inverse[b])
            _combine(image, 1.0, 1.0, unconditioned)
            step, last = size / (_inner(direction, image) + _TINY), size
            _combine(x, 1.0, step, direction)
            _combine(residual, 1.0, -step, image)
    return True


@routine
def _prior_change(out: Array, x: Array, inverse: Array) -> None:
    """(R⁻¹ - I)·x."""
    rank = len(x) // len(inverse)
    for k in range(len(inverse)):
        multiply(out[k * rank : (k + 1) * rank], x[k * rank : (k + 1) * rank], inverse[k])
    _combine(out, 1.0, -1.0, x)


@routine
def _combine(x: Array, kept: float, factor: float, other: Array) -> None:
    """x ← kept·x + factor·other. If none of x is kept, it may hold anything."""
    keep_small()
    for i in range(len(x)):
        for j in range(0, x.shape[1], WIDTH):
            own = kept * read(x, i, j) if kept else blank(x)
            write(x, i, j, own + factor * read(other, i, j))


@helper
def _inner(a: Array, b: Array) -> float:
    found = zeros(blank(a))
    for i in range(len(a)):
        for j in range(0, a.shape[1], WIDTH):
            found += dot(read(a, i, j), read(b, i, j))
    return total(found)
