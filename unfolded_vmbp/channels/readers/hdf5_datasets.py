"""One HDF5 dataset: reading a part of it, and making sure that its values are really there."""

import errno
import logging
import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import records
from unfolded_vmbp.channels.readers.stored import (
    ChannelFileError,
    Index,
    Steps,
    Stored,
    everything,
    slices,
    unreadable,
)

_log = logging.getLogger(__name__)
_CHUNKS_AT_ONCE = 1024
"""HDF5 keeps a few kilobytes for every chunk that one read touches."""
_DEEPEST = 16


def open_file(path: Path) -> h5py.File:
    """Open for reading. HDF5 locks the file, and gives up where the file system cannot."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "unable to lock file" not in str(error) or error.errno == errno.EAGAIN:
            raise
    _log.info("The file system of %s has no locks, so it is read without one", path)
    return h5py.File(path, "r", locking=False)


def arrays(dataset: h5py.Dataset, steps: Steps, column_major: bool = False) -> list[Stored]:
    """What a dataset holds. A ``column_major`` program shows its axes in reverse."""
    if dataset.shape is None:
        return [unreadable(steps, "empty")]
    if dataset.external:
        return [unreadable(steps, f"kept in {dataset.external[0][0]}; read that with dtype", True)]
    found = records.arrays(described(dataset, steps), dataset.dtype)
    return [_reversed(stored) for stored in found] if column_major else found


def described(dataset: h5py.Dataset, steps: Steps) -> Stored:
    """The dataset, with its values in the type that it stores."""
    return Stored(steps, dataset.shape, False, partial(read_part, dataset), target=dataset.id)


def text(value: object) -> str:
    """An attribute or a scalar dataset's value as a string."""
    return value.decode("latin1") if isinstance(value, bytes) else str(value)


def _reversed(stored: Stored) -> Stored:
    return replace(
        stored,
        shape=stored.shape[::-1],
        load=lambda index: stored.load(index[::-1]).T,
        column_major=True,
    )


def read_part(dataset: h5py.Dataset, index: Index) -> NDArray[Any]:
    """The values at ``index``."""
    _require_sources(dataset, index, 0)
    try:
        if not dataset.chunks:
            return np.asarray(dataset[slices(index)])
        part = np.empty([len(axis) for axis in index], dataset.dtype)
        _fill(part, dataset, index)
        return part
    except OSError as error:
        _require_filters(dataset, error)
        raise


def _fill(part: NDArray[Any], dataset: h5py.Dataset, index: Index) -> None:
    touched = [
        min(len(axis), len(axis) * axis.step // chunk + 1)
        for axis, chunk in zip(index, dataset.chunks, strict=True)
    ]
    if math.prod(touched) <= _CHUNKS_AT_ONCE:
        part[...] = dataset[slices(index)]
        return
    axis = touched.index(max(touched))
    middle = len(index[axis]) // 2
    for half in (slice(middle), slice(middle, None)):
        inner = (*index[:axis], index[axis][half], *index[axis + 1 :])
        _fill(part[(*[slice(None)] * axis, half)], dataset, inner)


def _require_filters(dataset: h5py.Dataset, error: OSError) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ChannelFileError(
                f"{dataset.name} in {dataset.file.filename} is compressed with the HDF5 filter "
                f"{code} {text(name)[:40]!r}, which is not installed. Save it with gzip, or set "
                "HDF5_PLUGIN_PATH to a folder that has the filter"
            ) from error


def _require_sources(dataset: h5py.Dataset, index: Index, depth: int) -> None:
    """HDF5 gives fill values, and no error, where a virtual dataset's source is missing."""
    if not dataset.is_virtual:
        return
    what = f"The virtual dataset {dataset.name} in {dataset.file.filename}"
    if depth > _DEEPEST:
        raise ChannelFileError(f"{what} is its own source")
    mapped = 0.0
    for space, file_name, name, taken in dataset.virtual_sources():
        bounded = not _unlimited(space)
        mapped += space.get_select_npoints() if bounded else math.inf
        if "%b" in file_name + name or (bounded and not _overlaps(space, index)):
            continue  # numbered sources end where the next one is missing
        file = _locate(file_name.replace("%%", "%"), Path(dataset.file.filename))
        if file is None:
            raise ChannelFileError(f"{what} needs the file {file_name}, which is missing")
        with open_file(file) as opened:
            source = opened.get(name.replace("%%", "%"))
            if not isinstance(source, h5py.Dataset):
                raise ChannelFileError(f"{what} needs {name} in {file}, which is missing")
            if bounded and not _holds(source, taken, space.get_select_npoints()):
                raise ChannelFileError(f"{what} needs more of {name} than {file} holds")
            _require_sources(source, everything(source.shape), depth + 1)
    if mapped < dataset.size:
        _log.warning("Warning: %s has no source for some values, which read as its fill", what)


def _holds(source: h5py.Dataset, taken: h5py.h5s.SpaceID, count: int) -> bool:
    """Whether a source has the ``count`` values that are ``taken`` from it."""
    if taken.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return bool(source.size >= count)
    ends = taken.get_select_bounds()[1]
    return all(end < length for end, length in zip(ends, source.shape, strict=False))


def _unlimited(space: h5py.h5s.SpaceID) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return any(h5py.h5s.UNLIMITED in sizes for sizes in space.get_regular_hyperslab())


def _overlaps(space: h5py.h5s.SpaceID, index: Index) -> bool:
    bounds = space.get_select_bounds()
    return bounds is not None and all(
        low <= axis[-1] and axis[0] <= high for axis, low, high in zip(index, *bounds, strict=True)
    )


def _locate(name: str, holder: Path) -> Path | None:
    """A source file, looked for where HDF5 looks."""
    if name == ".":
        return holder
    given = Path(name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    folders: list[str | Path] = [
        *filter(None, prefixes.split(os.pathsep)),
        holder.parent,
        "",
        holder.resolve().parent,
    ]
    places = [Path(folder, given.name if given.is_absolute() else given) for folder in folders]
    return next((p for p in [given] * given.is_absolute() + places if p.is_file()), None)
