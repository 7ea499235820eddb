"""Small files laid out as MATLAB v7.3, Octave and NetCDF lay them out.

As for ``scipy.io.savemat``, a dict is a struct, an array of objects is a cell array, and an array
with fields is a struct array.
"""

import itertools

import h5py
import netCDF4
import numpy as np


def cell(*items, shape=None):
    """A cell array, filled down its columns."""
    cells = np.empty(len(items), object)
    for position, item in enumerate(items):
        cells[position] = item
    return cells.reshape(shape or (1, -1), order="F")


def structs(**fields):
    cells = {name: cell(*items) for name, items in fields.items()}
    array = np.empty(next(iter(cells.values())).shape, [(name, object) for name in cells])
    for name, items in cells.items():
        array[name] = items
    return array


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values


def _reversed(values):
    values = np.atleast_2d(values).T
    if np.iscomplexobj(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")
    return values


def matlab_73(path, variables):
    numbers = itertools.count()

    def references(group, name, cells):
        store = group.file.require_group("#refs#")
        written = [write(store, str(next(numbers)), item).ref for item in cells.T.flat]
        return group.create_dataset(name, cells.T.shape, h5py.ref_dtype, written)

    def write(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field in value:
                write(item, field, value[field])
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.ones((5, 1), np.uint16)), "char"
        elif np.asarray(value).dtype.names:
            item, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                references(item, field, value[field])
        elif np.asarray(value).dtype == object:
            item, kind = references(group, name, np.atleast_2d(value)), "cell"
        elif not np.size(value):
            item, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            item, kind = group.create_dataset(name, data=_reversed(value)), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _octave_parts(value):
    """The type, and the members by name if it has any."""
    if isinstance(value, dict):
        return "scalar struct", value
    if isinstance(value, str):
        return "string", None
    value = np.asarray(value)
    if value.dtype.names:
        return "struct", {name: value[name] for name in value.dtype.names}
    if value.dtype == object:
        return "cell", {f"_{i}": item for i, item in enumerate(value.T.flat)}
    return "complex " * np.iscomplexobj(value) + ("matrix" if value.ndim else "scalar"), None


def octave_hdf5(path, variables):
    def write(parent, name, value):
        group, (kind, members) = parent.create_group(name), _octave_parts(value)
        group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = np.uint8(1), np.bytes_(kind)
        if members is not None:
            for member in members:
                write(group.require_group("value"), member, members[member])
            if kind == "cell":
                group["value/dims"] = value.shape[::-1]
        elif not np.size(value):
            group.attrs["OCTAVE_EMPTY_MATRIX"], group["value"] = np.uint8(1), value.shape
        else:
            group["value"] = np.ones((5, 1), np.int8) if kind == "string" else _reversed(value)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            write(file, name, value)


def octave_text(path, variables):
    def number(z):
        return f" ({z.real:.17g},{z.imag:.17g})" if np.iscomplexobj(z) else f" {z:.17g}"

    def lines(name, value):
        (kind, members), shape = _octave_parts(value), np.shape(value)
        yield from (f"# name: {name}", f"# type: {kind}")
        if kind == "string":
            yield from ("# elements: 1", f"# length: {len(value)}", value)
        elif "struct" in kind:
            yield from ("# ndims: 2", f" 1 {np.size(value)}", f"# length: {len(members)}")
        elif len(shape) == 2:
            yield from (f"# rows: {shape[0]}", f"# columns: {shape[1]}")
            yield from () if members else ("".join(map(number, row)) for row in value)
        else:
            yield from (f"# ndims: {len(shape)}", " ".join(map(str, shape))) if shape else ()
            yield from map(number, np.ravel(value, order="F"))
        for member in members or ():
            yield from lines("<cell-element>" if kind == "cell" else member, members[member])
        yield "\n"

    body = [line for name, value in variables.items() for line in lines(name, value)]
    path.write_text("\n".join(["# Created by Octave 7.3.0", *body]))


def netcdf(path, kind, length=None, **variables):
    """Each variable is its values as stored and its attributes. ``length`` None is unlimited."""
    with netCDF4.Dataset(path, "w", format=kind, auto_complex=kind == "NETCDF4") as file:
        for name, size in zip("rnk", (length, 4, 3), strict=True):
            file.createDimension(name, size)
        for name, (values, attributes) in variables.items():
            axes, fill = tuple("rnk"[: values.ndim]), attributes.get("_FillValue")
            variable = file.createVariable(name, values.dtype, axes, fill_value=fill)
            variable.setncatts({k: v for k, v in attributes.items() if k != "_FillValue"})
            variable.set_auto_maskandscale(False)
            variable[: len(values)] = values
