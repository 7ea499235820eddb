"""A constellation as kernels take it, and the twins of its methods."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.constellations.qam import SquareQAM
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd.functions import decay, log, softplus, turns
from unfolded_vmbp.kernels.simd.grids import Floats, Grid, Indices, at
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

    form: int
    bits: int
    points: NDArray[np.complexfloating]  # [M]
    labels: Indices  # [M]
    factors: NDArray[np.complexfloating]  # [F, m]
    shares: Indices  # [F, m]
    entries: Indices  # each point's entry of each factor, [M, F]
    constant_modulus: bool
    spacing: float
    mean: complex
    variance: float
    energy: float
    low: complex  # the box's corners
    high: complex

    @classmethod
    def of(cls, points: Constellation, dtype: Any) -> "Alphabet":
        """The alphabet of ``points`` in the precision of the real ``dtype``."""
        return _alphabet(points, np.dtype(dtype))


@lru_cache(maxsize=32)
def _alphabet(points: Constellation, dtype: np.dtype[Any]) -> Alphabet:
    entries = np.empty((points.order, len(points.shares)), np.int64)
    for chosen in np.ndindex(*(len(row) for row in points.shares)):
        entries[points.shares[range(len(chosen)), chosen].sum()] = chosen
    paired = np.result_type(dtype, np.complex64)
    return Alphabet(
        {PSK: CIRCLE, SquareQAM: SQUARE}.get(type(points), ENUMERATED),
        points.bits,
        points.points.numpy().astype(paired),
        points.label_numbers,
        points.factors.astype(paired),
        np.ascontiguousarray(points.shares, np.int64),
        entries,
        points.constant_modulus,
        points.spacing,
        points.mean,
        points.variance,
        points.energy,
        *points.box,
    )


@helper
def boxed(alphabet: Alphabet, x: Lanes) -> Lanes:
    """The nearest place to ``x`` within the box."""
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


@helper
def label_priors(bit_priors: Grid, first: int, step: int, skipped: int, out: Grid) -> None:
    """log P(label) over the bits ``first``, ``first + step``, … but for ``skipped``, by label."""
    out[0], count = 0.0, 1
    for bit in range(first, bit_priors.shape[0], step):
        zero, one = bit_priors[bit, 0], bit_priors[bit, 1]
        if bit == skipped:
            zero = one = zeros(out)
        for label in range(count - 1, -1, -1):
            out[2 * label + 1], out[2 * label] = out[label] + one, out[label] + zero
        count *= 2


@routine
def factor_priors(bit_priors: Grid, out: Grid) -> None:
    """log P of each factor's entries, ``out [F, m]``."""
    for f in range(out.shape[0]):
        label_priors(bit_priors, f, out.shape[0], -1, out[f])


@helper
def score(alphabet: Alphabet, x: complex, eta: Lanes, precisions: Lanes) -> Lanes:
    """The belief's logarithm at ``x``; ``precisions`` has the real axis's + j·the other's."""
    if alphabet.constant_modulus:
        return dot(eta, x)
    return dot(eta, x) - precisions.real * (x.real * x.real) - precisions.imag * (x.imag * x.imag)


@helper
def posterior(
    alphabet: Alphabet, eta: Lanes, precisions: Lanes, priors: Grid, with_prior: bool, spare: Grid
) -> tuple[Lanes, Lanes]:
    """The mean, and the variances of the first + j·the second factor. ``spare`` is ``[m]``."""
    factors, none = alphabet.factors, zeros(spare)
    mean = variances = pair(none, none)
    for f in range(factors.shape[0]):
        peak = none - math.inf
        for i in range(factors.shape[1]):
            value = score(alphabet, factors[f, i], eta, precisions)
            value = spare[i] = value + priors[f, i] if with_prior else value
            peak = maximum(peak, value)
        mass, moment, scatter = none, pair(none, none), none
        for i in range(factors.shape[1]):
            weight = spare[i] = decay(spare[i] - peak)
            mass, moment = mass + weight, moment + weight * factors[f, i]
        inverse = 1.0 / mass
        moment *= inverse
        for i in range(factors.shape[1]):
            miss = moment - factors[f, i]
            scatter += spare[i] * dot(miss, miss)
        mean += moment
        variances += pair(none, scatter * inverse) if f else pair(scatter * inverse, none)
    return mean, variances


@routine
def write_llrs(
    scores: Grid, first: int, step: int, bit_priors: Grid, with_prior: bool, spare: Grid, out: Grid
) -> None:
    """The twin of ``bitwise.extrinsic``: ``scores`` by label over the bits ``first``,
    ``first + step``, … give those rows of ``out [bits]``. ``spare`` is as long as ``scores``.
    """
    order = half = scores.shape[0]
    for bit in range(first, out.shape[0], step):
        half //= 2
        terms = scores
        if with_prior:
            label_priors(bit_priors, first, step, bit, spare)
            for label in range(order):
                spare[label] += scores[label]
            terms = spare
        peak_zero, peak_one = terms[0], terms[half]
        for i in range(1, order // 2):
            label = i + (i & -half)
            peak_zero = maximum(peak_zero, terms[label])
            peak_one = maximum(peak_one, terms[label + half])
        zero = one = zeros(scores)
        for i in range(order // 2):
            label = i + (i & -half)
            zero += decay(terms[label] - peak_zero)
            one += decay(terms[label + half] - peak_one)
        out[bit] = peak_one - peak_zero + log(one / zero)
