"""The compiled twin of ``gram_vmbp``; ``detectors/gram_layer.py`` has the equations."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels import channel
from unfolded_vmbp.kernels.functions import midway, nearest, tanh_ratio
from unfolded_vmbp.kernels.lanes import (
    WIDTH,
    at,
    load,
    maximum,
    minimum,
    put,
    sqrt,
    store,
    total,
    zeros,
)
from unfolded_vmbp.kernels.runtime import Floats, Given, helper, kernel, run, scratch

# Columns of the table of layer values.
DAMPING, PULL, NOISE, INTERFERENCE, FLOOR, MISFIT, STEP, SHARPNESS, CROWDING, ONSAGER, MOMENTUM = (
    range(11)
)
# Rows of a vector's state; a complex one takes two.
Z, ETA, MEAN, BEFORE, FRESH, RESIDUAL, MIDWAY = range(0, 14, 2)
SPREAD, LEFT, VARIANCE, ROWS = range(14, 18)
SILENT = 1e-20


@helper
def _couple(slots: Floats, base: int, users: int) -> None:
    """After G's 2K rows, write g, 1/g, ρ, the sum of W's columns, and its K columns."""
    width = channel.padded(users)
    power = base + 2 * users * width
    inverse, overlap, leak = power + width, power + 2 * width, power + 4 * width
    for k in range(users):
        put(slots, power + k, at(slots, base + 2 * k * width + k))
    for k in range(0, width, WIDTH):
        store(slots, inverse + k, 1.0 / (load(slots, power + k) + SILENT))
        for j in range(users):
            re, im = (
                load(slots, base + 2 * j * width + k),
                load(slots, base + (2 * j + 1) * width + k),
            )
            store(slots, leak + j * width + k, (re * re + im * im) * load(slots, inverse + k))
    for k in range(users):
        put(slots, leak + k * width + k, 0.0)
    for k in range(0, width, WIDTH):
        rho = whole = zeros(slots)
        for j in range(users):
            rho += load(slots, leak + j * width + k) * at(slots, inverse + j)
            whole += load(slots, leak + j * width + k)
        store(slots, overlap + k, rho)
        store(slots, overlap + width + k, whole)


@helper
def _locate(state: Floats, i: int, width: int, order: int) -> None:
    re, im = midway(load(state, i + ETA * width), load(state, i + (ETA + 1) * width), order)
    store(state, i + MIDWAY * width, re)
    store(state, i + (MIDWAY + 1) * width, im)


@helper
def _estimate(
    state: Floats, i: int, width: int, table: Floats, t: int, cos: float, sin: float
) -> None:
    re, im = load(state, i + ETA * width), load(state, i + (ETA + 1) * width)
    mid_re, mid_im = load(state, i + MIDWAY * width), load(state, i + (MIDWAY + 1) * width)
    kappa2 = re * re + im * im
    ratio = 1.0 / (0.5 + sqrt(kappa2 + 2.25))
    slope = table[t, SHARPNESS] * sin
    edge = sqrt(kappa2 + 1e-12) * (slope * sin)
    lean = sin * tanh_ratio(slope * (im * mid_re - re * mid_im), edge)
    weight = table[t, PULL] * kappa2 * ratio * ratio
    re, im = re * ratio, im * ratio
    re += weight * (cos * mid_re - lean * mid_im - re)
    im += weight * (cos * mid_im + lean * mid_re - im)
    for part, value in enumerate((re, im)):
        store(state, i + (BEFORE + part) * width, load(state, i + (MEAN + part) * width))
        store(state, i + (MEAN + part) * width, value)
    store(state, i + SPREAD * width, maximum(1.0 - re * re - im * im, 0.0))


@helper
def _cancel(
    state: Floats, base: int, slots: Floats, slot: int, users: int, width: int, t: int
) -> float:
    """Write z - Gm and I = Wv. Return the sum of |z - Gm|²/g."""
    inverse, leak = slot + (2 * users + 1) * width, slot + (2 * users + 4) * width
    misfit = zeros(state)
    for k in range(0, width, WIDTH):
        # Both products in one loop: five independent sums keep the multipliers busy.
        # At the start, m = 0 and v = 1 leave nothing to multiply.
        rr = ii = ri = ir = zeros(state)
        left = zeros(state) if t else load(slots, leak - width + k)
        for j in range(users if t else 0):
            column, own = slot + 2 * j * width + k, base + MEAN * width + j
            g_re, g_im = load(slots, column), load(slots, column + width)
            m_re, m_im = at(state, own), at(state, own + width)
            rr += g_re * m_re
            ii += g_im * m_im
            ri += g_re * m_im
            ir += g_im * m_re
            left += load(slots, leak + j * width + k) * at(state, base + SPREAD * width + j)
        re = load(state, base + Z * width + k) - (rr - ii)
        im = load(state, base + (Z + 1) * width + k) - (ri + ir)
        store(state, base + FRESH * width + k, re)
        store(state, base + (FRESH + 1) * width + k, im)
        store(state, base + LEFT * width + k, left)
        misfit += (re * re + im * im) * load(slots, inverse + k)
    return float(total(misfit))


@helper
def _believe(
    state: Floats,
    i: int,
    width: int,
    slots: Floats,
    power: int,
    table: Floats,
    t: int,
    shared: float,
) -> None:
    """The next belief of one set of lanes; ``shared`` is the part of V that all users share."""
    g, left = load(slots, power), load(state, i + LEFT * width)
    variance = shared + table[t, INTERFERENCE] * left + table[t, FLOOR] * g
    damping = table[t, DAMPING] / (1.0 + table[t, CROWDING] * load(slots, power + 2 * width))
    # The row holds 1/V, which both this layer and the next divide by.
    echo = table[t, ONSAGER] * minimum(left * load(state, i + VARIANCE * width), 2.0)
    inverse = 1.0 / variance
    store(state, i + VARIANCE * width, inverse)
    for j in (i, i + width):
        residual, ahead = load(state, j + FRESH * width), load(state, j + MEAN * width)
        if t:
            old = load(state, j + RESIDUAL * width)
            residual = old + damping * (residual + echo * old - old)
            ahead += table[t, MOMENTUM] * (ahead - load(state, j + BEFORE * width))
        store(state, j + RESIDUAL * width, residual)
        store(state, j + ETA * width, (g * ahead + table[t, STEP] * residual) * (2.0 * inverse))


@helper
def _layers(tiled: tuple[Any, ...], width: int) -> None:
    """Run every layer on a tile of vectors, each step for all of them before the next."""
    state, count, slots, slot_of, noise, misfit, table, order, users = tiled
    cos, sin = math.cos(math.pi / order), math.sin(math.pi / order)
    stride, powers = ROWS * width, 2 * users * width
    for t in range(len(table)):
        if t:
            for v in range(count):
                for k in range(0, width, WIDTH):
                    _locate(state, v * stride + k, width, order)
            for v in range(count):
                for k in range(0, width, WIDTH):
                    _estimate(state, v * stride + k, width, table, t, cos, sin)
        for v in range(count):
            misfit[v] = _cancel(state, v * stride, slots, slot_of[v], users, width, t)
        for v in range(count):
            shared = table[t, NOISE] * noise[v] + table[t, MISFIT] * (1 / users) * misfit[v]
            for k in range(0, width, WIDTH):
                power = slot_of[v] + powers + k
                _believe(state, v * stride + k, width, slots, power, table, t, shared)


@helper
def _report(
    state: Floats, base: int, slots: Floats, power: int, noise: float, order: int,
    index: int, symbols: NDArray[np.int64], soft: Floats,
) -> None:  # fmt: skip
    """Write a vector's decisions, and Re η, Im η, g/σ² and |z - Gm|²/(g·σ²) for the readout."""
    users, width = symbols.shape[2], soft.shape[3]
    for k in range(0, width, WIDTH):
        i, out = base + k, 4 * index * width + k
        re, im = load(state, i + ETA * width), load(state, i + (ETA + 1) * width)
        u_re, u_im = load(state, i + FRESH * width), load(state, i + (FRESH + 1) * width)
        misfit = (u_re * u_re + u_im * u_im) * load(slots, power + width + k)
        store(soft, out, re)
        store(soft, out + width, im)
        store(soft, out + 2 * width, load(slots, power + k) * (1 / noise))
        store(soft, out + 3 * width, misfit * (1 / noise))
        store(state, i + LEFT * width, nearest(re, im, order))
    for k in range(users):
        put(symbols, index * users + k, at(state, base + LEFT * width + k))


