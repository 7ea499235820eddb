"""NetCDF variables, with missing values as NaN and packed ones unpacked.

SciPy reads NetCDF-3 and h5py reads NetCDF-4. Neither applies the attribute conventions in full.
"""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import hdf5_datasets, part_names, records
from unfolded_vmbp.channels.readers.stored import Index, Request, Shape, Steps, Stored, slices

_CONVENTIONS = (
    "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max",
    "scale_factor", "add_offset", "_Unsigned",
)  # fmt: skip
_DEFAULT_FILLS = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295,
    "i8": -9223372036854775806, "u8": 18446744073709551614,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
"""What stands where nothing was written. Bytes have none: they need all their values."""
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class _Classic(scipy.io.netcdf_file):
    """SciPy makes each global attribute its own, so that one named ``mode`` breaks the reader."""

    def _read_gatt_array(self) -> None:
        self._read_att_array()


def list_netcdf3(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The variables of a classic or 64-bit offset file."""
    file = stack.enter_context(_Classic(stack.enter_context(path.open("rb")), mmap=True))

    def load(name: str, index: Index) -> NDArray[Any]:
        # The file only closes cleanly once nothing else refers to its memory map.
        return np.array(file.variables[name].data[slices(index)])

    found = []
    for name, variable in file.variables.items():
        given = {key: getattr(variable, key) for key in _CONVENTIONS if hasattr(variable, key)}
        stored = Stored((name,), variable.shape, False, partial(load, name))
        for axis, dimension in enumerate(variable.dimensions):
            if variable.shape[axis] == 2 and dimension != name and dimension in file.variables:
                names = [row.tobytes() for row in np.array(file.variables[dimension].data)]
                stored = _real_first(stored, axis, names)
        found += records.arrays(_decoding(stored, given), variable.data.dtype)
    return found


def wrote(file: h5py.File, datasets: Iterable[h5py.Dataset]) -> bool:
    """Whether an HDF5 file is NetCDF-4. Old ones are only known by their dimensions."""
    return "_NCProperties" in file.attrs or any(
        "_Netcdf4Dimid" in dataset.attrs or _is_dimension(dataset) for dataset in datasets
    )


def arrays(dataset: h5py.Dataset, steps: Steps) -> list[Stored]:
    """What a NetCDF-4 variable holds."""
    if _is_dimension(dataset):
        return []
    steps = (*steps[:-1], str(steps[-1]).removeprefix("_nc4_non_coord_"))
    given = {key: dataset.attrs[key] for key in _CONVENTIONS if key in dataset.attrs}
    stored = _decoding(hdf5_datasets.described(dataset, steps), given)
    for axis in range(dataset.ndim if "DIMENSION_LIST" in dataset.attrs else 0):
        for scale in dataset.dims[axis].values():
            if dataset.shape[axis] == len(scale) == 2 and scale.dtype.kind in "OS":
                names = [b"".join(np.ravel(row)) for row in scale[()]]
                stored = _real_first(stored, axis, names)
    shape = tuple(_length(dataset, axis) for axis in range(dataset.ndim))
    return [
        found if shape == dataset.shape or found.problem else _padded(found, shape)
        for found in records.arrays(stored, dataset.dtype)
    ]


def _real_first(stored: Stored, axis: int, names: list[bytes]) -> Stored:
    """``stored``, turned along ``axis`` if its coordinate names the imaginary part first."""
    if part_names.cartesian([name.decode("ascii", "replace") for name in names]) != [1, 0]:
        return stored

    def load(index: Index) -> NDArray[Any]:
        both = stored.load((*index[:axis], range(2), *index[axis + 1 :]))
        return both.take([1 - part for part in index[axis]], axis)

    note = f"turned axis {axis} of {stored.name}, whose coordinate has the imaginary part first"
    return replace(stored, load=load, notes=(*stored.notes, note))


def _is_dimension(dataset: h5py.Dataset) -> bool:
    return hdf5_datasets.text(dataset.attrs.get("NAME")).startswith(_ONLY_A_DIMENSION)


def _length(dataset: h5py.Dataset, axis: int) -> int:
    """An unlimited dimension is as long as the longest variable on it."""
    lengths = [dataset.shape[axis]]
    if dataset.maxshape[axis] is None and "DIMENSION_LIST" in dataset.attrs:
        for scale in dataset.dims[axis].values():
            users = scale.attrs.get("REFERENCE_LIST", ())
            lengths += [dataset.file[user].shape[its_axis] for user, its_axis in users]
            lengths += [] if _is_dimension(scale) else [len(scale)]
    return int(max(lengths))


def _padded(stored: Stored, shape: Shape) -> Stored:
    def load(index: Index) -> NDArray[Any]:
        written = tuple(
            range(axis.start, min(axis.stop, length), axis.step)
            for axis, length in zip(index, stored.shape, strict=True)
        )
        values = stored.load(written) if all(written) else np.empty([*map(len, written)])
        part = np.full([*map(len, index)], np.nan, np.result_type(values, 0.0))
        part[tuple(map(slice, values.shape))] = values
        return part

    return replace(stored, shape=shape + stored.shape[len(shape) :], load=load)


def _decoding(stored: Stored, attributes: Mapping[str, Any]) -> Stored:
    return replace(stored, load=lambda index: _decoded(stored.load(index), attributes))


def _decoded(raw: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    given = {key: np.ravel(value) for key, value in attributes.items()}
    if raw.dtype.names:
        return _decoded_fields(raw, given)
    unsigned = [hdf5_datasets.text(value).lower() for value in given.pop("_Unsigned", ())]
    given = {
        key: value for key, value in given.items() if value.dtype.kind in "iufc" and value.size
    }
    default = _DEFAULT_FILLS.get(raw.dtype.str[1:])
    fills = [
        *given.get("_FillValue", [default] if default else []),
        *given.get("missing_value", ()),
    ]
    # The markers and limits speak of the packed values.
    missing = np.isin(raw, np.array(fills, raw.dtype if raw.dtype.kind == "f" else None))
    limits = [*given.get("valid_range", [given.get(f"valid_{end}") for end in ("min", "max")])]
    if unsigned == ["true"] and raw.dtype.kind == "i":
        raw = raw.astype(f"u{raw.itemsize}")
        limits = [limit if limit is None else limit.astype(raw.dtype) for limit in limits]
    values = raw
    if "scale_factor" in given or "add_offset" in given:
        scale, offset = given.get("scale_factor", [1])[0], given.get("add_offset", [0])[0]
        values = raw * np.float64(scale) + offset
    # Limits that no packed integer could hold can only mean the unpacked values.
    fractions = any(np.any(limit != np.round(limit)) for limit in limits if limit is not None)
    limited = values if fractions and raw.dtype.kind in "iu" else raw
    for limit, beyond in zip(limits, (np.less, np.greater), strict=False):
        if limit is not None:
            missing |= beyond(limited, limit)
    return np.where(missing, np.nan, values) if missing.any() else values


def _decoded_fields(raw: NDArray[Any], given: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    fields = {
        name: _decoded(
            raw[name],
            {key: value[name] if value.dtype.names else value for key, value in given.items()},
        )
        for name in raw.dtype.names or ()
    }
    layout = [(name, field.dtype, field.shape[raw.ndim :]) for name, field in fields.items()]
    values = np.empty(raw.shape, layout)
    for name, field in fields.items():
        values[name] = field
    return values
