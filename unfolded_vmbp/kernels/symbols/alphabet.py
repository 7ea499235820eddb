"""A constellation as kernels take it, and the compiled twins of its methods."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.runtime.arrays import Indices
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.simd.functions import turns
from unfolded_vmbp.kernels.simd.lanes import (
    Lanes,
    dot,
    floor,
    if_less,
    maximum,
    minimum,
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
def nearest_sector(x: Lanes, order: int) -> Lanes:
    """The index of the PSK point nearest in phase."""
    index = floor(turns(x) * order + 0.5)
    return minimum(maximum(if_less(index, 0.0, index + order, index), 0.0), order - 1)


@helper
def score(alphabet: Alphabet, x: complex, eta: Lanes, precisions: Lanes) -> Lanes:
    """The log-belief at ``x``. ``precisions`` is the real axis's ρ + j·the imaginary axis's."""
    if alphabet.constant_modulus:
        return dot(eta, x)
    return dot(eta, x) - precisions.real * (x.real * x.real) - precisions.imag * (x.imag * x.imag)
