"""The users' constellations with a user in each lane, so that a mix of them takes one pass."""

import math
from typing import Any, NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd.functions import decay, exp, softplus
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_grid, grid
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    dot,
    if_less,
    maximum,
    minimum,
    pair,
    zeros,
)


class Numbers(NamedTuple):
    """The rows of ``LanePoints.numbers``: a constellation's attributes, and what they give."""

    form: Any  # as in an ``Alphabet``
    order: Any
    bits: Any
    off_circle: Any  # 0 if the modulus is constant, so that ρ drops out; else 1
    spacing: Any  # d
    half_spacing: Any
    squared_spacing: Any
    inverse_spacing: Any
    cosine: Any  # for PSK, cos(π/M)
    last_middle: Any  # for square QAM, the largest midpoint between two levels, over d
    mean_real: Any
    mean_imag: Any
    variance: Any
    precision: Any  # 1/variance
    shift_real: Any  # mean/variance
    shift_imag: Any
    energy: Any
    low_real: Any  # the bounding box's corners
    low_imag: Any
    high_real: Any
    high_imag: Any


ROW = Numbers(*range(len(Numbers._fields)))


class LanePoints(NamedTuple):
    """The constellations of K users. Lanes beyond K have the last user's.

    All users have F factors of m entries. One with fewer entries repeats them, which changes no
    moment, and a factor that it lacks is zero.
    """

    numbers: Floats  # a grid [groups, rows]
    entries: Floats  # ``Constellation.factors``, a complex grid [groups, F, m]
    places: Indices  # where each factor's bits are in a user's label, or -1; [K, F, log₂ m]
    forms: int  # has bit f set if a user has the form f
    uniform_variance: float  # the variance, if all share it and have a mean of zero; else 0


@helper
def numbers_of(points: LanePoints) -> Grid:
    """``points.numbers`` as a grid. The functions here call a group's part of it ``own``."""
    return grid(points.numbers, points.numbers.shape[:2])


@helper
def entries_of(points: LanePoints) -> Grid:
    """``points.entries`` as a grid."""
    return complex_grid(points.entries, points.entries.shape[:3])


@helper
def in_form(own: Grid, form: int, then: Lanes, otherwise: Lanes) -> Lanes:
    """``then`` for the users whose constellation has this form."""
    return if_less(absolute(own[ROW.form] - form), 0.5, then, otherwise)


@helper
def boxed(own: Grid, x: Lanes) -> Lanes:
    """``x``, clipped to each user's bounding box."""
    return pair(
        minimum(maximum(x.real, own[ROW.low_real]), own[ROW.high_real]),
        minimum(maximum(x.imag, own[ROW.low_imag]), own[ROW.high_imag]),
    )


@routine
def read_prior(
    prior: Floats, places: Indices, vector: int, g: int, buffer: Grid, out: Grid
) -> Lanes:
    """Write log P of a group's entries to ``out [F, m]``. Return Σ P(0)·P(1) of each one's bits."""
    users, factors, depth = places.shape
    doubt = zeros(out)
    for f in range(factors):
        out[f, 0] = 0.0
        for bit in range(depth):
            buffer[0] = 0.0
            for k in range(g * WIDTH, min(users, (g + 1) * WIDTH)):
                place = at(places, (k * factors + f) * depth + bit)
                entry = (vector * users + k) * prior.shape[2] + place
                # A bit that a user lacks is a known zero, which chooses the first of the repeats.
                buffer.scalar[0, k - g * WIDTH] = at(prior, entry) if place >= 0 else -math.inf
            llr = minimum(maximum(buffer[0], -INFINITE_COST), INFINITE_COST)
            zero, one = -softplus(llr), -softplus(-llr)
            doubt += exp(zero + one)
            for label in range((1 << bit) - 1, -1, -1):
                out[f, 2 * label + 1], out[f, 2 * label] = out[f, label] + one, out[f, label] + zero
    return doubt


@helper
def score(x: Lanes, eta: Lanes, precisions: Lanes) -> Lanes:
    """The log-belief at ``x``. ``precisions`` is the real axis's ρ + j·the imaginary axis's."""
    return dot(eta, x) - dot(precisions, pair(x.real * x.real, x.imag * x.imag))


@helper
def posterior(
    entries: Grid, eta: Lanes, precisions: Lanes, priors: Grid, with_prior: bool, buffer: Grid
) -> tuple[Lanes, Lanes]:
    """The mean and variances of a group's symbols under their beliefs and ``priors [F, m]``.

    The variances are the first factor's + j·the second's. ``buffer`` is ``[m]``. On a circle,
    ``precisions`` of zero spare the scores a rounding error.
    """
    zero = zeros(buffer)
    mean = variances = pair(zero, zero)
    for f in range(entries.shape[0]):
        peak = zero - math.inf
        for i in range(entries.shape[1]):
            value = score(entries[f, i], eta, precisions)
            value = buffer[i] = value + priors[f, i] if with_prior else value
            peak = maximum(peak, value)
        mass, moment, scatter = zero, pair(zero, zero), zero
        for i in range(entries.shape[1]):
            weight = buffer[i] = decay(buffer[i] - peak)
            mass, moment = mass + weight, moment + weight * entries[f, i]
        inverse = 1.0 / mass
        moment *= inverse
        for i in range(entries.shape[1]):
            error = moment - entries[f, i]
            scatter += buffer[i] * dot(error, error)
        mean += moment
        variances += pair(zero, scatter * inverse) if f else pair(scatter * inverse, zero)
    return mean, variances
