"""A user's own points and labels, checked."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations.base import Constellation
from unfolded_vmbp.constellations.fixed import require_no_gradient
from unfolded_vmbp.psk import MAX_ORDER

_SMALLEST, _LARGEST = 1e-4, 1e4
"""The root mean energies at which every detector stays within single precision's range."""


def custom(points: object, labels: object = None) -> Constellation:
    """The constellation of exactly these points; without labels, a point's index is its label."""
    require_no_gradient("points", points)
    values = _points(points)
    numbers = np.arange(len(values)) if labels is None else _labels(labels, len(values))
    description = {
        "points": np.stack([values.real, values.imag], axis=-1).tolist(),
        "labels": numbers.tolist(),
    }
    return Constellation(values, numbers, "custom", f"{len(values)} custom points", description)


def is_number(text: str) -> bool:
    """Whether ``text`` is a point as a config writes it, such as "1-1j"."""
    try:
        _parsed(text)
    except InputError:
        return False
    return True


def _array(name: str, value: object, expected: str) -> NDArray[Any]:
    try:
        return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be {expected}: {error}") from error


def _points(points: object) -> NDArray[np.complex128]:
    expected = "a list of complex numbers, or of [real, imaginary] pairs"
    array = _array("points", points, expected)
    if array.dtype.kind == "U":  # a config has no complex numbers, so they come as text
        array = np.vectorize(_parsed, [np.complex128])(array)
    if array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind in "iuf":
        array = np.ascontiguousarray(array, np.float64).view(np.complex128)[:, 0]
    if array.ndim != 1 or array.dtype.kind not in "iufc":
        raise InputError(
            f"points must be {expected}, got shape {list(array.shape)} of dtype {array.dtype}"
        )
    values, order = array.astype(np.complex128), len(array)
    if order < 2 or order & (order - 1) or order > MAX_ORDER:
        raise InputError(
            f"points must number a power of two from 2 to {MAX_ORDER}, so that labels of whole "
            f"bits fit them; got {order}"
        )
    if not np.isfinite(values).all():
        first = np.flatnonzero(~np.isfinite(values))[0]
        raise InputError(f"points must be finite, but point {first} is {values[first]}")
    size = np.abs(values).max()
    for i in range(1, order):
        # Closer than this, two points are one in single precision.
        same = np.flatnonzero(np.abs(values[:i] - values[i]) <= 1e-6 * size)
        if len(same):
            raise InputError(
                f"points must be distinct, but {values[i]:.6g} is repeated, as points {same[0]} "
                f"and {i}"
            )
    if not _SMALLEST <= size <= _LARGEST:
        raise InputError(
            f"The largest of the points must have a modulus from {_SMALLEST:g} to {_LARGEST:g}, "
            f"got {size:g}. Move their scale into h"
        )
    return values


def _parsed(text: str) -> complex:
    written = text.replace(" ", "")
    try:
        return complex(written.removesuffix("i") + "j" * written.endswith("i"))
    except ValueError:
        raise InputError(f"points must be numbers such as 1-1j, got {str(text)!r}") from None


def _labels(labels: object, order: int) -> NDArray[np.int64]:
    bits = order.bit_length() - 1
    expected = (
        f"[{order}, {bits}] of 0 and 1, or {order} numbers from 0 to {order - 1}, "
        f"to fit {order} points"
    )
    array = _array("labels", labels, expected)
    if array.dtype.kind == "U" and array.ndim == 1 and {len(text) for text in array} == {bits}:
        array = np.array([[{"0": 0, "1": 1}.get(bit, -1) for bit in text] for text in array])
    if array.dtype.kind not in "biuf" or array.shape not in ((order, bits), (order,)):
        raise InputError(
            f"labels must be {expected}; got shape {list(array.shape)} of dtype {array.dtype}"
        )
    valid = np.isin(array, np.arange(2 if array.ndim == 2 else order))
    if not valid.all():
        raise InputError(f"labels must be {expected}; got the value {array[~valid][0]}")
    numbers = array.astype(np.int64)
    if array.ndim == 2:
        numbers = numbers @ 2 ** np.arange(bits)[::-1]
    repeated = np.flatnonzero(np.bincount(numbers) > 1)
    if len(repeated):
        first, second = np.flatnonzero(numbers == repeated[0])[:2]
        raise InputError(
            f"labels must be distinct, but {repeated[0]:0{bits}b} is repeated, at points {first} "
            f"and {second}"
        )
    return numbers
