"""Times and indices that a table's writer made look like the values of the channel."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import ChannelFileError
from unfolded_vmbp.channels.readers.text_cells import Row

_SHORTEST = 3


def made_real(rows: list[Row]) -> list[Row]:
    """``rows`` with a first column of evenly rising cells such as 0.1+0i as real numbers.

    That is how MATLAB and NumPy write a time that was joined to a complex matrix.
    """
    full = [row for row in rows if row.is_complex]
    if not full or any(len(row.values) < 2 or None in row.values[:2] for row in full):
        return rows
    first, second = np.array([row.values[:2] for row in full], complex).T
    if first.imag.any() or not second.imag.any() or not _even(first.real):
        return rows
    if np.allclose(np.diff(first.real), np.diff(second.real), 1e-3, 0):  # the channel's own slope
        return rows
    times = {row.line: float(time) for row, time in zip(full, first.real, strict=True)}
    return [
        replace(row, values=[times[row.line], *row.values[1:]]) if row.line in times else row
        for row in rows
    ]


def notes(values: NDArray[Any]) -> tuple[str, ...]:
    """A doubt about an edge of a complex table that rises and has no imaginary part."""
    if not values.imag.any():
        return ()
    return tuple(
        f"took the {name} for values, though it is real and rises. If it is a label, add {remedy}"
        for name, index, remedy in _edges(values)
        if not values[index].imag.any() and _rises(values[index].real)
    )


def refuse_shared(what: str, real: NDArray[Any], imag: NDArray[Any]) -> None:
    """Refuse the tables of a real and an imaginary part that have the same rising edge."""
    for name, index, remedy in _edges(real):
        if _rises(real[index]) and np.all(real[index] == imag[index]) and np.any(real != imag):
            raise ChannelFileError(
                f"{what} have the same {name}, so it is a label. Leave it out with {remedy}"
            )


def _edges(values: NDArray[Any]) -> list[tuple[str, tuple[Any, ...], str]]:
    """The name and index of each place for a label, and the ``select`` that leaves it out."""
    if values.ndim < 2:
        return []
    blocks = ":," * (values.ndim - 2)
    return [
        ("first column", np.s_[..., 0], f"select='{blocks}:,1:'"),
        ("last column", np.s_[..., -1], f"select='{blocks}:,:-1'"),
        ("first row", np.s_[..., 0, :], f"select='{blocks}1:'"),
    ]


def _rises(values: NDArray[Any]) -> bool:
    return values.shape[-1] >= _SHORTEST and bool(np.all(values[..., 1:] > values[..., :-1]))


def _even(values: NDArray[Any]) -> bool:
    return _rises(values) and np.allclose(np.diff(values), values[1] - values[0], 1e-3, 0)
