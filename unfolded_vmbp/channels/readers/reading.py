"""One reading of a file or a glob, from the user's arguments to ``[R, N, K]``."""

import errno
import glob
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks
from unfolded_vmbp.channels.readers import choice, formats, text, text_ramps, variables, views
from unfolded_vmbp.channels.readers.axes import arrange, check_axes
from unfolded_vmbp.channels.readers.binary import implausible
from unfolded_vmbp.channels.readers.stored import (
    ChannelFileError,
    Request,
    Shape,
    Stored,
    complex_bytes,
    everything,
    listing,
    require_size,
)

_log = logging.getLogger(__name__)
Source = str | os.PathLike[str]
_SELECT = "Take a part of it with select (channel.select)"


@dataclass(frozen=True)
class Reading:
    """Channels ``[R, N, K]``, with the stored axes' letters, and their lengths in each file."""

    values: NDArray[np.complexfloating]
    axes: str
    shapes: list[Shape]


def request_of(
    variable: object,
    imag_variable: object,
    axes: str | None,
    max_bytes: object,
    shape: object,
    dtype: object,
    select: object,
) -> Request:
    """The arguments of ``read_channels``, checked."""
    return Request(
        None if variable is None else str(variable),
        None if imag_variable is None else str(imag_variable),
        axes,
        checks.integer("max_bytes", max_bytes),
        views.parse_shape(shape),
        None if dtype is None else _numeric_type(dtype),
        views.parse_select(select),
    )


def read(path: Source, request: Request) -> Reading:
    """Read the files that ``path`` names, and log what was read."""
    paths = expand(path)
    arrays: list[NDArray[Any]] = []
    notes: dict[str, list[Path]] = {}
    shapes, total, raw = [], 0, request.dtype is not None
    for file, partner in zip(paths, _partners(paths, request), strict=True):
        with explained(file), ExitStack() as stack:
            stored = _parts(file, partner, request, stack)
            if not stored[0].size or not stored[0].shape:
                raise ChannelFileError(f"{stored[0]} in {file} is empty or a scalar, not a channel")
            shown = [views.viewed(part, request, str(file)) for part in stored]
            parts, picked = [part for part, _ in shown], shown[0][1]
            total += complex_bytes(parts[0].shape)
            _require_room(f"{stored[0]} in {path}", parts[0], total, request.limit)
            letters = check_axes(file, parts, request.axes, picked)
            real, *imag = (part.load(everything(part.shape)) for part in parts)
            if partner and request.shape is None and formats.lister(file, raw) is text.list_text:
                text_ramps.refuse_shared(f"{file} and {partner}", real, imag[0])
            arrays.append(arrange(real + 1j * imag[0] if imag else real, letters))
        shapes.append(parts[0].shape)
        doubts = implausible(real) if raw else ()
        for note in dict.fromkeys(note for part in parts for note in part.notes + doubts):
            notes.setdefault(note, []).append(file)
        if arrays[-1].shape[1:] != arrays[0].shape[1:]:
            raise ChannelFileError(
                f"All files must have the same N and K, but {paths[0]} has {arrays[0].shape[1:]} "
                f"and {file} has {arrays[-1].shape[1:]}"
            )
    with explained(path):
        h = _joined(arrays)
    for note, noted in notes.items():
        _log.warning("Reading %s, %s", listing(noted) if len(noted) < 3 else path, note)
    _log.info(
        "Read %s from %s%s with axes=%s: %d realisations, %d antennas, %d user%s",
        " + j·".join(map(str, parts)), path, f" ({len(paths)} files)" if len(paths) > 1 else "",
        letters, *h.shape, "s" * (h.shape[-1] != 1),
    )  # fmt: skip
    return Reading(h, letters, shapes)


def expand(path: Source) -> list[Path]:
    """The files that a path or a glob names, in natural order."""
    if not isinstance(path, str | os.PathLike):
        raise ChannelFileError(f"path (channel.path) must name a file or a glob, got {path!r}")
    literal = Path(path).expanduser()
    if literal.is_dir():
        raise ChannelFileError(
            f"{path} is a folder; name its files with a glob, such as '{literal}/*.csv'"
        )
    names = [str(literal)] if literal.exists() else glob.glob(str(literal), recursive=True)
    files = [Path(name) for name in sorted(names, key=variables.natural) if os.path.isfile(name)]
    if not files:
        raise ChannelFileError(f"No channel file found at {path}")
    return files


