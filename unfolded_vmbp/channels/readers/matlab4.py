"""MATLAB v4 files. SciPy reads the values, but does not say beforehand which are complex."""

import struct
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import (
    NOT_NUMERIC,
    SPARSE,
    ChannelFileError,
    Request,
    Stored,
    unreadable,
    whole,
)

_HEADER, _LONGEST_NAME = 20, 256
_ITEM_BYTES = (8, 4, 4, 2, 2, 1)
_FULL, _TEXT, _SPARSE = range(3)


class Header(NamedTuple):
    """What stands before a variable's values. ``size`` counts the bytes of both."""

    name: str
    kind: int
    shape: tuple[int, int]
    is_complex: bool
    size: int


def header(data: bytes) -> Header | None:
    """The header that ``data`` starts with, if it is one: the format has no signature."""
    for machine, endian in enumerate("<>" if len(data) > _HEADER else ""):
        code, rows, columns, imaginary, length = struct.unpack_from(f"{endian}5I", data)
        precision, kind = divmod(code - 1000 * machine, 10)
        name = data[_HEADER : _HEADER + length]
        plausible = 0 <= precision < len(_ITEM_BYTES) and kind <= _SPARSE and imaginary <= 1
        if plausible and len(name) == length and name[:1].isalpha() and name.endswith(b"\0"):
            size = _HEADER + length + rows * columns * _ITEM_BYTES[precision] * (1 + imaginary)
            text = name.strip(b"\0").decode("latin1")
            return Header(text, kind, (rows, columns), bool(imaginary), size)
    return None


def list_matlab4(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The matrices."""
    file, file_size = stack.enter_context(path.open("rb")), path.stat().st_size
    found, start = [], 0
    while start < file_size:
        file.seek(start)
        head = header(file.read(_HEADER + _LONGEST_NAME))
        if head is None or start + head.size > file_size:
            raise ChannelFileError(f"{path} is truncated or corrupt from byte {start:,} on")
        start += head.size
        if head.kind == _FULL:
            load = partial(load_variable, path, head.name)
            found.append(whole((head.name,), head.shape, head.is_complex, load, column_major=True))
        else:  # a sparse matrix is a table, with a fourth column if it is complex
            problem = SPARSE if head.kind == _SPARSE else NOT_NUMERIC
            found.append(unreadable((head.name,), problem, problem == SPARSE and head.shape[1] > 3))
    return found


def load_variable(file: Any, name: str) -> NDArray[Any]:
    """One numeric variable of a MATLAB file up to v7."""
    return np.asarray(scipy.io.loadmat(file, appendmat=False, variable_names=[name])[name])
