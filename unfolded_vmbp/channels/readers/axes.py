"""Which axis of a stored array is which. Nothing is guessed."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import ChannelFileError, Stored


def with_picked(axes: str, count: int, picked: list[int]) -> str:
    """``axes`` with an r for each axis ``picked`` from, if it leaves those out of ``count``."""
    if len(axes) != count - len(picked):
        return axes
    letters = iter(axes)
    return "".join("r" if axis in picked else next(letters) for axis in range(count))


def check_axes(path: Path, parts: list[Stored], axes: str | None, picked: list[int]) -> str:
    """``axes``, checked against the stored array. It may leave out the axes ``picked`` from."""
    stored, shape = parts[0], parts[0].shape
    axes = with_picked(axes, len(shape), picked) if isinstance(axes, str) else axes
    if isinstance(axes, str) and len(axes) == len(shape) and stored.is_complex:
        # A column of (re,im) cells looks like two columns, and may be described so.
        axes = "".join("r" if a == "c" and n == 1 else a for a, n in zip(axes, shape, strict=True))
    legend = "one letter an axis: n antenna, k user, r realisation, c real and imaginary part"
    if axes is None:
        # Only a single vector has one reading: one user's antennas.
        if len(shape) > 1:
            raise ChannelFileError(
                f"Cannot tell the antennas from the users in {stored} of {path}. Add axes=... "
                f"(channel.axes=...) with {legend}. For example, axes=rnk is realisations × "
                "antennas × users, and axes=nr is a pool of single users in columns"
            )
        axes = "n"
    if not (
        isinstance(axes, str)
        and len(axes) == len(shape)
        and set(axes) <= set("nkrc")
        and axes.count("n") == 1
        and max(axes.count("k"), axes.count("c")) <= 1
    ):
        raise ChannelFileError(
            f"axes={axes!r} does not fit {stored} in {path}: expected {len(shape)} letters with "
            f"one n and at most one k; {legend}"
            + (". Its first axis runs over the arrays that were stacked" if stored.stacked else "")
        )
    whole = stored.is_complex or len(parts) == 2
    if "c" in axes and (whole or shape[axes.index("c")] != 2):
        raise ChannelFileError(
            f"The c in axes={axes!r} must be a real axis of length 2, got {stored} in {path}"
        )
    if not whole and "c" not in axes:
        raise ChannelFileError(
            f"{stored} in {path} is real, and a channel is complex. Name its imaginary part with "
            "imag_variable (channel.imag_variable), or mark the two parts' axis with c in axes. "
            "If they alternate, shape (channel.shape) makes that axis: shape=[8,4,2] axes=nkc"
        )
    return axes


def arrange(values: NDArray[Any], axes: str) -> NDArray[Any]:
    """Reorder to ``[R, N, K]``, merging the r axes with the last one running fastest."""
    if "c" in axes:
        real, imag = np.moveaxis(values, axes.index("c"), 0)
        values, axes = real + 1j * imag, axes.replace("c", "")
    if "k" not in axes:
        values, axes = values[..., None], axes + "k"
    values = np.moveaxis(values, (axes.index("n"), axes.index("k")), (-2, -1))
    return values.reshape(-1, *values.shape[-2:])
