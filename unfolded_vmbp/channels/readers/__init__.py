"""Reading channel matrices from the files that researchers have."""

import glob
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.channels.readers import hdf5, matlab, numpy_files, selection, stored, text
from unfolded_vmbp.channels.readers.stored import MAX_BYTES, ChannelFileError, Stored

_log = logging.getLogger(__name__)
_HDF5 = b"\x89HDF\r\n\x1a\n"
Source = str | os.PathLike[str]
Lister = Callable[[Path, ExitStack, int], list[Stored]]


def read_channels(
    path: Source,
    variable: str | None = None,
    imag_variable: str | None = None,
    axes: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Tensor:
    """Read channels as stored, as a complex tensor ``[R, N, K]``. What was read is logged.

    Args:
        path: a MATLAB, HDF5, ``.npy``, ``.npz`` or text file, or a glob. Its files are joined in
            natural order (2 before 10).
        variable: the array's name, if there are several; ``outer.inner`` for a struct's field.
        imag_variable: the imaginary part, if it is stored apart. For text and ``.npy``, which hold
            one array, it is the path or glob of the imaginary parts' files.
        axes: a letter for each axis in the order that its own program shows: ``n`` antenna, ``k``
            user, ``r`` realisation, ``c`` real and imaginary part. With no ``k``, K is 1.
        max_bytes: the most that is read, counted as complex128. More is refused unread.
    """
    limit, paths = checks.integer("max_bytes", max_bytes), _expand(path)
    partners: list[Path | None] = [None] * len(paths)
    if imag_variable is not None and _lister(paths[0]) in (text.list_text, numpy_files.list_npy):
        partners = [*_expand(imag_variable)]
        if len(partners) != len(paths):
            raise ChannelFileError(
                f"path matches {len(paths)} files, but imag_variable matches {len(partners)}"
            )
    arrays: list[NDArray[Any]] = []
    total = 0
    for file, partner in zip(paths, partners, strict=True):
        with _reading(file), ExitStack() as stack:
            parts = _parts(file, partner, variable, imag_variable, stack, limit)
            total += stored.complex_bytes(parts[0].shape)
            stored.require_size(f"{parts[0]} in {path}", total, limit)
            letters = selection.check_axes(file, parts, axes)
            values = parts[0].load() if len(parts) == 1 else parts[0].load() + 1j * parts[1].load()
        arrays.append(selection.arrange(values, letters))
        if arrays[-1].shape[1:] != arrays[0].shape[1:]:
            raise ChannelFileError(
                f"All files must have the same N and K, but {paths[0]} has {arrays[0].shape[1:]} "
                f"and {file} has {arrays[-1].shape[1:]}"
            )
    single = all(array.dtype.itemsize <= 8 for array in arrays)
    h = np.concatenate(arrays, dtype=np.complex64 if single else np.complex128)
    files = f" ({len(paths)} files)" if len(paths) > 1 else ""
    _log.info(
        "Read %s from %s%s with axes=%s: %d realisations, %d antennas, %d users",
        " + j·".join(map(str, parts)), path, files, letters, *h.shape,
    )  # fmt: skip
    return torch.from_numpy(np.ascontiguousarray(h))


def _expand(path: Source) -> list[Path]:
    if not isinstance(path, str | os.PathLike):
        raise ChannelFileError(f"path (channel.path) must name a file or a glob, got {path!r}")
    literal = Path(path).expanduser()
    if literal.is_dir():
        raise ChannelFileError(
            f"{path} is a folder; name its files with a glob, such as '{literal}/*.csv'"
        )
    names = [str(literal)] if literal.exists() else glob.glob(str(literal), recursive=True)
    names.sort(key=lambda name: [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", name)])
    files = [Path(name) for name in names if os.path.isfile(name)]
    if not files:
        raise ChannelFileError(f"No channel file found at {path}")
    return files


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except checks.InputError:
        raise
    except PermissionError as error:
        raise ChannelFileError(f"{path} cannot be read: {error.strerror}") from error
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise ChannelFileError(f"{path} is truncated or corrupt: {error}") from error


def _lister(path: Path) -> Lister:
    """The format, by the file's first bytes, or by its name if those are damaged."""
    with _reading(path), path.open("rb") as file:
        head = file.read(520)
    suffix = path.suffix.lower()
    if not head:
        raise ChannelFileError(f"{path} is empty")
    if suffix in (".pkl", ".pickle", ".pt", ".pth") or head[0] == 0x80:
        raise ChannelFileError(
            f"{path} is a pickle, and nothing is unpickled. Save it with numpy.save"
        )
    if suffix in (".xls", ".xlsx", ".ods"):
        raise ChannelFileError(f"{path} is a workbook. Save its sheet as CSV")
    if head.startswith((_HDF5, b"MATLAB 7.3")) or head[512:] == _HDF5 or suffix in (".h5", ".hdf5"):
        return hdf5.list_hdf5
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.list_npy
    if head.startswith(b"PK\x03\x04") or suffix == ".npz":
        return numpy_files.list_npz
    if head.startswith(b"MATLAB 5.0") or suffix == ".mat":
        return matlab.list_matlab
    return numpy_files.list_npy if suffix == ".npy" else text.list_text


def _parts(
    file: Path,
    partner: Path | None,
    variable: str | None,
    imag_variable: str | None,
    stack: ExitStack,
    limit: int,
) -> list[Stored]:
    found = _lister(file)(file, stack, limit)
    if partner is None:
        return selection.choose_variable(file, found, variable, imag_variable)
    with _reading(partner):
        imag = replace(_lister(partner)(partner, stack, limit)[0], name="imag")
    return selection.choose_variable(file, [found[0], imag], found[0].name, "imag")
