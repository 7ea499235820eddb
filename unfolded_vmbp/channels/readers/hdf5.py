"""HDF5 files, with the conventions of those that MATLAB v7.3, Octave and NetCDF-4 write."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py

from unfolded_vmbp.channels.readers import hdf5_datasets, matlab73, netcdf, octave_hdf5
from unfolded_vmbp.channels.readers.stored import Request, Steps, Stored, unreadable

_PACKING = ("scale_factor", "add_offset", "_FillValue")


def list_hdf5(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The datasets, under each of their names. Links to other files are not followed."""
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    file, found = stack.enter_context(hdf5_datasets.open_file(path)), []
    items = list(_items(file, (), (file,), from_matlab))
    datasets = [item for _, item in items if isinstance(item, h5py.Dataset)]
    from_netcdf = netcdf.wrote(file, datasets)
    for steps, item in items:
        if isinstance(item, str):
            found.append(unreadable(steps, item, is_complex=True))
        elif from_matlab or "MATLAB_class" in item.attrs:
            found += matlab73.arrays(item, steps) if request.may_mean(str(steps[0])) else []
        elif octave_hdf5.is_variable(item):
            found += octave_hdf5.arrays(item, steps)
        elif from_netcdf:
            found += netcdf.arrays(item, steps)
        else:
            found += _plain(item, steps)
    return found


def _items(
    group: h5py.Group, steps: Steps, above: tuple[h5py.Group, ...], from_matlab: bool
) -> Iterator[tuple[Steps, h5py.HLObject | str]]:
    """The datasets and the programs' own variables, and a description for a link not followed."""
    for name in group:
        link, inner = group.get(name, getlink=True), (*steps, hdf5_datasets.text(name))
        if name in ("#refs#", "#subsystem#"):  # where MATLAB keeps what cells and objects hold
            continue
        if isinstance(link, h5py.ExternalLink):
            yield inner, f"a link to {link.path} in {link.filename}; read that file instead"
            continue
        try:
            item = group[name]
        except (KeyError, RuntimeError):
            if not isinstance(link, h5py.SoftLink):
                raise
            yield inner, f"a link to {link.path}, which is missing"
            continue
        if isinstance(item, h5py.Datatype) or item in above:
            continue
        own = from_matlab or "MATLAB_class" in item.attrs or octave_hdf5.is_variable(item)
        if own or isinstance(item, h5py.Dataset):
            yield inner, item
        else:
            yield from _items(item, inner, (*above, item), from_matlab)


def _plain(dataset: h5py.Dataset, steps: Steps) -> list[Stored]:
    # Outside NetCDF, nothing says whether these are still to be applied.
    packing = ", ".join(name for name in _PACKING if name in dataset.attrs)
    notes = (f"did not apply the attribute {packing}, as it is no NetCDF file",) if packing else ()
    return [replace(stored, notes=notes) for stored in hdf5_datasets.arrays(dataset, steps)]
