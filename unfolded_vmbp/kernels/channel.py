"""The linear algebra that the kernels share.

With ``width`` the number of users rounded up to whole lanes, a complex row takes 2·width floats:
the real parts, then the imaginary parts, both padded with zeros. ``planes`` holds H's N rows.
A K×K matrix is stored by columns, one such row each.
"""

import math

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.lanes import (
    WIDTH,
    absolute,
    at,
    below,
    evens,
    load,
    odds,
    prefetch,
    put,
    store,
    total,
    zeros,
)
from unfolded_vmbp.kernels.runtime import Floats, Lanes, helper


@helper
def padded(count: int) -> int:
    """``count`` rounded up to whole lanes."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@helper
def read_channel(h: Floats, block: int, planes: Floats) -> float:
    """Copy ``h[block]`` (``[N, 2K]``) to ``planes`` at a safe scale. Return the gain, or NaN."""
    antennas, users = h.shape[1], h.shape[2] // 2
    width, whole = padded(users), users // WIDTH * WIDTH
    size, rest = zeros(h), 0.0
    for n in range(antennas):
        source, row = (block * antennas + n) * 2 * users, 2 * n * width
        for k in range(0, whole, WIDTH):
            first, second = load(h, source + 2 * k), load(h, source + 2 * k + WIDTH)
            size += absolute(first) + absolute(second)
            store(planes, row + k, evens(first, second))
            store(planes, row + width + k, odds(first, second))
        for k in range(whole, users):
            re, im = at(h, source + 2 * k), at(h, source + 2 * k + 1)
            rest += abs(re) + abs(im)
            put(planes, row + k, re)
            put(planes, row + width + k, im)
    typical = (total(size) + rest) / (antennas * users)
    if typical == 0 or 1e-2 < typical < 1e2:
        return 1.0
    if not 1e-30 < typical < 1e30:
        return math.nan
    for i in range(0, 2 * antennas * width, WIDTH):
        store(planes, i, load(planes, i) * (1 / typical))
    return 1 / typical


@helper
def _term(planes: Floats, re: int, width: int, minus: Lanes, plus: Lanes, sum_: Lanes) -> Lanes:
    return sum_ + at(planes, re) * minus + at(planes, re + width) * plus


@helper
def gram(h: Floats, block: int, planes: Floats, spare: Floats, out: Floats, base: int) -> None:
    """Write G = HᴴH to ``out`` from ``base`` on, and start fetching the next block of ``h``.

    Re G is symmetric and Im G antisymmetric, so their sum holds both, at half the products.
    """
    antennas, users = h.shape[1], h.shape[2] // 2
    width = padded(users)
    ahead = (block + 1) * antennas * 2 * users
    end = ahead + antennas * 2 * users
    for k in range(0, width, WIDTH):
        for j in range(0, users, 8):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(planes)
            for row in range(0, 2 * antennas * width, 2 * width):
                prefetch(h, min(ahead, end))
                ahead += WIDTH
                re, im = load(planes, row + k), load(planes, row + width + k)
                minus, plus = re - im, re + im
                s0 = _term(planes, row + j, width, minus, plus, s0)
                s1 = _term(planes, row + j + 1, width, minus, plus, s1)
                s2 = _term(planes, row + j + 2, width, minus, plus, s2)
                s3 = _term(planes, row + j + 3, width, minus, plus, s3)
                s4 = _term(planes, row + j + 4, width, minus, plus, s4)
                s5 = _term(planes, row + j + 5, width, minus, plus, s5)
                s6 = _term(planes, row + j + 6, width, minus, plus, s6)
                s7 = _term(planes, row + j + 7, width, minus, plus, s7)
            for i, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                store(spare, 2 * (j + i) * width + k, sums)
    for j in range(users):
        for k in range(0, width, WIDTH):
            for i in range(WIDTH):
                put(spare, (2 * (k + i) + 1) * width + j, at(spare, 2 * j * width + k + i))
    for j in range(users):
        for k in range(2 * j * width, (2 * j + 1) * width, WIDTH):
            own, transposed = load(spare, k), load(spare, k + width)
            store(out, base + k, (own + transposed) * 0.5)
            store(out, base + k + width, (own - transposed) * 0.5)


@helper
def mean_power(matrix: Floats, base: int, users: int) -> float:
    """The mean of a Gram matrix's diagonal, or 1 if the whole channel is silent."""
    power = 0.0
    for k in range(users):
        power += at(matrix, base + 2 * k * padded(users) + k)
    return power / users if power > 0 else 1.0


@helper
def bounded_noise(
    noise_var: Floats, block: int, vector: int, gain: float, unit: float, least: float
) -> float:
    """A vector's σ² at the scale of ``planes``, from ``least`` to ``1/least`` times ``unit``."""
    given = noise_var[block, vector if noise_var.shape[1] > 1 else 0]
    return float(min(max(given * gain * gain, least * unit), unit / least))


