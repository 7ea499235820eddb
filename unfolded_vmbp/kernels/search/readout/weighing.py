"""The network, and the mixture of the opinions that it makes."""

import math

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.search.readout.opinions import CLOSING, FEATURES, LINEAR, Opinions
from unfolded_vmbp.kernels.simd.functions import exp, logaddexp
from unfolded_vmbp.kernels.simd.grids import Grid, at, part
from unfolded_vmbp.kernels.simd.lanes import absolute, maximum, zeros
from unfolded_vmbp.kernels.symbols.marginals import AXIS_RANGE, factors_of
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    FIRST_MARGINAL,
    UserAlphabets,
    score_at,
    size_of,
)

HIDDEN, OUTPUTS = 24, 7
_SCALE, _CLOSING, _LINEAR, _CHANGES, _ODDS = 0, 1, 2, 3, 6
"""The outputs: the sure sum's three weights, what the cautious sum adds to them, and its odds."""


@helper
def hidden_units(weights: Floats) -> int:
    """Those of a ``Weighing.snapshot``."""
    return (len(weights) - OUTPUTS) // (FEATURES + 1 + OUTPUTS)


@routine
def _dense(x: Grid, inputs: int, weights: Floats, start: int, outputs: int, out: Grid) -> None:
    """A linear layer, whose matrix and then bias begin at ``start``. ``out`` has room for fours."""
    for unit in range(0, outputs, 4):
        # Four sums, or each term would wait for the last. Units past the end repeat it.
        last, bias = outputs - 1, start + outputs * inputs
        u1, u2, u3 = min(unit + 1, last), min(unit + 2, last), min(unit + 3, last)
        s0, s1 = zeros(x) + at(weights, bias + unit), zeros(x) + at(weights, bias + u1)
        s2, s3 = zeros(x) + at(weights, bias + u2), zeros(x) + at(weights, bias + u3)
        for i in range(inputs):
            value = x[i]
            s0 += at(weights, start + unit * inputs + i) * value
            s1 += at(weights, start + u1 * inputs + i) * value
            s2 += at(weights, start + u2 * inputs + i) * value
            s3 += at(weights, start + u3 * inputs + i) * value
        out[unit], out[unit + 1], out[unit + 2], out[unit + 3] = s0, s1, s2, s3


@routine
def _bound(x: Grid, count: int) -> None:
    """4·tanh(x/4)."""
    for i in range(count):
        x[i] = 4.0 - 8.0 / (exp(x[i] * 0.5) + 1.0)


@routine
def _network(x: Grid, weights: Floats, units: Grid) -> None:
    """Overwrite the features ``x`` with the outputs. The two sums' are exponentiated."""
    hidden = hidden_units(weights)
    _bound(x, FEATURES)
    _dense(x, FEATURES, weights, 0, hidden, units)
    for unit in range(hidden):
        units[unit] = units[unit] / (1.0 + exp(-units[unit]))
    _dense(units, hidden, weights, hidden * (FEATURES + 1), OUTPUTS, x)
    _bound(x, OUTPUTS)
    for i in range(_CHANGES):
        sure, cautious = x[i], x[i] + x[_CHANGES + i]
        x[i] = exp(sure if i == _SCALE else absolute(sure))
        x[_CHANGES + i] = exp(cautious if i == _SCALE else absolute(cautious))


@routine
def weigh(
    alphabets: UserAlphabets, weights: Floats, units: Grid, opinions: Opinions, marginals: Grid
) -> None:
    """Overwrite the ``marginals`` with the mixture. ``units`` is a buffer for the hidden units."""
    summed = opinions.rows.logits
    for user in range(len(alphabets.sizes)):
        raw, etas, precisions = (
            opinions.features[user],
            opinions.etas[user],
            opinions.precisions[user],
        )
        _network(raw, weights, units)
        factors, bits = factors_of(alphabets, user)
        first, size = size_of(alphabets, user, FIRST_MARGINAL), factors << bits
        for cautious in range(2):
            own, out = part(raw, cautious * _CHANGES), part(summed, cautious * size)
            closing, linear = (own[_CLOSING] - 1.0) * 0.25, (own[_LINEAR] - 1.0) * 0.25
            eta = closing * etas[CLOSING] + linear * etas[LINEAR]
            precision = closing * precisions[CLOSING] + linear * precisions[LINEAR]
            for f in range(factors):
                peak = zeros(raw) - math.inf
                for i in range(f << bits, (f + 1) << bits):
                    score = score_at(alphabets.values, first + i, eta, precision)
                    out[i] = marginals[first + i] + score
                    peak = maximum(out[i], peak)
                for i in range(f << bits, (f + 1) << bits):
                    out[i] = (out[i] - peak) * own[_SCALE]
        odds, lowest = 2.0 * raw[_ODDS] - 3.0, -AXIS_RANGE if factors == 2 else -math.inf
        for i in range(size):
            marginals[first + i] = maximum(logaddexp(summed[i], summed[size + i] + odds), lowest)
