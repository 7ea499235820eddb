"""Which array of a file is the channel, and which of its axes is which. Nothing is guessed."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import ChannelFileError, Stored


def choose_variable(
    path: Path, found: list[Stored], variable: str | None, imag_variable: str | None
) -> list[Stored]:
    """The complex array, or the real and the imaginary one."""
    listing = f"It holds: {', '.join(map(str, found)) or 'no numeric array'}"

    def named(argument: str, name: str) -> Stored:
        for stored in found:
            if stored.name == str(name).strip("/").replace("/", "."):
                return stored
        raise ChannelFileError(f"{argument}={name!r} is not a numeric array in {path}. {listing}")

    if variable is not None:
        chosen = [named("variable", variable)]
    else:
        arrays = [stored for stored in found if max(stored.shape, default=0) > 1] or found
        chosen = [stored for stored in arrays if stored.is_complex] or arrays
        if len(chosen) != 1 or imag_variable is not None:
            raise ChannelFileError(
                f"Cannot tell which variable of {path} is the channel. {listing}. Add "
                "variable=NAME (channel.variable=NAME), and imag_variable=NAME "
                "(channel.imag_variable=NAME) if the imaginary part is stored apart"
            )
    if imag_variable is not None:
        real, imag = chosen[0], named("imag_variable", imag_variable)
        if real.is_complex or imag.is_complex or real.shape != imag.shape or real is imag:
            raise ChannelFileError(
                f"variable and imag_variable must be two real arrays of one shape, got {real} and "
                f"{imag} in {path}"
            )
        return [real, imag]
    return chosen


def check_axes(path: Path, parts: list[Stored], axes: str | None) -> str:
    """``axes``, checked against the stored array."""
    stored, shape = parts[0], parts[0].shape
    if 0 in shape or not shape:
        raise ChannelFileError(f"{stored} in {path} is empty or a scalar, not a channel")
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
        )
    whole = stored.is_complex or len(parts) == 2
    if "c" in axes and (whole or shape[axes.index("c")] != 2):
        raise ChannelFileError(
            f"The c in axes={axes!r} must be a real axis of length 2, got {stored} in {path}"
        )
    if not whole and "c" not in axes:
        raise ChannelFileError(
            f"{stored} in {path} is real, and a channel is complex. Name its imaginary part with "
            "imag_variable (channel.imag_variable), or mark the two parts' axis with c in axes"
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
