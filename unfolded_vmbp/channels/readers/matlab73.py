"""MATLAB's v7.3 variables: HDF5 with the axes reversed, and references for cells and elements."""

from collections.abc import Iterator

import h5py

from unfolded_vmbp.channels.readers import hdf5_datasets
from unfolded_vmbp.channels.readers.stored import (
    OBJECT,
    SPARSE,
    Element,
    Steps,
    Stored,
    element_of_struct,
    unreadable,
)


def arrays(item: h5py.HLObject, steps: Steps) -> Iterator[Stored]:
    """The arrays of one variable, cell or field."""
    attributes = item.attrs
    if attributes.get("MATLAB_empty"):
        yield unreadable(steps, "empty")
    elif "MATLAB_sparse" in attributes:
        yield unreadable(steps, SPARSE, "data" in item and item["data"].dtype.kind in "cV")
    elif "MATLAB_object_decode" in attributes:
        yield unreadable(steps, OBJECT)
    elif hdf5_datasets.text(attributes.get("MATLAB_class")) in ("char", "logical"):
        yield unreadable(steps)
    elif isinstance(item, h5py.Group):
        yield from _fields(item, steps)
    elif _refers(item):
        for position, inner in enumerate(_referred(item)):
            yield from arrays(inner, (*steps, Element(position, item.shape[::-1])))
    else:
        yield from hdf5_datasets.arrays(item, steps, column_major=True)


def _fields(struct: h5py.Group, steps: Steps) -> Iterator[Stored]:
    for name, field in struct.items():
        # A struct array's field refers to each element's value, like a cell but with no class.
        if _refers(field) and "MATLAB_class" not in field.attrs:
            for position, inner in enumerate(_referred(field)):
                element = element_of_struct(steps, position, field.shape[::-1])
                yield from arrays(inner, (*element, name))
        else:
            yield from arrays(field, (*steps, name))


def _refers(item: h5py.HLObject) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _referred(dataset: h5py.Dataset) -> Iterator[h5py.HLObject]:
    file = dataset.file
    return (file[reference] for reference in dataset[...].flat)
