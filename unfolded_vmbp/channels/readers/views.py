"""``select`` and ``shape``: a part of a stored array, and its values on other axes."""

import math
import operator
from dataclasses import replace
from itertools import accumulate
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks
from unfolded_vmbp.channels.readers.stored import (
    ChannelFileError,
    Index,
    Request,
    Shape,
    Stored,
    everything,
    slices,
)


def parse_shape(shape: object) -> Shape | None:
    """The user's ``shape``, checked."""
    if shape is None:
        return None
    lengths: list[Any] = shape.tolist() if isinstance(shape, np.ndarray) else checks.as_list(shape)
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in lengths)
    if not (lengths and whole and [n for n in lengths if n < 1] in ([], [-1])):
        raise ChannelFileError(
            f"shape (channel.shape) must list lengths, of which one may be -1, got {shape!r}"
        )
    return tuple(map(int, lengths))


def parse_select(select: object) -> tuple[slice | int, ...]:
    """The user's ``select``, checked.

    >>> parse_select("0:1000, ::2, -1")
    (slice(0, 1000, None), slice(None, None, 2), -1)
    """
    if select is None:
        return ()
    if isinstance(select, int) and select >= 60:
        raise ChannelFileError(
            f"select (channel.select) must be text, got the number {select}. Put it in quotes: "
            "YAML reads a bare 10:20 as minutes and seconds"
        )

    def entry(text: str) -> slice | int:
        ends = [int(end) if end.strip() else None for end in text.split(":")]
        if len(ends) > 3 or any(step is not None and step < 1 for step in ends[2:]):
            raise ValueError
        return slice(*ends) if len(ends) > 1 else int(text)

    try:
        return tuple(map(entry, ",".join(map(str, checks.as_list(select))).strip("[] ").split(",")))
    except ValueError:
        raise ChannelFileError(
            "select (channel.select) must have an index or a rising start:stop:step for each axis, "
            f"counted from 0, such as '0:1000,:,:'. Got {select!r}"
        ) from None


def fits(shape: Shape, count: int) -> bool:
    """Whether ``shape`` holds ``count`` values."""
    return count % math.prod(shape) == 0 if -1 in shape else count == math.prod(shape)


def fitted(shape: Shape, count: int, what: str) -> Shape:
    """``shape`` with its -1 worked out, if it holds ``count`` values."""
    known = abs(math.prod(shape))
    if not fits(shape, count):
        needs = f"a multiple of {known:,}" if -1 in shape else f"{known:,}"
        raise ChannelFileError(
            f"shape={list(shape)} needs {needs} values, but {what} has {count:,}"
        )
    return tuple(count // known if length == -1 else length for length in shape)


def viewed(stored: Stored, request: Request, where: str) -> tuple[Stored, list[int]]:
    """``stored`` as ``select`` and ``shape`` show it, and the axes of which one index was picked.

    ``select`` comes first, unless it can only mean the new axes: when ``shape`` accounts for the
    whole array, or ``select`` names more axes than are stored.
    """
    shape, select = request.shape, request.select
    picked = [axis for axis, entry in enumerate(select) if isinstance(entry, int)]
    if shape is None or (request.dtype and fits(shape, stored.size)):  # list_raw used the shape
        return _selected(stored, select, where), picked
    if math.prod(shape) == stored.size or len(select) > len(stored.shape):
        return _reshaped(stored, shape, where, select), picked
    return _reshaped(_selected(stored, select, where), shape, where), []


def _part(stored: Stored, select: tuple[slice | int, ...], where: str) -> Index:
    if len(select) > len(stored.shape):
        raise ChannelFileError(f"select has {len(select)} axes, more than {stored} in {where}")
    part = list(everything(stored.shape))
    for axis, entry in enumerate(select):
        length = stored.shape[axis]
        if isinstance(entry, int):
            entry = slice(entry, entry + 1 or None) if entry >= -length else slice(0)
        part[axis] = part[axis][entry]
        if not part[axis]:
            raise ChannelFileError(
                f"select takes nothing of axis {axis} of {stored} in {where}, whose indices run "
                f"from 0 to {length - 1}"
            )
    return tuple(part)


def _selected(stored: Stored, select: tuple[slice | int, ...], where: str) -> Stored:
    part = _part(stored, select, where)

    def load(index: Index) -> NDArray[Any]:
        return stored.load(tuple(a[s] for a, s in zip(part, slices(index), strict=True)))

    return replace(stored, shape=tuple(map(len, part)), load=load)


def _reshaped(
    stored: Stored, shape: Shape, where: str, select: tuple[slice | int, ...] = ()
) -> Stored:
    """The part ``select`` of ``stored`` on new axes. Only the rows that it spans are loaded."""
    shape = fitted(shape, stored.size, f"{stored} in {where}")
    leading = accumulate(shape, operator.mul)
    if stored.stacked and stored.column_major and stored.shape[0] not in leading:
        raise ChannelFileError(
            f"shape must start with the {stored.shape[0]} stacked arrays of {stored} in {where}"
        )
    part = _part(replace(stored, shape=shape), select, where)
    # Each index of the slowest axis, old or new, is one run of the values.
    order = slice(None, None, -1 if stored.column_major else 1)
    old, new, (taken, *inner) = stored.shape[order], shape[order], part[order]
    old_run, new_run = math.prod(old[1:]), math.prod(new[1:])
    start, stop = taken[0] * new_run, (taken[-1] + 1) * new_run
    rows = range(start // old_run, -(-stop // old_run))

    def load(index: Index) -> NDArray[Any]:
        values = stored.load((rows, *everything(old[1:]))[order])
        flat = values.ravel("F" if stored.column_major else "C")[start - rows[0] * old_run :]
        values = flat[: stop - start].reshape(-1, *new[1:])
        values = values[(slice(None, None, taken.step), *slices(tuple(inner)))]
        values = (values.T if stored.column_major else values)[slices(index)]
        return values if values.size == len(rows) * old_run else values.copy()

    at_once = max(stored.at_once, len(rows) * old_run)
    return replace(stored, shape=tuple(map(len, part)), load=load, at_once=at_once)
