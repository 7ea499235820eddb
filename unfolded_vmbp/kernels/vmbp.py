"""The compiled twin of ``vmbp``."""

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels import channel
from unfolded_vmbp.kernels.functions import bessel_ratio, nearest
from unfolded_vmbp.kernels.lanes import WIDTH, at, below, load, put, store, total, zeros
from unfolded_vmbp.kernels.runtime import Floats, Given, Lanes, helper, kernel, run, scratch


@helper
def _moment(re: Lanes, im: Lanes) -> tuple[Lanes, Lanes]:
    ratio = bessel_ratio(re * re + im * im)
    return re * ratio, im * ratio


@helper
def _contributions(
    planes: Floats, messages: Floats, belief: Floats, first: int, last: int, width: int, out: Floats
) -> None:
    """h·m₁(belief - message) on the edges of antennas ``first`` to ``last``."""
    start = 2 * first * width
    for k in range(0, width, WIDTH):
        total_re, total_im = load(belief, k), load(belief, width + k)
        for i in range(start + k, 2 * last * width, 2 * width):
            re, im = _moment(total_re - load(messages, i), total_im - load(messages, i + width))
            store(out, i - start, re * load(planes, i) - im * load(planes, i + width))
            store(out, i - start + width, re * load(planes, i + width) + im * load(planes, i))


@helper
def _update(
    y: Floats, index: int, gain: float, planes: Floats, contributions: Floats, first: int,
    last: int, width: int, keep: float, weight: float, messages: Floats, belief: Floats,
) -> None:  # fmt: skip
    """message ← keep·message + weight·h*·(y - the others' contributions); add it to ``belief``."""
    antennas, start = y.shape[2] // 2, 2 * first * width
    for n in range(first, last):
        row = 2 * n * width
        sum_re = sum_im = zeros(planes)
        for i in range(row, row + width, WIDTH):
            sum_re += load(contributions, i - start)
            sum_im += load(contributions, i - start + width)
        left_re = at(y, 2 * (index * antennas + n)) * gain - total(sum_re)
        left_im = at(y, 2 * (index * antennas + n) + 1) * gain - total(sum_im)
        for i in range(row, row + width, WIDTH):
            re, im = (
                load(contributions, i - start) + left_re,
                load(contributions, i - start + width) + left_im,
            )
            h_re, h_im = load(planes, i) * weight, load(planes, i + width) * weight
            new_re = keep * load(messages, i) + h_re * re + h_im * im
            new_im = keep * load(messages, i + width) + h_re * im - h_im * re
            store(messages, i, new_re)
            store(messages, i + width, new_im)
            store(belief, i - row, load(belief, i - row) + new_re)
            store(belief, i - row + width, load(belief, i - row + width) + new_im)


@helper
def _moved(belief: Floats, means: Floats, width: int, tolerance: float) -> bool:
    """Whether a belief's mean is further than ``tolerance`` from ``means``, which it replaces."""
    moved = 0
    for k in range(0, width, WIDTH):
        re, im = _moment(load(belief, k), load(belief, width + k))
        step_re, step_im = re - load(means, k), im - load(means, width + k)
        moved |= below(tolerance * tolerance, step_re * step_re + step_im * step_im)
        store(means, k, re)
        store(means, width + k, im)
    return moved != 0


@kernel
def _detect(
    start: int, stop: int, y: Floats, h: Floats, noise_var: Floats, least: float,
    table: Floats, tolerance: float, order: int, symbols: NDArray[np.int64], eta: Floats,
) -> bool:  # fmt: skip
    length, antennas, users = y.shape[1], h.shape[1], h.shape[2] // 2
    width = channel.padded(users)
    edges = 2 * antennas * width
    # Antennas go in strips that stay in the first-level cache between the two half-steps.
    strip = max(1, 1024 // width)
    planes, messages = scratch(edges, h), scratch(edges, h)
    contributions, means = scratch(2 * strip * width, h), scratch(2 * width, h)
    belief, before = scratch(2 * width, h), scratch(2 * width, h)
    gain, unit = 1.0, 1.0
    for index in range(start, stop):
        block, vector = divmod(index, length)
        if vector == 0 or index == start:
            gain = channel.read_channel(h, block, planes)
            energy = zeros(planes)
            for i in range(0, edges, WIDTH):
                energy += load(planes, i) * load(planes, i)
            unit = total(energy) / users if total(energy) > 0 else 1.0
        noise = channel.bounded_noise(noise_var, block, vector, gain, unit, least)
        contributions[:] = 0
        for t in range(len(table)):
            damping = table[t, 0] if t else 1.0
            weight = 2 * damping / (table[t, 1] * noise + table[t, 2] * unit)
            channel.copy(belief, 0, before, 2 * width)
            belief[:] = 0
            for first in range(0, antennas, strip):
                last = min(antennas, first + strip)
                if t:
                    _contributions(planes, messages, before, first, last, width, contributions)
                _update(
                    y, index, gain, planes, contributions, first,
                    last, width, 1 - damping, weight, messages, belief,
                )  # fmt: skip
            if tolerance >= 0 and not _moved(belief, means, width, tolerance) and t:
                break
        channel.write_row(belief, 0, users, eta, index)
        for k in range(0, width, WIDTH):
            re, im = load(belief, k), load(belief, width + k)
            if not np.isfinite(total(re + im)):
                return False
            store(belief, k, nearest(re, im, order))
        for k in range(users):
            put(symbols, index * users + k, at(belief, k))
    return True


def detect(
    given: Given, table: Floats, tolerance: float | None, order: int
) -> tuple[NDArray[np.int64], Floats] | None:
    """Decisions ``[B, L, K]`` and beliefs ``[B, L, K, 2]``; None if the input is not finite.

    Args:
        table: each layer's damping, noise scale and noise floor.
    """
    blocks, length, antennas, users = given.sizes
    symbols = np.empty((blocks, length, users), np.int64)
    eta = np.empty((blocks, length, users, 2), table.dtype)
    work = 80 * antennas * users * len(table)
    stop_at = -1.0 if tolerance is None else tolerance
    return (
        (symbols, eta) if run(_detect, given, work, table, stop_at, order, symbols, eta) else None
    )
