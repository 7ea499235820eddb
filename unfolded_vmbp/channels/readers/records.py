"""The arrays that one NumPy type holds: numbers, real and imaginary fields, or other fields."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import part_names
from unfolded_vmbp.channels.readers.stored import Index, Stored, slices, unreadable


def arrays(stored: Stored, dtype: np.dtype[Any]) -> list[Stored]:
    """What ``stored`` holds, whose ``load`` returns values of the type ``dtype``."""
    if dtype.subdtype:
        return arrays(_with_inner_axes(stored, dtype), dtype.base)
    if dtype.kind in "iufc":
        return [replace(stored, is_complex=dtype.kind == "c")]
    if not dtype.names:
        return [unreadable(stored.steps)]
    parts = part_names.cartesian(dtype.names)
    if parts and len(parts) == 2 and dtype[0].shape == dtype[1].shape:
        real, imag = (dtype.names[parts.index(part)] for part in (0, 1))

        def load(index: Index) -> NDArray[Any]:
            values = stored.load(index)
            return values[real] + 1j * values[imag]

        if all(dtype[name].base.kind in "iuf" for name in dtype.names):
            return [_with_inner_axes(replace(stored, is_complex=True, load=load), dtype[0])]
    return [found for name in dtype.names for found in arrays(_field(stored, name), dtype[name])]


def _field(stored: Stored, name: str) -> Stored:
    return replace(
        stored,
        steps=(*stored.steps, name),
        load=lambda index: stored.load(index)[name],
        target=stored.target and (stored.target, name),
    )


def _with_inner_axes(stored: Stored, dtype: np.dtype[Any]) -> Stored:
    """``stored`` with the axes that each of its items has."""
    outer = len(stored.shape)
    return replace(
        stored,
        shape=stored.shape + dtype.shape,
        load=lambda index: stored.load(index[:outer])[
            (slice(None),) * outer + slices(index[outer:])
        ],
    )
