"""The compiled twin of ``LookAhead``; ``detectors/search/beam_layer.py`` has the equations."""

import math
from typing import Any, NamedTuple

from unfolded_vmbp.kernels.linalg.factorisation import Factors, in_level_order
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.search.beam_state import Beams, centres_before, parents_and_errors
from unfolded_vmbp.kernels.simd.functions import exp, log
from unfolded_vmbp.kernels.simd.grids import Grid
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import absolute, dot, maximum, pair, plus_product, sqrt
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet

KNOTS = 4


class LookAheadScalars(NamedTuple):
    """The look-ahead's learned values at one depth, in the order of a checkpoint's weights."""

    log_weight: Any  # a
    variance_slope: Any  # b
    spacing_slope: Any  # e
    shrink: Any  # r
    flatness: Any  # t


_COLUMN = LookAheadScalars(*range(len(LookAheadScalars._fields)))


@helper
def _between(trend: Floats, place: float, column: int) -> float:
    """A learned value at ``place``, interpolated between its knots."""
    knot = int(place)
    return trend[knot, column] + (place - knot) * (trend[knot + 1, column] - trend[knot, column])


@helper
def _weights(
    factors: Factors,
    slot: int,
    level: int,
    trend: Floats,
    alphabet: Alphabet,
    noise: float,
    out: Grid,
) -> None:
    """Write f/v + j·(1 - r·u) of each user to ``out [groups]``."""
    place = level * (KNOTS - 1) / factors.systems.gram.shape[1]
    spacing = math.log(alphabet.spacing**2 / alphabet.energy)
    offset = _between(trend, place, _COLUMN.log_weight)
    offset += _between(trend, place, _COLUMN.spacing_slope) * spacing
    slope, shrink = (
        _between(trend, place, _COLUMN.variance_slope),
        _between(trend, place, _COLUMN.shrink),
    )
    for g in range(out.shape[0]):
        variance = maximum(factors.variances[slot, level + 1, g], 1e-20)
        share = (
            variance
            * factors.systems.load[slot, g]
            * factors.variance[slot, g]
            * (1 / alphabet.energy)
        )
        out[g] = pair(exp(offset + slope * log(share)) / (variance * noise), 1.0 - shrink * share)


@helper
def rank(
    beams: Beams,
    factors: Factors,
    v: int,
    level: int,
    count: int,
    trend: Floats,
    alphabet: Alphabet,
    noise: float,
) -> None:
    """Write the metrics plus penalties of ``count`` listed children to ``beams.rank``."""
    slot, users = factors.slot[v], factors.systems.gram.shape[1]
    weights, centres, slopes = (
        factors.conjugates[slot, 0],
        centres_before(beams, v, level),
        factors.slopes[slot, level],
    )
    _weights(factors, slot, level, trend, alphabet, noise, weights)
    in_level_order(factors, slot, factors.conjugates[slot], 1)
    middle, half = (alphabet.low + alphabet.high) / 2, (alphabet.high - alphabet.low) / 2
    radius, place = math.sqrt(alphabet.energy), level * (KNOTS - 1) / users
    flatness = _between(trend, place, _COLUMN.flatness) / alphabet.variance
    for i in range(groups_of(count)):
        parent, error = parents_and_errors(
            beams, v, level, beams.listed_child[v, i], len(alphabet.points)
        )
        total = beams.listed_metric[v, i]
        for later in range(level + 1, users):
            centre = plus_product(pick(centres[later], parent), error, slopes.scalar[later])
            weight, size = weights.scalar[later].real, weights.scalar[later].imag
            if alphabet.constant_modulus:
                outside = sqrt(dot(centre, centre)) - radius * size
                total += weight * outside * outside - flatness * dot(centre, centre)
            else:
                off = centre - middle
                across = maximum(absolute(off.real) - half.real * size, 0.0)
                up = maximum(absolute(off.imag) - half.imag * size, 0.0)
                total += weight * (across * across + up * up) - flatness * dot(off, off)
        beams.rank[i] = total
