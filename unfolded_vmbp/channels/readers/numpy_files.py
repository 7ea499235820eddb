"""NumPy's ``.npy`` and ``.npz`` files. Pickled arrays are never opened."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import binary, records
from unfolded_vmbp.channels.readers.stored import (
    PICKLED,
    ChannelFileError,
    Index,
    Request,
    Stored,
    unreadable,
)


def list_npy(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The one array of a ``.npy`` file."""
    return _numeric(path, _describe(path, "array", lambda: path.open("rb"), path.stat().st_size))


def list_npz(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The arrays of a ``.npz`` file."""
    archive, found = stack.enter_context(zipfile.ZipFile(path)), []
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            opener = partial(archive.open, member)
            found += _describe(path, member.filename[:-4], opener, member.file_size)
    return _numeric(path, found)


def _numeric(path: Path, found: list[Stored]) -> list[Stored]:
    if all(stored.problem for stored in found):
        raise ChannelFileError(
            f"{path} holds no numeric array. Text and Python objects are not channels, and "
            "nothing is ever unpickled: save a complex array"
        )
    return found


def _describe(path: Path, name: str, opener: Callable[[], IO[bytes]], size: int) -> list[Stored]:
    with opener() as file:
        first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        (shape, fortran_order, dtype), offset = header(file), file.tell()
    steps = tuple(name.split("/"))
    if dtype.hasobject:
        # A ragged list of matrices is saved so, and so is a dict of settings, which has no axes.
        return [unreadable(steps, PICKLED, is_complex=bool(shape))]
    needed = offset + math.prod(shape) * dtype.itemsize
    if size < needed:
        raise ChannelFileError(
            f"{path} is truncated: {name} needs {needed:,} bytes and has {size:,}"
        )

    def load(index: Index) -> NDArray[Any]:
        with opener() as file:
            file.read(offset)  # after a seek, zipfile may no longer compare the checksum
            if not shape:
                return binary.read_part(file, offset, (1,), dtype, (range(1),)).reshape(())
            if fortran_order:
                return binary.read_part(file, offset, shape[::-1], dtype, index[::-1]).T
            return binary.read_part(file, offset, shape, dtype, index)

    return records.arrays(Stored(steps, shape, False, load), dtype)
