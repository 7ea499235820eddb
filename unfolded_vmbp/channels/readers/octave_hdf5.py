"""Octave's ``save -hdf5``: each variable is a group of its ``type`` and its reversed ``value``."""

from collections.abc import Iterator
from dataclasses import replace

import h5py

from unfolded_vmbp.channels.readers import hdf5_datasets, octave_text
from unfolded_vmbp.channels.readers.stored import (
    Element,
    Shape,
    Steps,
    Stored,
    element_of_struct,
    unreadable,
)

_AS_HDF5 = "took a dataset by its HDF5 path, so its axes are the reverse of Octave's"


def is_variable(item: h5py.HLObject) -> bool:
    """Whether Octave wrote this group."""
    return isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs


def arrays(variable: h5py.Group, steps: Steps) -> Iterator[Stored]:
    """The arrays of one variable, cell or field."""
    kind, value = hdf5_datasets.text(variable["type"][()]), variable["value"]
    if "OCTAVE_EMPTY_MATRIX" in variable.attrs:
        yield unreadable(steps, "empty")
    elif kind == "cell":
        for position, shape, cell in _cells(value):
            yield from arrays(cell, (*steps, Element(position, shape)))
    elif kind == "scalar struct":
        for name, field in value.items():
            yield from arrays(field, (*steps, name))
    elif kind == "struct":  # each field is a cell array of the elements' values
        for name, field in value.items():
            for position, shape, cell in _cells(field["value"]):
                yield from arrays(cell, (*element_of_struct(steps, position, shape), name))
    elif octave_text.NUMERIC.fullmatch(kind):
        yield from hdf5_datasets.arrays(value, steps, column_major=True)
        for stored in hdf5_datasets.arrays(value, tuple(value.name.split("/")[1:])):
            yield replace(stored, listed=False, notes=(_AS_HDF5,))
    else:
        yield octave_text.other(steps, kind)


def _cells(value: h5py.HLObject) -> Iterator[tuple[int, Shape, h5py.Group]]:
    if isinstance(value, h5py.Group):
        shape = tuple(value["dims"][()].tolist()[::-1])
        for position, name in sorted((int(name[1:]), name) for name in value if name != "dims"):
            yield position, shape, value[name]
