"""A channel layer's posterior: the twin of ``channel_layer.fit_channel``.

Only the basis functions that a stream uses get a column, and only the elements on which it sends
enter its rows. z stands beside G, so that the same products make it and carry it through the solve.
"""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.slots.matrices import Array, adjoint_product, blank, invert, read, write

_CHUNK = 32
"""The elements that are added to G at a time."""
_EPSILON = float(np.finfo(np.float32).eps)


@kernel
def posterior(
    start: int,
    stop: int,
    y: Array,  # [B, S, E, N]
    functions: Array,  # [B, K, E, r]
    power: Array,  # [B, K, r]
    mean: Array,  # [B, S', E, K]
    weight: Array,  # [B, S', E]
    spread: Array,  # [B, S', E or 0, K, K]
    covariance: Array,  # out: [B, S', K·r, K·r]
    coefficients: Array,  # out: [B, S, K·r, N]
) -> bool:
    """For each of the B·S' matrices."""
    keep_small()
    _, streams, rank = power.shape
    alike, antennas = y.shape[1] // mean.shape[1], y.shape[3]
    most, sides = streams * rank, alike * antennas
    width = padded(most + sides) + WIDTH // 2  # rows a power of two apart would crowd the cache
    memory = np.empty((3 * most + 2 * _CHUNK, width), y.dtype)
    edges = np.empty(streams + 1, np.int64)
    for item in range(start, stop):
        b, s = divmod(item, mean.shape[1])
        edges[0] = size = 0
        for k in range(streams):
            for i in range(rank):
                size += power[b, k, i] > 0
            edges[k + 1] = size
        system, root = memory[:size, : size + sides], memory[most : most + size, :size]
        inverse, own = memory[2 * most : 2 * most + size], y[b, s : s + alike]
        for k in range(streams):
            given = (own, functions[b], mean[b, s], weight[b, s], spread[b, s])
            _rows(system, k, edges, memory[3 * most :], given)
        invert(system, root, inverse[:, :size])
        adjoint_product(inverse[:, size : size + sides], root, system[:, size:], 0)
        _spread_out(inverse, edges, covariance[b, s], coefficients[b, s : s + alike])
    return True


@routine
def _rows(system: Array, k: int, edges: Array, chunk: Array, given: tuple[Array, ...]) -> None:
    """Stream k's rows of [G + I, z], from the diagonal on."""
    keep_small()
    y, functions, mean, weight, spread = given
    first, size, count = edges[k], len(system), 0
    rows, left, right = system[first : edges[k + 1]], chunk[:_CHUNK], chunk[_CHUNK:]
    for i in range(len(rows)):
        for j in range(0, system.shape[1], WIDTH):
            write(rows, i, j, blank(rows))
    for e in range(len(mean) if len(rows) else 0):
        if len(spread) or mean[e, k] != 0:
            own = mean[e, k].conjugate() * weight[e]
            _scaled(left, count, 0, np.complex64(1), functions[k], e, len(rows))
            for j in range(k, len(functions)):
                factor = own * mean[e, j]
                if len(spread):
                    factor += spread[e, j, k] * weight[e]
                _scaled(right, count, edges[j], factor, functions[j], e, edges[j + 1] - edges[j])
            for s in range(len(y)):
                _scaled(right, count, size + s * y.shape[2], own, y[s], e, y.shape[2])
            count += 1
        if count == _CHUNK or e == len(mean) - 1:
            terms = right[:count, first : system.shape[1]]
            adjoint_product(rows[:, first:], left[:count, : len(rows)], terms, 1)
            count = 0
    for i in range(first, edges[k + 1]):
        system[i, i] = 1 + (1 + _EPSILON) * system[i, i].real


@helper
def _scaled(out: Array, row: int, at: int, factor: complex, x: Array, e: int, count: int) -> None:
    """``factor·x[e, :count]`` to ``out[row, at:]``. The rest of the last group is overwritten."""
    for j in range(0, count, WIDTH):
        write(out, row, at + j, factor * read(x, e, j))


@routine
def _spread_out(found: Array, edges: Array, covariance: Array, coefficients: Array) -> None:
    """[P, c] with r places for each stream. A function that is not used keeps its prior."""
    keep_small()
    streams, antennas = len(edges) - 1, coefficients.shape[2]
    rank, size = len(covariance) // streams, edges[streams]
    for row in range(len(covariance)):
        own = edges[row // rank] + row % rank
        used = own < edges[row // rank + 1]
        for j in range(0, len(covariance), WIDTH):
            write(covariance, row, j, blank(found))
        for k in range(streams if used else 0):
            block = found[:, edges[k] : edges[k + 1]]
            for j in range(0, block.shape[1], WIDTH):
                write(covariance, row, k * rank + j, read(block, own, j))
        if not used:
            covariance[row, row] = 1
        for s in range(len(coefficients)):
            for j in range(0, antennas, WIDTH):
                value = read(found, own, size + s * antennas + j) if used else blank(found)
                write(coefficients[s], row, j, value)