@helper
def _matched(y: Floats, start: int, planes: Floats, k: int, width: int) -> tuple[Lanes, Lanes]:
    antennas = y.shape[2] // 2
    # Even and odd antennas have their own sums, or each addition would wait for the last.
    re = im = re_2 = im_2 = odd_re = odd_im = odd_re_2 = odd_im_2 = zeros(planes)
    for pair in range(antennas // 2):
        row, i = 4 * pair * width + k, start + 4 * pair
        h_re, h_im = load(planes, row), load(planes, row + width)
        re, re_2 = re + h_re * at(y, i), re_2 + h_im * at(y, i + 1)
        im, im_2 = im + h_re * at(y, i + 1), im_2 + h_im * at(y, i)
        h_re, h_im = load(planes, row + 2 * width), load(planes, row + 3 * width)
        odd_re, odd_re_2 = odd_re + h_re * at(y, i + 2), odd_re_2 + h_im * at(y, i + 3)
        odd_im, odd_im_2 = odd_im + h_re * at(y, i + 3), odd_im_2 + h_im * at(y, i + 2)
    if antennas % 2:
        row, i = 2 * (antennas - 1) * width + k, start + 2 * (antennas - 1)
        h_re, h_im = load(planes, row), load(planes, row + width)
        re += h_re * at(y, i) + h_im * at(y, i + 1)
        im += h_re * at(y, i + 1) - h_im * at(y, i)
    return (re + re_2) + (odd_re + odd_re_2), (im - im_2) + (odd_im - odd_im_2)


@helper
def matched(
    y: Floats, index: int, gain: float, planes: Floats, width: int, out: Floats, base: int
) -> bool:
    """Write z = Hᴴy for vector ``index`` of ``y`` to ``out``. Return whether it is finite."""
    size, check = y.shape[2], zeros(planes)
    for i in range(0, size, WIDTH):
        prefetch(y, (index + 2) * size + i)
    for k in range(0, width, WIDTH):
        if width == WIDTH:  # as a constant, it leaves the loop no index arithmetic
            re, im = _matched(y, index * size, planes, 0, WIDTH)
        else:
            re, im = _matched(y, index * size, planes, k, width)
        store(out, base + k, re * gain)
        store(out, base + width + k, im * gain)
        check += (re + im) * gain
    return bool(below(absolute(check), math.inf) == 2**WIDTH - 1)


@helper
def product(matrix: Floats, column: int, users: int, x: Floats, base: int) -> tuple[Lanes, Lanes]:
    """One set of lanes of A·x. ``column`` points at those lanes in A's first column."""
    width = padded(users)
    rr = ii = ri = ir = zeros(matrix)
    for j in range(users):
        re, im = load(matrix, column + 2 * j * width), load(matrix, column + (2 * j + 1) * width)
        x_re, x_im = at(x, base + j), at(x, base + width + j)
        rr += re * x_re
        ii += im * x_im
        ri += re * x_im
        ir += im * x_re
    return rr - ii, ri + ir


@helper
def add_multiple(
    out: Floats,
    to: int,
    x: Floats,
    start: int,
    re: float,
    im: float,
    row: Floats,
    base: int,
    width: int,
) -> None:
    """out[to:] = x[start:] + (re + j·im)·row[base:], for complex rows."""
    for k in range(0, width, WIDTH):
        row_re, row_im = load(row, base + k), load(row, base + width + k)
        sum_re = load(x, start + k) + re * row_re - im * row_im
        sum_im = load(x, start + width + k) + re * row_im + im * row_re
        store(out, to + k, sum_re)
        store(out, to + width + k, sum_im)


@helper
def loaded_inverse(matrix: Floats, users: int, noise: float, rounding: float, out: Floats) -> None:
    """out = (G + diag(noise + rounding·g))⁻¹ by Gauss-Jordan, which needs no pivoting here."""
    width = padded(users)
    copy(matrix, 0, out, 2 * users * width)
    for k in range(users):
        put(out, (2 * width + 1) * k, at(out, (2 * width + 1) * k) * (1 + rounding) + noise)
    for p in range(users):
        pivot = 2 * p * width
        inverse = 1 / at(out, pivot + p)
        put(out, pivot + p, 1.0)
        put(out, pivot + width + p, 0.0)
        for k in range(pivot, pivot + 2 * width, WIDTH):
            store(out, k, load(out, k) * inverse)
        for row in range(0, 2 * users * width, 2 * width):
            if row != pivot:
                re, im = -at(out, row + p), -at(out, row + width + p)
                add_multiple(out, row, out, row, re, im, out, pivot, width)
                put(out, row + p, re * inverse)
                put(out, row + width + p, im * inverse)


@helper
def write_row(row: Floats, base: int, users: int, out: Floats, index: int) -> None:
    """Write a complex row as vector ``index`` of ``out``, with its two parts in pairs."""
    for k in range(users):
        put(out, 2 * (index * users + k), at(row, base + k))
        put(out, 2 * (index * users + k) + 1, at(row, base + padded(users) + k))


@helper
def write_points(symbols: NDArray[np.int64], index: int, points: Floats, row: Floats) -> None:
    """Write the points that vector ``index`` of ``symbols [B, L, K]`` names as a complex row."""
    users = symbols.shape[2]
    for k in range(users):
        point = 2 * at(symbols, index * users + k)
        put(row, k, at(points, point))
        put(row, padded(users) + k, at(points, point + 1))


@helper
def copy(source: Floats, start: int, out: Floats, count: int) -> None:
    """Copy ``count`` floats from ``start`` on to the front of ``out``, in its precision."""
    for i in range(count):
        put(out, i, at(source, start + i))
