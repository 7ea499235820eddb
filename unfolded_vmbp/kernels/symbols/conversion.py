"""From a ``Constellation`` to the tables that kernels take.

No kernel imports this module, so an edit to the constellations recompiles none through it.
"""

import math
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.constellations.qam import SquareQAM
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.symbols.alphabet import CIRCLE, ENUMERATED, SQUARE, Alphabet
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.user_alphabets import BY_AXIS, KIND, UserAlphabets


@lru_cache(maxsize=32)
def alphabet_of(points: Constellation, dtype: Any) -> Alphabet:
    """The alphabet of ``points`` in the precision of the real ``dtype``."""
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


def has_axes(points: Constellation) -> bool:
    """Whether a point is the sum of a real and an imaginary level, as in square QAM."""
    return len(points.factors) == 2


@lru_cache(maxsize=64)
def user_alphabets(
    points: Constellation, users: int, dtype: Any, by_axis: bool = False
) -> UserAlphabets:
    """The tables of K users. With ``by_axis``, square QAM has a marginal for each entry."""
    kinds, sizes, shapes, penalties, marginals = list(points.kinds(users)), [], [], 0, 0
    for own in points.of_users(users):
        rows, split = own.factors.shape[1], by_axis and has_axes(own)
        sizes.append(
            [kinds.index(own), rows, own.order // rows, own.bits, split, penalties, marginals]
        )
        penalties += own.factors.size
        marginals += own.factors.size if split else own.order
        (low, high), radius = own.box, own.constant_modulus * own.energy**0.5
        middle, half = (high + low) / 2, (high - low) / 2
        box = [middle.real, middle.imag, half.real, half.imag]
        shapes.append([*box, radius, own.energy, own.variance, own.spacing])
    indices = [reduce(np.add.outer, own.shares).ravel() for own in kinds]
    places = [np.arange(own.bits).reshape(-1, len(own.factors)).T.ravel() for own in kinds]
    by_number = [own.points.numpy()[at] for own, at in zip(kinds, indices, strict=True)]
    entries = [own.factors.ravel() for own in kinds]
    values = np.concatenate([(entries if row[BY_AXIS] else by_number)[row[KIND]] for row in sizes])
    return UserAlphabets(
        np.array(sizes, np.int64),
        np.array(shapes, dtype),
        _complex_grid(by_number, dtype),
        _complex_grid(entries, dtype),
        np.stack([values.real, values.imag, abs(values) ** 2], axis=1).astype(dtype),
        _stacked(indices, points.order).astype(np.int64),
        _stacked([own.argsort() for own in indices], points.order).astype(np.int64),
        np.array([[*own, *range(len(own), points.bits)] for own in places], np.int64),
        penalties,
        marginals,
    )


@lru_cache(maxsize=64)
def uniform_stand_ins(points: Constellation, users: int, dtype: Any) -> StandIns:
    """The stand-ins of K users with no prior."""
    each = [
        [own.mean.real, own.mean.imag, own.variance, math.log(own.order)]
        for own in points.of_users(users)
    ]
    return StandIns(np.array(each, dtype).T.reshape(1, -1).copy(), np.empty((0, 0), dtype))


def _stacked(rows: list[NDArray[Any]], length: int) -> NDArray[Any]:
    """The rows, each with its last entry repeated up to ``length``."""
    return np.stack([np.pad(row, (0, length - len(row)), "edge") for row in rows])


def _complex_grid(rows: list[NDArray[Any]], dtype: Any) -> Floats:
    groups = -(-max(map(len, rows)) // WIDTH)
    values = _stacked(rows, groups * WIDTH).reshape(len(rows), groups, WIDTH)
    return np.stack([values.real, values.imag], axis=2).astype(dtype)
