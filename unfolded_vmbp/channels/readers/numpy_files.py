"""NumPy's ``.npy`` and ``.npz`` files. Pickled arrays are never opened."""

import math
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import ChannelFileError, Stored


def list_npy(path: Path, stack: ExitStack, limit: int) -> list[Stored]:
    """The one array of a ``.npy`` file."""
    file = stack.enter_context(path.open("rb"))
    return _numeric(path, [_describe(path, "array", file, path.stat().st_size)])


def list_npz(path: Path, stack: ExitStack, limit: int) -> list[Stored]:
    """The numeric arrays of a ``.npz`` file."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    found = [
        _describe(path, m.filename[:-4], stack.enter_context(archive.open(m)), m.file_size)
        for m in members
    ]
    return _numeric(path, found)


def _numeric(path: Path, found: list[Stored | None]) -> list[Stored]:
    if not any(found):
        raise ChannelFileError(
            f"{path} holds no numeric array. Text and Python objects are not channels, and "
            "nothing is ever unpickled: save a complex array"
        )
    return [stored for stored in found if stored]


def _describe(path: Path, name: str, file: IO[bytes], size: int) -> Stored | None:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.kind not in "iufc":
        return None
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if size < needed:
        raise ChannelFileError(
            f"{path} is truncated: {name} needs {needed:,} bytes and has {size:,}"
        )
    return Stored(name, shape, dtype.kind == "c", partial(_load, file))


def _load(file: IO[bytes]) -> NDArray[Any]:
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))
