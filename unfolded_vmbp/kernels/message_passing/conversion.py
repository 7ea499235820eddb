"""From a ``Constellation`` to the ``LanePoints`` of these kernels, none of which imports this."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.kernels.message_passing.lane_points import LanePoints, Numbers
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.simd.grids import empty
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.symbols.conversion import alphabet_of


@lru_cache(maxsize=64)
def lane_points(points: Constellation, users: int, dtype: Any) -> LanePoints:
    """The tables of K users, in the precision of the real ``dtype``."""
    kinds = {own: (some, _numbers(own, dtype)) for own, some in points.kinds(users).items()}
    factors, size = np.max([own.factors.shape for own in kinds], axis=0)
    depth = int(size).bit_length() - 1
    numbers = np.empty((users, len(Numbers._fields)))
    entries, places = (
        np.zeros((users, factors, size), complex),
        np.full((users, factors, depth), -1),
    )
    for own, (some, row) in kinds.items():
        count, length = own.factors.shape
        numbers[some], entries[some, :count] = row, np.tile(own.factors, size // length)
        places[some, :count, -(own.bits // count) :] = np.arange(own.bits).reshape(-1, count).T
    (mean, variance), *others = {(own.mean, own.variance) for own in kinds}
    return LanePoints(
        in_lanes(numbers, dtype),
        in_lanes(np.stack([entries.real, entries.imag], axis=-1), dtype),
        places.astype(np.int64),
        sum({1 << row.form for _, row in kinds.values()}),
        0.0 if others or mean else variance,
    )


def in_lanes(values: Floats, dtype: Any) -> Floats:
    """``[count, ...]`` as the memory of a grid ``[groups, ...]``; spare lanes repeat the last."""
    groups = -(-len(values) // WIDTH)
    chosen = np.arange(groups * WIDTH).clip(max=len(values) - 1).reshape(groups, WIDTH)
    out = empty((groups, *values.shape[1:]), dtype)
    out[:] = np.moveaxis(values[chosen], 1, -1)
    return out


def _numbers(points: Constellation, dtype: Any) -> Numbers:
    low, high = points.box
    return Numbers(
        form=alphabet_of(points, dtype).form,
        order=points.order,
        bits=points.bits,
        off_circle=not points.constant_modulus,
        spacing=points.spacing,
        half_spacing=points.spacing / 2,
        squared_spacing=points.spacing**2,
        inverse_spacing=1 / points.spacing,
        cosine=math.cos(math.pi / points.order),
        last_middle=points.factors.shape[1] / 2 - 1,
        mean_real=points.mean.real,
        mean_imag=points.mean.imag,
        variance=points.variance,
        precision=1 / points.variance,
        shift_real=points.mean.real / points.variance,
        shift_imag=points.mean.imag / points.variance,
        energy=points.energy,
        low_real=low.real,
        low_imag=low.imag,
        high_real=high.real,
        high_imag=high.imag,
    )
