"""From the coefficients to the elements: the channel, what it predicts, and its error.

These are the twins of ``Basis.at`` and ``Design.times``, and of ``error_variance`` and
``_channels`` in ``symbol_layer.py``.
"""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import kernel
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.lanes import WIDTH, dot, minus_product, total
from unfolded_vmbp.kernels.slots.access import Array, blank, read, write
from unfolded_vmbp.kernels.slots.matrices import multiply, scale_row

_CHUNK = 32
"""The elements that are worked on at a time."""


@kernel
def functions_at(
    start: int,
    stop: int,
    time: Array,  # [B, K, T, r]
    band: Array,  # [B, K, W, r]
    symbol: Array,  # [E]
    offset: Array,  # [E]
    out: Array,  # [B, K, E, r]
) -> bool:
    """For each of the B·K streams."""
    keep_small()
    for item in range(start, stop):
        b, k = divmod(item, out.shape[1])
        over_time, over_band, own = time[b, k], band[b, k], out[b, k]
        for e in range(len(own)):
            for i in range(0, own.shape[1], WIDTH):
                write(own, e, i, read(over_time, symbol[e], i) * read(over_band, offset[e], i))
    return True


@kernel
def predictions(
    start: int,
    stop: int,
    functions: Array,  # [B, K, E, r]
    mean: Array,  # [B or 1, S', E, K]
    coefficients: Array,  # [B, S, K·r, N]
    out: Array,  # [B, S, E, N]
) -> bool:
    """For each of the B·S sub-bands."""
    keep_small()
    _, streams, elements, rank = functions.shape
    design = np.empty((_CHUNK, streams * rank), functions.dtype)
    for item in range(start, stop):
        b, s = divmod(item, out.shape[1])
        symbols = mean[b % len(mean), s % mean.shape[1]]
        for first in range(0, elements, _CHUNK):
            for k in range(streams):
                for e in range(first, min(first + _CHUNK, elements)):
                    scale_row(design, e - first, k * rank, symbols[e, k], functions[b, k], e, rank)
            multiply(out[b, s, first : first + _CHUNK], design, coefficients[b, s])
    return True


@kernel
def error_variances(
    start: int,
    stop: int,
    functions: Array,  # [B, K, E, r]
    covariance: Array,  # [B, S', K, r, r]
    out: Array,  # [B, S', E, K]
) -> bool:
    """For each of the B·S' sub-bands."""
    keep_small()
    _, streams, elements, rank = functions.shape
    product = np.empty((_CHUNK, rank), functions.dtype)
    for item in range(start, stop):
        b, s = divmod(item, out.shape[1])
        for k in range(streams):
            for first in range(0, elements, _CHUNK):
                own = functions[b, k, first : first + _CHUNK]
                multiply(product[: len(own)], own, covariance[b, s, k])
                for e in range(len(own)):
                    found = blank(out)
                    for i in range(0, rank, WIDTH):
                        found += dot(read(product, e, i), read(own, e, i))
                    out[b, s, first + e, k] = max(total(found), 0)
    return True


@kernel
def channels(
    start: int,
    stop: int,
    functions: Array,  # [B, K, E, r]
    coefficients: Array,  # [B, S, K, r, N]
    residual: Array,  # [B, S, E or 0, N]
    pull: Array,  # [B, S, E or 0, K]
    out: Array,  # [B, S, E, N, K]
) -> bool:
    """For each of the B·S sub-bands."""
    keep_small()
    _, bands, elements, antennas, streams = out.shape
    h = np.empty((_CHUNK, antennas), out.dtype)
    for item in range(start, stop):
        b, s = divmod(item, bands)
        left = residual[b, s]
        for first in range(0, elements, _CHUNK):
            count = min(_CHUNK, elements - first)
            for k in range(streams):
                multiply(h[:count], functions[b, k, first:], coefficients[b, s, k])
                for e in range(count if len(left) else 0):
                    own = pull[b, s, first + e, k]
                    for n in range(0, antennas, WIDTH):
                        write(h, e, n, minus_product(read(h, e, n), own, read(left, first + e, n)))
                for e in range(count):
                    for n in range(antennas):
                        out[b, s, first + e, n, k] = h[e, n]
    return True
