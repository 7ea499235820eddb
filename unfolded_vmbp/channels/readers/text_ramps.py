"""Finding time and index columns that look like values of the channel."""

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
    if first.imag.any() or not second.imag.any() or not even(period(first.real)):
        return rows
    if np.allclose(np.diff(first.real), np.diff(second.real), 1e-3, 0):  # the channel's own slope
        return rows
    times = {row.line: float(time) for row, time in zip(full, first.real, strict=True)}
    return [
        replace(row, values=[times[row.line], *row.values[1:]]) if row.line in times else row
        for row in rows
    ]


def notes(values: NDArray[Any]) -> tuple[str, ...]:
    """A warning for each outer row or column of a table that looks like a time or an index."""
    return tuple(
        f"took the {name} for values, though it {doubt}. If it is a label, add {remedy}"
        for name, index, remedy in _edges(values)
        if (doubt := _doubt(values, values[index]))
    )


def _doubt(values: NDArray[Any], edge: NDArray[Any]) -> str | None:
    if edge.shape[-1] < _SHORTEST or not np.isfinite(edge).all():
        return None
    if values.imag.any() and not edge.imag.any() and _rises(edge.real):
        return "is real and rises"
    if is_whole(edge) and not is_whole(values) and len(np.unique(edge)) >= _SHORTEST:
        return "has only whole numbers"
    return None


def is_whole(values: NDArray[Any]) -> bool:
    """Whether all values are whole numbers or NaN."""
    return bool(np.all((values == np.round(values)) | np.isnan(values)))


def period(values: NDArray[Any]) -> NDArray[Any]:
    """The run that ``values`` repeat, as an index does in each block, or else all of them."""
    run = values[: 1 + int(np.argmax(np.append(values[1:], values[0]) == values[0]))]
    return run if np.array_equal(values, np.tile(run, len(values) // len(run))) else values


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


def even(values: NDArray[Any]) -> bool:
    """Whether values rise in equal steps."""
    return _rises(values) and np.allclose(np.diff(values), values[1] - values[0], 1e-3, 0)
