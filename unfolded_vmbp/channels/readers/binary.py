"""Values that lie one after another in a file: raw binary, and the body of a ``.npy`` file."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import views
from unfolded_vmbp.channels.readers.stored import (
    ChannelFileError,
    Index,
    Request,
    Shape,
    Stored,
    slices,
)

_WINDOW = 2**22
"""The most bytes held beside the part. A memory map would keep every page that it touched."""


def list_raw(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The values of a file with no header, in the type that the user gave.

    They are flat if ``select`` drops a header or a trailer that ``shape`` does not hold.
    """
    dtype, size = np.dtype(request.dtype), path.stat().st_size
    count, rest = divmod(size, dtype.itemsize)
    if rest:
        raise ChannelFileError(
            f"{path} is truncated, or not of dtype={request.dtype}: its {size:,} bytes are no "
            f"whole number of {dtype.itemsize}-byte values"
        )
    shape, notes = request.shape or (-1,), tuple[str, ...]()
    if not views.fits(shape, count) and (kept := _trimmed(shape, request.select, count)):
        ends = f"{kept.start:,} at the start and {count - kept.stop:,} at the end"
        shape, notes = (-1,), (f"select counted values, as shape does not fit, and dropped {ends}",)
    shape = views.fitted(shape, count, str(path))
    load = partial(read_part, stack.enter_context(path.open("rb")), 0, shape, dtype)
    return [Stored(("array",), shape, dtype.kind == "c", load, notes=notes)]


def _trimmed(shape: Shape, select: tuple[slice | int, ...], count: int) -> range | None:
    """The values that ``select`` keeps, unless it may have been meant for the axes of ``shape``."""
    if len(select) != 1 or isinstance(select[0], int):
        return None
    kept = range(count)[select[0]]
    little = -1 not in shape or count - len(kept) < -math.prod(shape)
    return kept if kept.step == 1 and little and views.fits(shape, len(kept)) else None


def implausible(values: NDArray[Any]) -> tuple[str, ...]:
    """A warning if raw values have sizes that only a wrong byte order or type gives."""
    sample = values.flat[:: 1 + values.size // 4096].real
    with np.errstate(invalid="ignore"):
        size, swapped = (np.abs(each.astype(float)) for each in (sample, sample.byteswap()))
    if sample.dtype.kind == "f":
        odd = np.mean((size > 1e15) | ((size > 0) & (size < 1e-30))) > 0.1
    else:  # swapped bytes fill an integer's range
        large = np.iinfo(sample.dtype).max / 4
        odd = np.mean(size > large) > 0.4 + 2 * np.mean(swapped > large)
    remedy = f"The byte order may be the other one, dtype='{values.dtype.newbyteorder().str}'"
    return (f"found values of implausible sizes. {remedy}, or the type is wrong",) if odd else ()


def read_part(
    file: IO[bytes], offset: int, shape: Shape, dtype: np.dtype[Any], index: Index
) -> NDArray[Any]:
    """A part of the array that starts at ``offset``, last axis fastest. It only seeks forwards."""
    part = np.empty([len(axis) for axis in index], dtype)
    _fill(part, file, offset, shape, index)
    return part


def _fill(part: NDArray[Any], file: IO[bytes], offset: int, shape: Shape, index: Index) -> None:
    rows, row_bytes = index[0], math.prod(shape[1:]) * part.itemsize
    if row_bytes > _WINDOW and len(shape) > 1:
        for inner, row in zip(part, rows, strict=True):
            _fill(inner, file, offset + row * row_bytes, shape[1:], index[1:])
        return
    together = max(1, _WINDOW // (row_bytes * rows.step))
    for start in range(0, len(rows), together):
        run = rows[start : start + together]
        file.seek(offset + run[0] * row_bytes)
        span = run[-1] - run[0] + 1
        window = np.frombuffer(file.read(span * row_bytes), part.dtype).reshape(span, *shape[1:])
        part[start : start + together] = window[(slice(None, None, run.step), *slices(index[1:]))]
