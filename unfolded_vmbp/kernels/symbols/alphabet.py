"""A constellation as kernels take it, and the compiled twins of its methods."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd.functions import decay, softplus, turns
from unfolded_vmbp.kernels.simd.grids import Grid, at
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    dot,
    floor,
    if_less,
    maximum,
    minimum,
    pair,
    zeros,
)

ENUMERATED, CIRCLE, SQUARE = range(3)
"""The closed forms that a constellation has: none, PSK's or square QAM's."""


class Alphabet(NamedTuple):
    """The attributes of a ``Constellation``, in one precision.

    ``factors`` has the entries of each factor in the order of their labels.
    """

    form: int  # ENUMERATED, CIRCLE or SQUARE
    bits: int
    points: NDArray[np.complexfloating]  # [M]
    labels: Indices  # [M]
    factors: NDArray[np.complexfloating]  # [F, m]
    shares: Indices  # what each entry adds to a point's index, [F, m]
    entries: Indices  # each point's entry of each factor, [M, F]
    constant_modulus: bool
    spacing: float  # the least distance between points
    mean: complex
    variance: float
    energy: float
    low: complex  # the bounding box's corners
    high: complex


@helper
def boxed(alphabet: Alphabet, x: Lanes) -> Lanes:
    """``x``, clipped to the constellation's bounding box."""
    low, high = alphabet.low, alphabet.high
    return pair(
        minimum(maximum(x.real, low.real), high.real), minimum(maximum(x.imag, low.imag), high.imag)
    )


@helper
def nearest_sector(x: Lanes, order: int) -> Lanes:
    """The index of the PSK point nearest in phase."""
    index = floor(turns(x) * order + 0.5)
    return minimum(maximum(if_less(index, 0.0, index + order, index), 0.0), order - 1)


@routine
def read_prior(prior: Floats, vector: int, g: int, out: Grid) -> None:
    """Write log P(0) and log P(1) of a group's bits to ``out [bits, 2]``."""
    users, bits = prior.shape[1], prior.shape[2]
    for bit in range(bits):
        out[bit, 0] = 0.0
    for k in range(g * WIDTH, min(users, (g + 1) * WIDTH)):
        for bit in range(bits):
            out.scalar[bit, k - g * WIDTH] = at(prior, (vector * users + k) * bits + bit)
    for bit in range(bits):
        llr = minimum(maximum(out[bit, 0], -INFINITE_COST), INFINITE_COST)
        out[bit, 0], out[bit, 1] = -softplus(llr), -softplus(-llr)


@routine
def factor_priors(bit_priors: Grid, out: Grid) -> None:
    """log P of each factor's entries, ``out [F, m]``."""
    for f in range(out.shape[0]):
        out[f, 0], count = 0.0, 1
        for bit in range(f, bit_priors.shape[0], out.shape[0]):
            zero, one = bit_priors[bit, 0], bit_priors[bit, 1]
            for label in range(count - 1, -1, -1):
                out[f, 2 * label + 1], out[f, 2 * label] = out[f, label] + one, out[f, label] + zero
            count *= 2


@helper
def score(alphabet: Alphabet, x: complex, eta: Lanes, precisions: Lanes) -> Lanes:
    """The log-belief at ``x``. ``precisions`` is the real axis's ρ + j·the imaginary axis's."""
    if alphabet.constant_modulus:
        return dot(eta, x)
    return dot(eta, x) - precisions.real * (x.real * x.real) - precisions.imag * (x.imag * x.imag)


@helper
def posterior(
    alphabet: Alphabet, eta: Lanes, precisions: Lanes, priors: Grid, with_prior: bool, buffer: Grid
) -> tuple[Lanes, Lanes]:
    """The mean and variances of a symbol under its belief and prior.

    The variances are the first factor's + j·the second's. ``buffer`` is ``[m]``.
    """
    factors, zero = alphabet.factors, zeros(buffer)
    mean = variances = pair(zero, zero)
    for f in range(factors.shape[0]):
        peak = zero - math.inf
        for i in range(factors.shape[1]):
            value = score(alphabet, factors[f, i], eta, precisions)
            value = buffer[i] = value + priors[f, i] if with_prior else value
            peak = maximum(peak, value)
        mass, moment, scatter = zero, pair(zero, zero), zero
        for i in range(factors.shape[1]):
            weight = buffer[i] = decay(buffer[i] - peak)
            mass, moment = mass + weight, moment + weight * factors[f, i]
        inverse = 1.0 / mass
        moment *= inverse
        for i in range(factors.shape[1]):
            error = moment - factors[f, i]
            scatter += buffer[i] * dot(error, error)
        mean += moment
        variances += pair(zero, scatter * inverse) if f else pair(scatter * inverse, zero)
    return mean, variances
