"""The compiled twin of ``kbest``; the detector's docstring has the method."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels import channel
from unfolded_vmbp.kernels.lanes import (
    WIDTH,
    at,
    below,
    count_bits,
    if_less,
    load,
    maximum,
    minimum,
    put,
    store,
    total,
    zeros,
)
from unfolded_vmbp.kernels.runtime import Floats, Given, helper, kernel, run, scratch

Indices = NDArray[np.int64]
TIE_BREAK = 1e-4
"""Users of equal power tie exactly in the ordering; this bias, not rounding, picks the first."""


class Survivors(NamedTuple):
    """The search's result."""

    symbols: Indices  # the best path, [B, L, K]
    paths: NDArray[np.int16]  # [B, L, P, K]
    scores: Floats  # log-likelihoods, the best at 0, [B, L, P]
    alone: Floats  # each symbol's belief given the best path's other symbols, [B, L, K, 2]


@helper
def _plan(
    covariance: Floats, users: int, sequence: Indices, weights: Floats, slopes: Floats
) -> None:
    """Order the users. For each level, write 1/P_kk and the column P[:, k]/P_kk. Uses up P."""
    width = channel.padded(users)
    for k in range(users):
        sequence[k] = k
    for level in range(users):
        pick, least = level, math.inf
        for i in range(level, users):
            variance = at(covariance, (2 * width + 1) * sequence[i]) * (1 + TIE_BREAK * sequence[i])
            if variance < least:
                pick, least = i, variance
        user = sequence[pick]
        sequence[pick], sequence[level] = sequence[level], user
        column = 2 * width * user
        weight = 1 / at(covariance, column + user)
        weights[level] = weight
        for i in range(2 * width):
            put(slopes, 2 * width * level + i, at(covariance, column + i) * weight)
        for i in range(level + 1, users):
            other = 2 * width * sequence[i]
            re, im = (
                -weight * at(covariance, other + user),
                -weight * at(covariance, other + width + user),
            )
            channel.add_multiple(
                covariance, other, covariance, other, re, im, covariance, column, width
            )


@helper
def _expand(
    parents: Floats, room: int, count: int, weight: float, points: Floats, children: Floats
) -> float:
    """Write each child's metric, by lanes of parents and then by point. Return a bound on them.

    ``parents`` has four rows of ``room``: metric, the user's centre (two) and the path's number.
    """
    order, top = len(points) // 2, zeros(children)
    for p in range(0, count, WIDTH):
        metric, re, im = load(parents, p), load(parents, room + p), load(parents, 2 * room + p)
        number = load(parents, 3 * room + p)
        for m in range(order):
            miss_re, miss_im = at(points, 2 * m) - re, at(points, 2 * m + 1) - im
            child = maximum(
                minimum(metric + weight * (miss_re * miss_re + miss_im * miss_im), 1e30), 0.0
            )
            top = maximum(top, if_less(number, count, child, 0.0))
            store(children, p * order + m * WIDTH, if_less(number, count, child, math.inf))
    return float(total(top) * 1.01 + 1e-30)


@helper
def _select(children: Floats, size: int, wanted: int, high: float, kept: Indices) -> None:
    """Write the positions of the ``wanted`` least children, found by bisecting on their value."""
    low = 0.0
    for _ in range(200):
        # The threshold usually lies far below the bound, so the first steps are longer.
        middle = (low + high) / 2 if low else high / 8
        found = 0
        for i in range(0, size, WIDTH):
            found += count_bits(below(load(children, i), middle))
        if found <= wanted:
            low = middle
        if found >= wanted:
            high = middle
        if high - low <= 1e-15 * high or high < 1e-35:
            break
    filled = 0
    for ties in (False, True):
        for i in range(0, size if filled < wanted else 0, WIDTH):
            bits = below(load(children, i), low)
            if ties:
                bits ^= below(load(children, i), high)
            while bits and filled < wanted:
                put(kept, filled, i + count_bits((bits & -bits) - 1))
                bits &= bits - 1
                filled += 1


@helper
def _condition_on_best(
    matrix: Floats,
    z: Floats,
    users: int,
    best: Indices,
    index: int,
    points: Floats,
    noise: float,
    spare: Floats,
) -> None:
    """Replace z by η = 2·(z - Gx̂ + g·x̂)/σ²."""
    width = channel.padded(users)
    channel.write_points(best, index, points, spare)
    for k in range(users):
        power = at(matrix, (2 * width + 1) * k)
        put(z, k, at(z, k) + power * at(spare, k))
        put(z, width + k, at(z, width + k) + power * at(spare, width + k))
    for k in range(0, width, WIDTH):
        re, im = channel.product(matrix, k, users, spare, 0)
        store(z, k, (load(z, k) - re) * (2 / noise))
        store(z, width + k, (load(z, width + k) - im) * (2 / noise))


