"""HDF5 files, and MATLAB v7.3 files, which are HDF5 with the axes reversed."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import Stored

_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))


def list_hdf5(path: Path, stack: ExitStack, limit: int) -> list[Stored]:
    """The numeric datasets, in groups and structs too. Links to other files are not followed."""
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    found = []

    def visit(name: str, item: object) -> None:
        # MATLAB keeps the contents of cells under #refs#, with no names.
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        attributes, parts = item.attrs, _parts(item.dtype)
        if attributes.get("MATLAB_class") in (b"char", b"logical") or "MATLAB_empty" in attributes:
            return
        if (parts or item.dtype.kind in "iufc") and not item.external:
            reverse = from_matlab or "MATLAB_class" in attributes
            shape = item.shape[::-1] if reverse else item.shape
            is_complex = bool(parts) or item.dtype.kind == "c"
            load = partial(_load, item, parts, reverse)
            found.append(Stored(name.replace("/", "."), shape, is_complex, load))

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return found


def _parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The names of the real and imaginary fields of a compound type."""
    fields = {name.lower(): name for name in dtype.names or ()}
    pairs = ((fields[re], fields[im]) for re, im in _PART_NAMES if set(fields) == {re, im})
    return next(pairs, None)


def _load(dataset: h5py.Dataset, parts: tuple[str, str] | None, reverse: bool) -> NDArray[Any]:
    values = np.asarray(dataset[()])
    if parts:
        values = values[parts[0]] + 1j * values[parts[1]]
    return values.T if reverse else values
