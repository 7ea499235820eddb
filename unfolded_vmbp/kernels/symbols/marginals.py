"""From a search's log-marginals to logits and LLRs. The lanes hold vectors."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel, routine
from unfolded_vmbp.kernels.simd.grids import Grid, cleared, complex_scratch, part, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, maximum, minimum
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
    prior: Grid  # of the bits of each user's number, [K·bits]
    found: Grid  # and their LLRs
    llr: Grid  # either, in the order of the labels' bits
    buffer: Grid  # [M]
    sums: Grid  # for ``write_llrs``


@allocator
def tile_for(alphabets: UserAlphabets, like: Floats) -> Tile:
    """In a kernel: allocate a ``Tile``."""
    users, bits = len(alphabets.sizes), alphabets.places.shape[1]
    return Tile(
        cleared(WIDTH, 0),
        scratch((padded(alphabets.marginals),), like),
        scratch((padded(alphabets.penalties),), like),
        scratch((users,), like),
        scratch((users * bits,), like),
        scratch((users * bits,), like),
        scratch((padded(users * bits),), like),
        scratch((padded(1 << bits),), like),
        complex_scratch(((2 << bits) + 4 * users,), like),
    )


@helper
def factors_of(alphabets: UserAlphabets, user: int) -> tuple[int, int]:
    """How many marginals a user has, one or one for each axis, and the bits of each."""
    by_axis = size_of(alphabets, user, BY_AXIS)
    return 1 + by_axis, size_of(alphabets, user, BITS) >> by_axis


@routine
def level(alphabets: UserAlphabets, axis_range: float, tile: Tile) -> None:
    """Put the peak of each of the tile's marginals at zero, and an axis within ``axis_range``."""
    for user in range(len(alphabets.sizes)):
        factors, bits = factors_of(alphabets, user)
        lowest = -axis_range if factors == 2 else -math.inf
        for f in range(factors - 1, -1, -1):
            own = part(tile.marginals, size_of(alphabets, user, FIRST_MARGINAL) + (f << bits))
            peak = own[0]
            for i in range(1, 1 << bits):
                peak = maximum(own[i], peak)
            for i in range(1 << bits):
                own[i] = maximum(own[i] - peak, lowest)
            tile.peaks[user] = peak


@routine
def level_with_prior(alphabets: UserAlphabets, prior: Floats, vectors: Indices, tile: Tile) -> None:
    """``level`` under the tile's penalties, and read its part of ``prior [V, K·bits]``."""
    level(alphabets, math.inf, tile)
    read_rows(prior, vectors, prior.shape[1], tile.llr)
    for user in range(len(alphabets.sizes)):
        factors, bits = factors_of(alphabets, user)
        for bit in range(factors * bits):
            place = user * alphabets.places.shape[1] + bit
            tile.prior[place] = tile.llr[place_of(alphabets, user, bit)]
        for f in range(2 if factors == 2 else 0):
            own = part(tile.marginals, size_of(alphabets, user, FIRST_MARGINAL) + (f << bits))
            penalties = part(tile.penalties, size_of(alphabets, user, FIRST_PENALTY) + (f << bits))
            best = own[0] - penalties[0]
            for i in range(1, 1 << bits):
                best = maximum(own[i] - penalties[i], best)
            for i in range(1 << bits):
                own[i] = maximum(own[i], minimum(best + penalties[i], 0.0) - AXIS_RANGE)


@helper
def read_marginals(
    marginals: Floats,
    penalties: Floats,
    prior: Floats,
    alphabets: UserAlphabets,
    first: int,
    tile: Tile,
) -> int:
    """Read and ``level`` the vectors from ``first`` on. Return their number."""
    count = consecutive(first, len(marginals), tile.vectors)
    read_rows(marginals, tile.vectors, alphabets.marginals, tile.marginals)
    if len(prior):
        read_rows(penalties, tile.vectors, alphabets.penalties, tile.penalties)
        level_with_prior(alphabets, prior, tile.vectors, tile)
    else:
        level(alphabets, AXIS_RANGE, tile)
    return count


@helper
def _write_logits(
    alphabets: UserAlphabets, first: int, count: int, marginals: Grid, buffer: Grid, out: Floats
) -> None:
    _, users, order = out.shape
    for user in range(users):
        factors, bits = factors_of(alphabets, user)
        own, mask = part(marginals, size_of(alphabets, user, FIRST_MARGINAL)), (1 << bits) - 1
        for index in range(order):
            buffer[index] = -math.inf
        for number in range(1 << factors * bits):
            value = (
                own[number >> bits] + own[mask + 1 + (number & mask)]
                if factors == 2
                else own[number]
            )
            buffer[index_of(alphabets, user, number)] = value
        write_rows(buffer, order, out, (first * users + user) * order, users * order, count)


@routine
def write_soft_output(
    alphabets: UserAlphabets, first: int, count: int, tile: Tile, out: Output
) -> None:
    """Write the logits and LLRs of the tile, whose ``count`` vectors begin at ``first``."""
    _, users, widest = out.llr.shape
    if len(out.logits):
        _write_logits(alphabets, first, count, tile.marginals, tile.buffer, out.logits)
    if not len(out.llr):
        return
    alike = len(alphabets.places) == 1
    for user in range(1 if alike else users):
        factors, bits = factors_of(alphabets, user)
        own = part(tile.marginals, size_of(alphabets, user, FIRST_MARGINAL))
        prior, found = part(tile.prior, user * widest), part(tile.found, user * widest)
        write_llrs(own, factors * (users if alike else 1), bits, prior, tile.sums, found)
    for user in range(users):
        for bit in range(widest):
            tile.llr[place_of(alphabets, user, bit)] = tile.found[user * widest + bit]
    write_rows(tile.llr, users * widest, out.llr, first * users * widest, users * widest, count)


@kernel
def _write(
    marginals: Floats, penalties: Floats, alphabets: UserAlphabets, prior: Floats, out: Output
) -> bool:
    tile = tile_for(alphabets, marginals)
    for first in range(0, len(marginals), WIDTH):
        count = read_marginals(marginals, penalties, prior, alphabets, first, tile)
        write_soft_output(alphabets, first, count, tile, out)
    return True


def by_vector(prior: Floats) -> Floats:
    """``[V, K, bits]`` with one row for each vector."""
    return prior.reshape(len(prior), prior.shape[1] * prior.shape[2])


def write(
    marginals: Floats, penalties: Floats, alphabets: UserAlphabets, prior: Floats, out: Output
) -> None:
    """Fill in the soft output of ``out`` from ``marginals`` and ``StandIns.penalties``."""
    _write(marginals, penalties, alphabets, by_vector(prior), out)
