"""Special functions on lanes, accurate to the lanes' precision."""

import math

import numpy as np
from scipy import special

from unfolded_vmbp.kernels.lanes import (
    absolute,
    approximation,
    copysign,
    floor,
    if_less,
    maximum,
    minimum,
    sqrt,
)
from unfolded_vmbp.kernels.runtime import Floats, Lanes, helper

_KNEE = 4.0
"""κ ∈ [0, ∞) is mapped to (κ - 4)/(κ + 4), on which (κ + 4)·A(κ)/κ is smooth and bounded."""


def _scaled_ratio(t: Floats) -> Floats:
    kappa = _KNEE * (1 + t) / (1 - t)
    return np.asarray((kappa + _KNEE) * special.i1e(kappa) / (kappa * special.i0e(kappa)))


_ratio = approximation(_scaled_ratio)
_arctan = approximation(lambda t: np.arctan(np.sqrt((t + 1) / 2)) / np.sqrt((t + 1) / 2) / math.tau)
_cosine = approximation(lambda t: np.cos(np.pi * np.sqrt((t + 1) / 2)))
_sine = approximation(lambda t: math.tau * np.sinc(np.sqrt((t + 1) / 2)))
_decay = approximation(lambda t: np.expm1(-1.25 * (t + 1)) / (1.25 * (t + 1)))


@helper
def bessel_ratio(kappa2: Lanes) -> Lanes:
    """A(κ)/κ from κ²."""
    inverse = 1.0 / (sqrt(kappa2) + _KNEE)
    return _ratio(1.0 - 2 * _KNEE * inverse) * inverse


@helper
def turns(re: Lanes, im: Lanes) -> Lanes:
    """The argument in turns, from -½ to ½."""
    x, y = absolute(re), absolute(im)
    slope = minimum(minimum(x, y) / (maximum(x, y) + 1e-37), 1.0)
    angle = slope * _arctan(2.0 * slope * slope - 1.0)
    angle = if_less(x, y, 0.25 - angle, angle)
    return copysign(if_less(re, 0.0, 0.5 - angle, angle), im)


@helper
def midway(re: Lanes, im: Lanes, order: int) -> tuple[Lanes, Lanes]:
    """The unit vector midway between the two PSK points on either side of re + j·im."""
    sector = minimum(floor(turns(re, im) * order), order / 2 - 1)
    turn = (sector + 0.5) * (1 / order)
    squared = 8.0 * turn * turn - 1.0
    return _cosine(squared), turn * _sine(squared)


@helper
def nearest(re: Lanes, im: Lanes, order: int) -> Lanes:
    """Index of the PSK point nearest in phase."""
    index = floor(turns(re, im) * order + 0.5)
    return if_less(index, 0.0, index + order, index)


@helper
def _fall(x: Lanes) -> Lanes:
    """exp(-2|x|) - 1, taken at a sixteenth of the argument and doubled back."""
    part = minimum(absolute(x), 20.0) * 0.125
    e = part * _decay(part * 0.8 - 1.0)
    for _ in range(4):
        e = e * (e + 2.0)
    return e


@helper
def tanh_ratio(x: Lanes, positive: Lanes) -> Lanes:
    """tanh(x)/tanh(positive)."""
    top, bottom = _fall(x), _fall(positive)
    return copysign(top * (bottom + 2.0) / (bottom * (top + 2.0)), x)