@kernel
def _detect(
    start: int, stop: int, y: Floats, h: Floats, noise_var: Floats, least: float,
    table: Floats, order: int, symbols: NDArray[np.int64], soft: Floats,
) -> bool:  # fmt: skip
    length, antennas, users = y.shape[1], h.shape[1], h.shape[2] // 2
    width = channel.padded(users)
    # A layer is one long chain of dependent steps, so several vectors are run side by side.
    tile = max(1, 8 * WIDTH // width)
    slot_size, stride, powers = (3 * users + 4) * width, ROWS * width, 2 * users * width
    planes, spare = scratch(2 * antennas * width, h), scratch(2 * width * width, h)
    slots, state = scratch(tile * slot_size, h), scratch(tile * stride, h)
    slot_of, noise, misfit = np.zeros(tile, np.int64), np.zeros(tile), np.zeros(tile)
    block, vector = divmod(start, length)
    slot, gain, unit = 0, 1.0, 1.0
    for first in range(start, stop, tile):
        count = min(tile, stop - first)
        for v in range(count):
            if vector == 0 or first + v == start:
                slot = (slot + slot_size) % (tile * slot_size)
                gain = channel.read_channel(h, block, planes)
                channel.gram(h, block, planes, spare, slots, slot)
                unit = channel.mean_power(slots, slot, users)
                _couple(slots, slot, users)
            if not channel.matched(
                y, first + v, gain, planes, width, state, v * stride + Z * width
            ):
                return False
            slot_of[v] = slot
            noise[v] = channel.bounded_noise(noise_var, block, vector, gain, unit, least)
            for i in range(v * stride, v * stride + width, WIDTH):
                store(state, i + MEAN * width, zeros(state))
                store(state, i + (MEAN + 1) * width, zeros(state))
            block, vector = (block + 1, 0) if vector + 1 == length else (block, vector + 1)
        tiled = (state, count, slots, slot_of, noise, misfit, table, order, users)
        # The same call twice: with a constant width, LLVM folds most index arithmetic away.
        if width == WIDTH:
            _layers(tiled, WIDTH)
        else:
            _layers(tiled, width)
        for v in range(count):
            _report(
                state,
                v * stride,
                slots,
                slot_of[v] + powers,
                noise[v],
                order,
                first + v,
                symbols,
                soft,
            )
    return True


def detect(given: Given, table: Floats, order: int) -> tuple[NDArray[np.int64], Floats] | None:
    """Decisions ``[B, L, K]`` and the readout's inputs ``[B, L, 4, K]``; None if not finite."""
    blocks, length, antennas, users = given.sizes
    symbols = np.empty((blocks, length, users), np.int64)
    soft = np.empty((blocks, length, 4, -(-users // WIDTH) * WIDTH), table.dtype)
    work = users * (2 * antennas * (2 + users // length) + len(table) * (5 * users + 150))
    finite = run(_detect, given, work, table, order, symbols, soft)
    return (symbols, soft[..., :users]) if finite else None
