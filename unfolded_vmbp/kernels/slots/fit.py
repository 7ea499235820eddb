"""A channel layer's posterior: the twin of ``channel_layer.fit_channel``.

Only the basis functions that a stream uses get a column, and only the elements on which it sends
enter its rows. z stands beside G, so that the same products make it and carry it through the solve.
Groups of streams that share no element, such as DMRS ports on different combs, are solved apart.
"""

import numpy as np

from unfolded_vmbp.kernels.runtime.compiling import kernel, routine
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.slots.access import Array, blank, write
from unfolded_vmbp.kernels.slots.matrices import adjoint_product, invert, scale_row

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
    edges, groups = np.empty(streams + 1, np.int64), np.zeros(streams, np.int64)
    for item in range(start, stop):
        b, s = divmod(item, mean.shape[1])
        given = (y[b, s : s + alike], functions[b], mean[b, s], weight[b, s], spread[b, s])
        _write_prior(covariance[b, s], coefficients[b, s : s + alike])
        if not spread.shape[2]:  # a spread joins all streams, which then stay in group 0
            _write_groups(mean[b, s], groups)
        for group in range(streams):
            edges[0] = size = 0
            for k in range(streams):
                for i in range(rank if groups[k] == group else 0):
                    size += power[b, k, i] > 0
                edges[k + 1] = size
            system, root = memory[:size, : size + sides], memory[most : most + size, :size]
            inverse = memory[2 * most : 2 * most + size]
            for k in range(streams):
                _rows(system, k, edges, memory[3 * most :], given)
            invert(system, root, inverse[:, :size])
            adjoint_product(inverse[:, size : size + sides], root, system[:, size:], 0)
            _spread_out(inverse, edges, covariance[b, s], coefficients[b, s : s + alike])
    return True


@routine
def _write_groups(mean: Array, out: Array) -> None:
    """Number the streams so that those with an element in common have the same number."""
    keep_small()
    for k in range(len(out)):
        out[k] = k
    for e in range(len(mean)):
        last = -1
        for k in range(len(out)):
            if mean[e, k] != 0:
                own = out[k]
                if last >= 0 and last != own:
                    for j in range(len(out)):
                        out[j] = own if out[j] == last else out[j]
                last = own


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
            scale_row(left, count, 0, np.complex64(1), functions[k], e, len(rows))
            for j in range(k, len(functions)):
                factor = own * mean[e, j]
                if len(spread):
                    factor += spread[e, j, k] * weight[e]
                columns = edges[j + 1] - edges[j]
                scale_row(right, count, edges[j], factor, functions[j], e, columns)
            for s in range(len(y)):
                scale_row(right, count, size + s * y.shape[2], own, y[s], e, y.shape[2])
            count += 1
        if count == _CHUNK or e == len(mean) - 1:
            terms = right[:count, first : system.shape[1]]
            adjoint_product(rows[:, first:], left[:count, : len(rows)], terms, 1)
            count = 0
    for i in range(first, edges[k + 1]):
        system[i, i] = 1 + (1 + _EPSILON) * system[i, i].real


@routine
def _write_prior(covariance: Array, coefficients: Array) -> None:
    """P = I and c = 0, which a function that is not used keeps."""
    keep_small()
    for row in range(len(covariance)):
        for j in range(0, len(covariance), WIDTH):
            write(covariance, row, j, blank(covariance))
        covariance[row, row] = 1
        for s in range(len(coefficients)):
            for j in range(0, coefficients.shape[2], WIDTH):
                write(coefficients[s], row, j, blank(covariance))


@routine
def _spread_out(found: Array, edges: Array, covariance: Array, coefficients: Array) -> None:
    """Write a group's [P, c] to the r places of each of its streams."""
    keep_small()
    streams, antennas, one = len(edges) - 1, coefficients.shape[2], np.complex64(1)
    rank, size = len(covariance) // streams, edges[streams]
    for k in range(streams):
        for own in range(edges[k], edges[k + 1]):
            row = k * rank + own - edges[k]
            for j in range(streams):
                block = found[:, edges[j] : edges[j + 1]]
                scale_row(covariance, row, j * rank, one, block, own, block.shape[1])
            for s in range(len(coefficients)):
                block = found[:, size + s * antennas :]
                scale_row(coefficients[s], row, 0, one, block, own, antennas)
