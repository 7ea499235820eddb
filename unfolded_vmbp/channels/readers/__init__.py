"""Reading channel matrices from the files that researchers have."""

from collections.abc import Sequence

import torch
from numpy.typing import DTypeLike
from torch import Tensor

from unfolded_vmbp.channels.readers.reading import Source, read, request_of
from unfolded_vmbp.channels.readers.stored import MAX_BYTES, ChannelFileError

__all__ = ["MAX_BYTES", "ChannelFileError", "read_channels"]


def read_channels(
    path: Source,
    variable: str | None = None,
    imag_variable: str | None = None,
    axes: str | None = None,
    max_bytes: int = MAX_BYTES,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    select: str | None = None,
) -> Tensor:
    """Read channels as stored, as a complex tensor ``[R, N, K]``. What was read is logged.

    Args:
        path: a MATLAB, Octave, HDF5, NetCDF, NumPy, PyTorch, text or raw file, or a glob. Its
            files are joined in natural order (2 before 10).
        variable: the array's name, if there are several: ``run.H`` for a field, ``H{2}`` or
            ``user(3).h`` for one cell or element, counted from 1. ``H``, ``user.h`` and
            ``sample_*/H`` stack all cells, elements or matches on a new first axis.
        imag_variable: the imaginary part, if it is stored apart: its name, or the path or glob of
            its files.
        axes: a letter for each axis in the order that its own program shows: ``n`` antenna, ``k``
            user, ``r`` realisation, ``c`` real and imaginary part. With no ``k``, K is 1.
        max_bytes: the most that is read, counted as complex128. More is refused unread.
        shape: new axes for the values, before ``axes`` applies; one length may be -1. The first
            axis runs fastest for MATLAB and Octave, and the last one for the rest.
        dtype: says that the file is raw binary of this NumPy type.
        select: a slice of the stored axes, such as ``"0:1000,:,:"``, counted from 0.
    """
    request = request_of(variable, imag_variable, axes, max_bytes, shape, dtype, select)
    return torch.from_numpy(read(path, request).values)
