"""From a search's log-marginals to logits and LLRs. The lanes hold vectors."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel, routine
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, part, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, maximum, minimum
from unfolded_vmbp.kernels.simd.rows import consecutive, read_rows, write_rows
from unfolded_vmbp.kernels.symbols.bits import write_llrs
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BITS,
    BY_AXIS,
    FIRST_MARGINAL,
    FIRST_PENALTY,
    UserAlphabets,
    index_of,
    place_of,
    size_of,
)

AXIS_RANGE = 36.0
"""An axis's log-marginal is kept within this of its peak, without its prior or with it: its sums
cannot tell more."""


class Tile(NamedTuple):
    """The soft output of 16 vectors."""

    vectors: Indices  # [16]
    marginals: Grid  # [UserAlphabets.marginals]
    penalties: Grid  # a row of ``StandIns.penalties``, or zeros
    peaks: Grid  # what has been taken from each user's first factor, [K]
    prior: Grid  # [K·bits]
    llr: Grid  # likewise
    given: Grid  # the prior of one factor's bits, [bits]
    found: Grid  # and their LLRs
    buffer: Grid  # [M]
    sums: Grid  # for ``write_llrs``


@allocator
def tile_for(alphabets: UserAlphabets, like: Floats) -> Tile:
    """In a kernel: allocate a ``Tile``."""
    users, bits = len(alphabets.sizes), alphabets.places.shape[1]
    return Tile(
        np.zeros(WIDTH, np.int64),
        scratch((padded(alphabets.marginals),), like),
        scratch((padded(alphabets.penalties),), like),
        scratch((users,), like),
        scratch((padded(users * bits),), like),
        scratch((padded(users * bits),), like),
        scratch((bits,), like),
        scratch((bits,), like),
        scratch((padded(1 << bits),), like),
        complex_scratch((2 << bits,), like),
    )


@helper
def factors_of(alphabets: UserAlphabets, user: int) -> tuple[int, int]:
    """How many marginals a user has, one or one for each axis, and the bits of each."""
    by_axis = size_of(alphabets, user, BY_AXIS)
    return 1 + by_axis, size_of(alphabets, user, BITS) >> by_axis


@helper
def _level_with_prior(own: Grid, penalties: Grid, size: int, peak: Lanes) -> None:
    """``level`` for an axis whose entries have these penalties."""
    best = own[0] - penalties[0]
    for i in range(1, size):
        best = maximum(own[i] - penalties[i], best)
    for i in range(size):
        own[i] = maximum(own[i] - peak, minimum((best - peak) + penalties[i], 0.0) - AXIS_RANGE)


@routine
def level(alphabets: UserAlphabets, with_prior: bool, tile: Tile) -> None:
    """Put the peak of each of the tile's marginals at zero, and an axis within ``AXIS_RANGE``."""
    for user in range(len(alphabets.sizes)):
        factors, bits = factors_of(alphabets, user)
        lowest = -AXIS_RANGE if factors == 2 else -math.inf
        for f in range(factors - 1, -1, -1):
            own = part(tile.marginals, size_of(alphabets, user, FIRST_MARGINAL) + (f << bits))
            peak = own[0]
            for i in range(1, 1 << bits):
                peak = maximum(own[i], peak)
            if with_prior and factors == 2:
                first = size_of(alphabets, user, FIRST_PENALTY) + (f << bits)
                _level_with_prior(own, part(tile.penalties, first), 1 << bits, peak)
            else:
                for i in range(1 << bits):
                    own[i] = maximum(own[i] - peak, lowest)
            tile.peaks[user] = peak


@helper
def read_marginals(
    marginals: Floats, penalties: Floats, alphabets: UserAlphabets, first: int, tile: Tile
) -> int:
    """Read and ``level`` the vectors from ``first`` on. Return their number."""
    count = consecutive(first, len(marginals), tile.vectors)
    read_rows(marginals, tile.vectors, alphabets.marginals, tile.marginals)
    if len(penalties):
        read_rows(penalties, tile.vectors, alphabets.penalties, tile.penalties)
    level(alphabets, len(penalties) > 0, tile)
    return count


@routine
def write_soft_output(
    alphabets: UserAlphabets, prior: Floats, vectors: Indices, count: int, tile: Tile, out: Output
) -> None:
    """Write the logits and LLRs of the tile's marginals. ``prior`` is ``[V or 0, K·bits]``."""
    users, order, size = len(alphabets.sizes), out.logits.shape[2], prior.shape[1]
    first = vectors[0]
    if len(prior) and len(out.llr):
        read_rows(prior, vectors, size, tile.prior)
    for i in range(size):
        tile.llr[i] = 0.0
    for user in range(users):
        factors, bits = factors_of(alphabets, user)
        own = part(tile.marginals, size_of(alphabets, user, FIRST_MARGINAL))
        if len(out.logits):
            for number in range(1 << factors * bits):
                value = own[number & ((1 << bits) - 1)]
                if factors == 2:
                    value = own[number >> bits] + own[(1 << bits) + (number & ((1 << bits) - 1))]
                tile.buffer[index_of(alphabets, user, number)] = value
            for index in range(1 << factors * bits, order):
                tile.buffer[index] = -math.inf
            start = (first * users + user) * order
            write_rows(tile.buffer, order, out.logits, start, users * order, count)
        for f in range(factors if len(out.llr) else 0):
            for bit in range(bits):
                tile.given[bit] = tile.prior[place_of(alphabets, user, f * bits + bit)]
            write_llrs(part(own, f << bits), bits, tile.given, tile.sums, tile.found)
            for bit in range(bits):
                tile.llr[place_of(alphabets, user, f * bits + bit)] = tile.found[bit]
    if len(out.llr):
        write_rows(tile.llr, size, out.llr, first * size, size, count)


@kernel
def _write(
    marginals: Floats, penalties: Floats, alphabets: UserAlphabets, prior: Floats, out: Output
) -> bool:
    tile = tile_for(alphabets, marginals)
    for first in range(0, len(marginals), WIDTH):
        count = read_marginals(marginals, penalties, alphabets, first, tile)
        write_soft_output(alphabets, prior, tile.vectors, count, tile, out)
    return True


def by_vector(prior: Floats) -> Floats:
    """``[V, K, bits]`` with one row for each vector."""
    return prior.reshape(len(prior), prior.shape[1] * prior.shape[2])


def write(
    marginals: Floats, penalties: Floats, alphabets: UserAlphabets, prior: Floats, out: Output
) -> None:
    """Fill in the soft output of ``out`` from ``marginals`` and ``StandIns.penalties``."""
    _write(marginals, penalties, alphabets, by_vector(prior), out)
