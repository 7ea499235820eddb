"""Special functions on lanes, accurate to the lanes' precision."""

import math

import numpy as np
from scipy import special

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.simd.lanes import (
    Lanes,
    absolute,
    approximation,
    copysign,
    floor,
    if_less,
    maximum,
    minimum,
    pair,
    rounded,
    split_exponent,
    split_float,
    sqrt,
)

_KNEE = 4.0
"""κ ∈ [0, ∞) is mapped to (κ - 4)/(κ + 4), on which (κ + 4)·A(κ)/κ is smooth and bounded."""


def _scaled_ratio(t: Floats) -> Floats:
    kappa = _KNEE * (1 + t) / (1 - t)
    return np.asarray((kappa + _KNEE) * special.i1e(kappa) / (kappa * special.i0e(kappa)))


_ratio = approximation(_scaled_ratio)
_arctan = approximation(lambda t: np.arctan(np.sqrt((t + 1) / 2)) / np.sqrt((t + 1) / 2) / math.tau)
_cosine = approximation(lambda t: np.cos(np.pi * np.sqrt((t + 1) / 2)))
_sine = approximation(lambda t: math.tau * np.sinc(np.sqrt((t + 1) / 2)))
_exprel = approximation(special.exprel, math.log(2) / 2)
_rough_exprel = approximation(special.exprel, math.log(2) / 2, slack=16)
_artanh = approximation(lambda t: 6 * np.arctanh(np.sqrt((t + 1) / 18)) / np.sqrt((t + 1) / 2))
_logarithm = approximation(lambda t: np.log1p((t + 1) / 2) / ((t + 1) / 2))


@helper
def exp(x: Lanes) -> Lanes:
    """eˣ, with x kept within ±87."""
    return _exp(minimum(maximum(x, -87.0), 87.0))


@helper
def decay(x: Lanes) -> Lanes:
    """eˣ for a term x ≤ 0 of a sum that holds a one. Below e⁻⁶⁰ it is lost in rounding anyway."""
    return _exp(maximum(x, -60.0))


@helper
def _exp(exponent: Lanes) -> Lanes:
    parts = split_exponent(exponent)
    scale, rest = parts.real, parts.imag
    return rest * scale * _rough_exprel(rest) + scale


@helper
def log(positive: Lanes) -> Lanes:
    """The natural logarithm."""
    parts = split_float(positive)
    excess = parts.real - 1.0
    return excess * _logarithm(2.0 * excess - 1.0) + parts.imag * math.log(2)


@helper
def log_ratio(a: Lanes, b: Lanes) -> Lanes:
    """log((1 + a)/(1 + b)) for a and b from zero to one."""
    quotient = (a - b) / ((a + b) + 2.0)
    return quotient * _artanh(18.0 * (quotient * quotient) - 1.0)


@helper
def softplus(x: Lanes) -> Lanes:
    """log(1 + eˣ)."""
    small = decay(-absolute(x))
    return maximum(x, 0.0) + small * _logarithm(2.0 * small - 1.0)


@helper
def logaddexp(a: Lanes, b: Lanes) -> Lanes:
    """log(eᵃ + eᵇ) of finite numbers."""
    small = decay(-absolute(a - b))
    return maximum(a, b) + small * _logarithm(2.0 * small - 1.0)


@helper
def bessel_ratio(kappa2: Lanes) -> Lanes:
    """A(κ)/κ from κ²."""
    inverse = 1.0 / (sqrt(kappa2) + _KNEE)
    return _ratio(1.0 - 2 * _KNEE * inverse) * inverse


@helper
def turns(number: Lanes) -> Lanes:
    """The argument in turns, from -½ to ½."""
    re, im = number.real, number.imag
    x, y = absolute(re), absolute(im)
    slope = minimum(minimum(x, y) / (maximum(x, y) + 1e-37), 1.0)
    angle = slope * _arctan(2.0 * slope * slope - 1.0)
    angle = if_less(x, y, 0.25 - angle, angle)
    return copysign(if_less(re, 0.0, 0.5 - angle, angle), im)


@helper
def cosine(turn: Lanes) -> Lanes:
    """cos(2π·turn)."""
    part = turn - rounded(turn)
    return _cosine(8.0 * part * part - 1.0)


@helper
def phasor(turn: Lanes) -> Lanes:
    """exp(2πj·turn) for a turn from -½ to ½."""
    squared = 8.0 * turn * turn - 1.0
    return pair(_cosine(squared), turn * _sine(squared))


@helper
def midway(x: Lanes, order: int) -> Lanes:
    """The turn midway between the two PSK points on either side of ``x``."""
    return (minimum(floor(turns(x) * order), order / 2 - 1) + 0.5) * (1 / order)


@helper
def _expm1_of_decay(x: Lanes) -> Lanes:
    """exp(-2|x|) - 1, with no cancellation near zero."""
    exponent = minimum(absolute(x), 20.0) * -2.0
    parts = split_exponent(exponent)
    scale, rest = parts.real, parts.imag
    return rest * scale * _exprel(rest) + (scale - 1.0)


@helper
def tanh(x: Lanes) -> Lanes:
    """tanh x."""
    expm1 = _expm1_of_decay(x)
    return copysign(expm1 / (expm1 + 2.0), x)


@helper
def tanh_ratio(x: Lanes, positive: Lanes) -> Lanes:
    """tanh(x)/tanh(positive)."""
    top, bottom = _expm1_of_decay(x), _expm1_of_decay(positive)
    return copysign(top * (bottom + 2.0) / (bottom * (top + 2.0)), x)
