"""What rests on (HᴴH + load)⁻¹ at each of some elements, in double precision.

These are the twins of ``noise.distortion_of`` and ``symbol_layer.error_correlation``.
"""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    conj,
    dot,
    if_less,
    maximum,
    minus_product,
    pair,
    plus_product,
    sqrt,
    total,
    zeros,
)
from unfolded_vmbp.kernels.slots.access import Array


@helper
def _zero(like: Grid) -> Lanes:
    return pair(zeros(like), zeros(like))


@routine
def _channels(functions: Array, coefficients: Array, first: int, h: Grid, buffer: Grid) -> None:
    """``h [K, N]`` at the 16 elements from ``first`` on, with the last repeated at the end."""
    streams, elements, rank = functions.shape
    for k in range(streams):
        for lane in range(WIDTH):
            for i in range(rank):
                buffer.scalar[i, lane] = functions[k, min(first + lane, elements - 1), i]
        for n in range(coefficients.shape[2]):
            found = _zero(h)
            for i in range(rank):
                found = plus_product(found, buffer[i], coefficients[k, i, n])
            h[k, n] = found


@helper
def _inner(a: Grid, b: Grid) -> Lanes:
    found = _zero(a)
    for n in range(a.shape[0]):
        found = plus_product(found, conj(a[n]), b[n])
    return found


@routine
def _loaded_inverse(h: Grid, least: float, share: float, load: Grid, out: Grid) -> None:
    """(G + load)⁻¹, with ``load [K]`` set to least + share·diag G, by Gauss and Jordan."""
    streams = load.shape[0]
    for k in range(streams):
        for j in range(k + 1):
            out[k, j] = _inner(h[k], h[j])
            out[j, k] = conj(out[k, j])
        load[k] = least + share * out[k, k].real
        out[k, k] = out[k, k].real + load[k]
    for k in range(streams):
        pivot = 1 / out[k, k].real
        out[k, k] = 1.0
        for j in range(streams):
            out[k, j] = out[k, j] * pivot
        for i in range(streams):
            if i != k:
                factor = out[i, k]
                out[i, k] = 0.0
                for j in range(streams):
                    out[i, j] = minus_product(out[i, j], factor, out[k, j])


@kernel
def correlations(
    start: int,
    stop: int,
    functions: Array,  # [B, K, E', r]
    coefficients: Array,  # [B, S, K, r, N]
    noise_var: Array,  # [B, S]
    out: Array,  # [B, S, E', K, K]
) -> bool:
    """For each of the B·S sub-bands."""
    _, bands, streams, rank, antennas = coefficients.shape
    wide, elements = np.empty(0), functions.shape[2]
    h, inverse = (
        complex_scratch((streams, antennas), wide),
        complex_scratch((streams, streams), wide),
    )
    buffer, scale = complex_scratch((rank,), wide), scratch((streams,), wide)
    for item in range(start, stop):
        b, s = divmod(item, bands)
        for first in range(0, elements, WIDTH):
            _channels(functions[b], coefficients[b, s], first, h, buffer)
            _loaded_inverse(h, np.float64(noise_var[b, s]), 1e-4, scale, inverse)
            for k in range(streams):
                scale[k] = 1 / sqrt(inverse[k, k].real)
            for k in range(streams):
                for j in range(streams):
                    buffer[0] = inverse[k, j] * (scale[k] * scale[j])
                    for lane in range(min(WIDTH, elements - first)):
                        out[b, s, first + lane, k, j] = buffer.scalar[0, lane]
    return True


@kernel
def distortions(
    start: int,
    stop: int,
    functions: Array,  # [B, K, E', r]
    coefficients: Array,  # [B, S, K, r, N]
    residual: Array,  # [B, S, E', N]
    variance: Array,  # [B, S]
    doubt: Array,  # [B, S, E', K]
    sent: Array,  # [E', K]
    weight: Array,  # [B, S, E']
    most: float,
    significant: float,
    out: Array,  # [B, K]
) -> bool:
    """For each slot."""
    _, bands, streams, rank, antennas = coefficients.shape
    wide, elements = np.empty(0), functions.shape[2]
    h, inverse = (
        complex_scratch((streams, antennas), wide),
        complex_scratch((streams, streams), wide),
    )
    buffer, left = complex_scratch((rank,), wide), complex_scratch((antennas,), wide)
    matched, load = complex_scratch((streams,), wide), scratch((streams,), wide)
    groups, gains = groups_of(elements), scratch((streams,), wide)
    terms = scratch((bands * groups, streams, 3), wide)  # how far it is usable, excess and noise
    for b in range(start, stop):
        for g in range(bands * groups):
            s, first, own = g // groups, g % groups * WIDTH, terms[g]
            scale = 1 / np.sqrt(variance[b, s])
            for lane in range(WIDTH):
                e, is_there = min(first + lane, elements - 1), first + lane < elements
                for n in range(antennas):
                    left.scalar[n, lane] = residual[b, s, e, n] * scale
                for k in range(streams):
                    gains.scalar[k, lane] = sent[e, k] * scale
                    own.scalar[k, 0, lane] = sent[e, k] * weight[b, s, e] * is_there
                    own.scalar[k, 1, lane] = doubt[b, s, e, k]
            _channels(functions[b], coefficients[b, s], first, h, buffer)
            for k in range(streams):
                for n in range(antennas):
                    h[k, n] = h[k, n] * gains[k]
                matched[k] = _inner(h[k], left)
            _loaded_inverse(h, 1 / most, 1e-9, load, inverse)
            _add_excess(inverse, load, matched, own)
        for k in range(streams):
            found, spread = _weighted_mean(terms, k, most)
            out[b, k] = found if found > significant * spread else 0.0
    return True


@routine
def _add_excess(inverse: Grid, load: Grid, matched: Grid, terms: Grid) -> None:
    for k in range(load.shape[0]):
        noise, estimate = inverse[k, k].real, _zero(load)
        gain = maximum(1 - load[k] * noise, 1e-9)
        for j in range(load.shape[0]):
            noise -= dot(inverse[k, j], inverse[k, j]) * load[j]
            estimate = plus_product(estimate, inverse[k, j], matched[j])
        terms[k, 0] = if_less(0.5, gain, terms[k, 0], 0.0)
        terms[k, 1] += (dot(estimate, estimate) - noise) / (gain * gain)
        terms[k, 2] = noise / (gain * gain)


@routine
def _weighted_mean(terms: Grid, k: int, most: float) -> tuple[float, float]:
    """Stream k's excess, and the standard deviation of that."""
    found = weights = 0.0
    for _ in range(3):
        precisions = excess = zeros(terms)
        for g in range(terms.shape[0]):
            deviation = terms[g, k, 2] + found + 1e-12
            precision = terms[g, k, 0] / (deviation * deviation)
            precisions, excess = precisions + precision, excess + precision * terms[g, k, 1]
        weights = total(precisions) + 1e-12
        found = min(max(total(excess) / weights, 0.0), most)
    return found, 1 / np.sqrt(weights)