@kernel
def _search(
    start: int, stop: int, y: Floats, h: Floats, noise_var: Floats, least: float, rounding: float,
    points: Floats, symbols: Indices, paths: NDArray[np.int16], scores: Floats, alone: Floats,
) -> bool:  # fmt: skip
    length, antennas, users = y.shape[1], h.shape[1], h.shape[2] // 2
    order, most = len(points) // 2, paths.shape[2]
    width, room, shift = channel.padded(users), channel.padded(most), count_bits(order - 1)
    row, square = 2 * width, 2 * width * width
    planes, spare, matrix = scratch(antennas * row, h), scratch(square, h), scratch(square, h)
    inverse, covariance = scratch(square, noise_var), scratch(square, noise_var)
    z, exact, slopes = scratch(row, h), scratch(2 * row, noise_var), scratch(square, h)
    centres, parents = scratch(2 * most * row, h), scratch(4 * room, h)
    children, best = scratch(room * order, h), scratch(row, h)
    sequence, weights = np.zeros(users, np.int64), np.zeros(users)
    kept, trail = np.zeros(most, np.int64), np.zeros((users, most), np.int64)
    for p in range(room):
        parents[3 * room + p] = p
    gain, unit, noise = 1.0, 1.0, 1.0
    for index in range(start, stop):
        block, vector = divmod(index, length)
        new_channel = vector == 0 or index == start
        if new_channel:
            gain = channel.read_channel(h, block, planes)
            channel.gram(h, block, planes, spare, matrix, 0)
            unit = channel.mean_power(matrix, 0, users)
        if not channel.matched(y, index, gain, planes, width, z, 0):
            return False
        if new_channel or noise_var.shape[1] > 1:
            noise = channel.bounded_noise(noise_var, block, vector, gain, unit, least)
            channel.loaded_inverse(matrix, users, noise, rounding, inverse)
            channel.copy(inverse, 0, covariance, square)
            _plan(covariance, users, sequence, weights, slopes)
        channel.copy(z, 0, exact, row)
        for k in range(0, width, WIDTH):
            re, im = channel.product(inverse, k, users, exact, 0)
            store(exact, row + k, re)
            store(exact, row + width + k, im)
        channel.copy(exact, row, centres, row)
        parents[0], count, old, new = 0, 1, 0, most * row
        for level in range(users):
            user = sequence[level]
            for p in range(count):
                put(parents, room + p, at(centres, old + p * row + user))
                put(parents, 2 * room + p, at(centres, old + p * row + width + user))
            bound = _expand(parents, room, count, weights[level], points, children)
            size, count = channel.padded(count) * order, min(most, count * order)
            _select(children, size, count, bound, kept)
            for p in range(count):
                child = at(kept, p)
                point = (child >> 4) & (order - 1)
                parent = (child >> (4 + shift) << 4) | (child & (WIDTH - 1))
                step_re = at(points, 2 * point) - at(parents, room + parent)
                step_im = at(points, 2 * point + 1) - at(parents, 2 * room + parent)
                channel.add_multiple(
                    centres, new + p * row, centres, old + parent * row,
                    step_re, step_im, slopes, level * row, width,
                )  # fmt: skip
                put(parents, p, at(children, child))
                put(trail, level * most + p, parent << shift | point)
            old, new = new, old
        winner = 0
        for p in range(most):
            kept[p] = p
            winner = p if parents[p] < parents[winner] else winner
        for level in range(users - 1, -1, -1):
            for p in range(most):
                step = at(trail, level * most + at(kept, p))
                put(paths, (index * most + p) * users + at(sequence, level), step & (order - 1))
                put(kept, p, step >> shift)
        for p in range(most):
            put(scores, index * most + p, (parents[winner] - parents[p]) / noise)
        for k in range(users):
            put(symbols, index * users + k, at(paths, (index * most + winner) * users + k))
        _condition_on_best(matrix, z, users, symbols, index, points, noise, best)
        channel.write_row(z, 0, users, alone, index)
    return True


def search(given: Given, points: Floats, paths: int, rounding: float) -> Survivors | None:
    """Keep ``paths`` paths, at most Mᴷ, over ``points [2M]``; None if the input is not finite."""
    blocks, length, antennas, users = given.sizes
    found = Survivors(
        np.empty((blocks, length, users), np.int64),
        np.empty((blocks, length, paths, users), np.int16),
        np.empty((blocks, length, paths), points.dtype),
        np.empty((blocks, length, users, 2), points.dtype),
    )
    work = users * (2 * antennas * users + paths * (4 * users + 20 * len(points)))
    return found if run(_search, given, work, rounding, points, *found) else None
