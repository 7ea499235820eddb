"""From the bits' priors to each user's Gaussian stand-in and the penalties of its points."""

from typing import NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.functions import decay, log
from unfolded_vmbp.kernels.simd.grids import Grid, cleared, part, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, dot, maximum, pair, zeros
from unfolded_vmbp.kernels.simd.rows import consecutive, read_rows, write_rows
from unfolded_vmbp.kernels.symbols.bits import write_penalties
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BITS,
    COLUMNS,
    FIRST_PENALTY,
    ROWS,
    VARIANCE,
    UserAlphabets,
    entries_of,
    place_of,
    shape_of,
    size_of,
)

MOMENTS = 4
MEAN_REAL, MEAN_IMAG, SPREAD, RARITY = range(MOMENTS)
"""A stand-in's mean and variance, and -log P of the user's likeliest point."""


class StandIns(NamedTuple):
    """What is known of the symbols before anything is received."""

    moments: Floats  # [V, MOMENTS·K], or one row for all if there is no prior
    penalties: Floats  # -log P of each entry, from zero up, [V or 0, UserAlphabets.penalties]


@helper
def _describe_user(
    alphabets: UserAlphabets,
    user: int,
    least_share: float,
    prior: Grid,
    buffer: Grid,
    penalties: Grid,
    moments: Grid,
) -> None:
    """The twin of ``Constellation.prior_moments``, one axis at a time. The lanes hold vectors."""
    users, rows, entries = (
        len(alphabets.sizes),
        size_of(alphabets, user, ROWS),
        entries_of(alphabets, user),
    )
    axes = 1 if size_of(alphabets, user, COLUMNS) == 1 else 2
    bits, zero = size_of(alphabets, user, BITS) // axes, zeros(buffer)
    mean, spread, whole = pair(zero, zero), zero, zero + 1.0
    for axis in range(axes):
        own = part(penalties, size_of(alphabets, user, FIRST_PENALTY) + axis * rows)
        for bit in range(bits):
            buffer[bit] = prior[place_of(alphabets, user, axis * bits + bit)]
        write_penalties(buffer, bits, own)
        mass, moment, scatter = zero, pair(zero, zero), zero
        for i in range(rows):
            weight = buffer[i] = decay(-own[i])
            mass, moment = mass + weight, moment + weight * entries.scalar[axis * rows + i]
        inverse = 1.0 / mass
        moment *= inverse
        for i in range(rows):
            error = moment - entries.scalar[axis * rows + i]
            scatter += buffer[i] * dot(error, error)
        mean, spread, whole = mean + moment, spread + scatter * inverse, whole * mass
    least = least_share * shape_of(alphabets, user, VARIANCE)
    moments[MEAN_REAL * users + user], moments[MEAN_IMAG * users + user] = mean.real, mean.imag
    moments[SPREAD * users + user] = maximum(spread, least)
    moments[RARITY * users + user] = log(whole)


@helper
def _describe_all(
    start: int,
    stop: int,
    prior: Floats,
    alphabets: UserAlphabets,
    least_share: float,
    out: StandIns,
    vectors: Indices,
    grids: tuple[Grid, Grid, Grid, Grid],
) -> None:
    given, buffer, penalties, moments = grids
    for first in range(start, stop, WIDTH):
        count = consecutive(first, stop, vectors)
        read_rows(prior, vectors, prior.shape[1], given)
        for user in range(len(alphabets.sizes)):
            _describe_user(alphabets, user, least_share, given, buffer, penalties, moments)
        size = out.moments.shape[1]
        write_rows(moments, size, out.moments, first * size, size, count)
        size = alphabets.penalties if len(out.penalties) else 0
        write_rows(penalties, size, out.penalties, first * size, size, count)


@kernel
def _describe(
    start: int,
    stop: int,
    prior: Floats,
    alphabets: UserAlphabets,
    least_share: float,
    out: StandIns,
) -> bool:
    grids = (
        scratch((padded(prior.shape[1]),), prior),
        scratch((alphabets.indices.shape[1],), prior),
        scratch((padded(alphabets.penalties),), prior),
        scratch((padded(out.moments.shape[1]),), prior),
    )
    _describe_all(start, stop, prior, alphabets, least_share, out, cleared(WIDTH, 0), grids)
    return True


def describe(
    job: Job, prior: Floats, alphabets: UserAlphabets, least_share: float, penalties: bool = True
) -> StandIns:
    """The stand-ins of ``prior [V, K, bits]``, once ``job`` has run; the penalties if wanted.

    Each keeps at least ``least_share`` of a point's variance.
    """
    count, users, _ = prior.shape
    shapes = (count, MOMENTS * users), (count * penalties, alphabets.penalties)
    out = StandIns(*(np.empty(shape, prior.dtype) for shape in shapes))
    work = 100 * alphabets.penalties
    job.add(_describe, work, prior.reshape(count, -1), alphabets, least_share, out)
    return out
