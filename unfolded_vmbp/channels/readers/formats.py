"""Which format a file has, by its first bytes, or by its name if those say nothing."""

import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import h5py

from unfolded_vmbp.channels.readers import (
    binary,
    hdf5,
    matlab,
    matlab4,
    netcdf,
    numpy_files,
    octave_text,
    text,
    text_cells,
    torch_files,
)
from unfolded_vmbp.channels.readers.stored import ChannelFileError, Request, Stored

Lister = Callable[[Path, ExitStack, Request], list[Stored]]
ONE_ARRAY: tuple[Lister, ...] = (text.list_text, numpy_files.list_npy, binary.list_raw)
"""The formats whose files have no named variables."""

_HEAD = 4096
_SIGNATURES: dict[bytes, Lister] = {
    b"\x89HDF\r\n\x1a\n": hdf5.list_hdf5,
    b"MATLAB 7.3": hdf5.list_hdf5,
    b"MATLAB 5.0": matlab.list_matlab,
    b"\x93NUMPY": numpy_files.list_npy,
    b"CDF\x01": netcdf.list_netcdf3,
    b"CDF\x02": netcdf.list_netcdf3,
    b"\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19": torch_files.list_torch,
}
_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b\x08"
_PRINTED = re.compile(rb"[\s\d.,;+\-eEij()]{16,}|(?:\xef\xbb\xbf)?(?=.*\n)[\s -~]{64,}")
_CONVERT = "Load it with the program that wrote it, and save the channels as .npy, .mat or HDF5"
_PICKLE = "a pickle, and nothing is unpickled. Save it with numpy.save"
_ARCHIVE = "an archive. Unpack it first"
_WORKBOOK = "a workbook. Save its sheet as CSV"
_NOT_READ = {
    _GZIP: "compressed with gzip. Unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar": _ARCHIVE,
    rb"Octave-1-[LB]": "in Octave's binary format. Save it with -v7, -hdf5 or -text",
    rb"CDF\x05": "NetCDF's CDF-5 format. Convert it with nccopy -k nc4",
    rb"\x0e\x03\x13\x01": "HDF4. Convert it with h4toh5",
    rb"\xd0\xcf\x11\xe0": _WORKBOOK,
    rb"PAR1|ARROW1": f"a Parquet or Arrow table. {_CONVERT}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not the data. Download the file itself",
    rb'\s*(<\?xml|\[?\s*\{\s*")': f"JSON or XML. {_CONVERT}",
    rb"\x80[\x04\x05]\x95.{4}\0{4}|\x80[\x02\x03](c\w+|[\]}]q\0)": _PICKLE,
}
_NOT_READ_SUFFIXES = {".pkl": _PICKLE, ".pickle": _PICKLE, ".json": f"JSON. {_CONVERT}"}
_SUFFIXES = {
    ".mat": "MATLAB", ".h5": "HDF5", ".hdf5": "HDF5", ".nc": "NetCDF",
    ".npy": "NumPy", ".npz": "NumPy", ".pt": "PyTorch", ".pth": "PyTorch",
}  # fmt: skip


def lister(path: Path, raw: bool = False) -> Lister:
    """The reader for a file. ``raw`` says that the user gave a ``dtype``."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if not head:
        raise ChannelFileError(f"{path} is empty")
    signed = next((f for signature, f in _SIGNATURES.items() if head.startswith(signature)), None)
    if raw:
        if head.startswith(_GZIP):
            raise ChannelFileError(f"{path} is {_NOT_READ[_GZIP]}")
        if signed or _PRINTED.fullmatch(head) or head.startswith((_ZIP, b"Octave-1-")):
            raise ChannelFileError(f"{path} is not raw binary, and states its own type. Drop dtype")
        return binary.list_raw
    if signed:
        return signed
    if head.startswith(_ZIP):
        return _zipped(path)
    if h5py.is_hdf5(path):  # its signature may follow a block of the user's
        return hdf5.list_hdf5
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return matlab.list_matlab
    if matlab4.header(head):
        return matlab4.list_matlab4
    return _as_text(path, head)


def _zipped(path: Path) -> Lister:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("/constants.pkl") for name in names):
        raise ChannelFileError(f"{path} is a TorchScript program. Save a tensor with torch.save")
    if any(name.endswith("/data.pkl") for name in names):
        return torch_files.list_torch
    if any(name.endswith(".npy") for name in names):
        return numpy_files.list_npz
    workbook = {"[Content_Types].xml", "mimetype"} & set(names)
    raise ChannelFileError(f"{path} is {_WORKBOOK if workbook else _ARCHIVE}")


def _as_text(path: Path, head: bytes) -> Lister:
    suffix = path.suffix.lower()
    known = (what for pattern, what in _NOT_READ.items() if re.match(pattern, head, re.DOTALL))
    if what := next(known, _NOT_READ_SUFFIXES.get(suffix)):
        raise ChannelFileError(f"{path} is {what}")
    start = text_cells.decoded(head)
    if start is not None and octave_text.VARIABLE.search(re.sub(r"\s*[\r\n]", "\n", start)):
        return octave_text.list_octave_text
    # MATLAB's save -ascii writes text into a .mat file.
    if start is not None and (suffix not in _SUFFIXES or re.search(r"\d", start)):
        return text.list_text
    named = (
        f", and not the {_SUFFIXES[suffix]} file that its name says" if suffix in _SUFFIXES else ""
    )
    raise ChannelFileError(
        f"{path} is of an unknown format{named}. MATLAB, Octave, HDF5, NetCDF, NumPy, PyTorch and "
        "text files are read. If it is raw binary, add its dtype and shape, such as "
        "dtype=complex64 (channel.dtype, channel.shape). If not, save it as one of those"
    )