def _numeric_type(dtype: Any) -> str:
    try:
        parsed = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        parsed = np.dtype(object)
    if parsed.kind not in "iufc":
        raise ChannelFileError(
            "dtype (channel.dtype) must be a NumPy number type, such as complex64, int16 or '>f4' "
            f"for big-endian, got {dtype!r}"
        )
    return str(parsed)


def _partners(paths: list[Path], request: Request) -> list[Path | None]:
    """For each file, the one with its imaginary part, if ``imag_variable`` names files."""
    name = request.imag_variable
    if name is None:
        return [None] * len(paths)
    with explained(paths[0]):
        unnamed = formats.lister(paths[0], request.dtype is not None) in formats.ONE_ARRAY
    if unnamed and name.startswith("array.") and not name.endswith(paths[0].suffix or "/"):
        unnamed = bool(glob.glob(name))  # or else it is a field of a .npy file's records
    suffix = paths[0].suffix
    like_a_file = request.variable is None or (suffix and name.endswith(suffix))
    if not (unnamed or (like_a_file and glob.glob(os.path.expanduser(name)))):
        return [None] * len(paths)
    partners = expand(name)
    if len(partners) != len(paths):
        raise ChannelFileError(
            f"path matches {len(paths)} files, but imag_variable matches {len(partners)}"
        )
    return [*partners]


def _parts(file: Path, partner: Path | None, request: Request, stack: ExitStack) -> list[Stored]:
    lister = formats.lister(file, request.dtype is not None)

    def chosen(variable: str | None, imag_variable: str | None) -> list[Stored]:
        try:
            return choice.choose(file, lister(file, stack, request), variable, imag_variable)
        except variables.UnknownVariableError:  # the message is to list the other variables too
            found = lister(file, stack, replace(request, variable=None))
        return choice.choose(file, found, variable, imag_variable)

    if partner is None:
        return chosen(request.variable, request.imag_variable)
    variable = None if lister in formats.ONE_ARRAY else request.variable
    (real,) = chosen(variable, None)
    with explained(partner):
        (imag,) = _parts(
            partner, None, replace(request, variable=variable, imag_variable=None), stack
        )
    return choice.pair(file, real, replace(imag, steps=("imag",)), [file.name, partner.name])


def _require_room(what: str, part: Stored, total: int, limit: int) -> None:
    remedy = "It is loaded whole here: store it as HDF5 or .npy, in its own shape, and use select"
    require_size(what, complex_bytes((part.at_once,)), limit, remedy)
    require_size(what, total, limit, _SELECT)


def _joined(arrays: list[NDArray[Any]]) -> NDArray[np.complexfloating]:
    dtype = np.complex64 if all(array.dtype.itemsize <= 8 for array in arrays) else np.complex128
    h = np.concatenate(arrays, dtype=dtype) if len(arrays) > 1 else arrays[0]
    return np.require(h, dtype, ["C", "W", "A", "E"])


@contextmanager
def explained(path: Source) -> Iterator[None]:
    """Name the cause of whatever a format's library raises."""
    try:
        yield
    except checks.InputError:
        raise
    except Exception as error:
        code, said = getattr(error, "errno", None), str(error)
        # PyTorch and HDF5 tell of a failed allocation only in words.
        starved = any(words in said for words in ("allocate memory", "memory allocation failed"))
        if isinstance(error, MemoryError) or code == errno.ENOMEM or starved:
            cause = f"needs more memory than this machine has free. {_SELECT}"
        elif code == errno.EAGAIN:
            cause = "is locked by a program that is writing it. Close it there first"
        elif code in (errno.EACCES, errno.EPERM, errno.EIO, errno.EMFILE, errno.ENOENT):
            cause = f"cannot be read: {os.strerror(code)}"
        else:
            cause = f"is truncated or corrupt: {error}"
        raise ChannelFileError(f"{path} {cause}") from error
