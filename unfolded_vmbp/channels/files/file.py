"""Channels drawn from a user's file."""

from collections.abc import Sequence

import numpy as np

from unfolded_vmbp import checks
from unfolded_vmbp.channels.files.array import ArrayChannels
from unfolded_vmbp.channels.files.split import Cut, Shares
from unfolded_vmbp.channels.readers.reading import Reading, read, request_of
from unfolded_vmbp.channels.readers.stored import MAX_BYTES
from unfolded_vmbp.checks import InputError


class FileChannels(ArrayChannels):
    """The channels of a file.

    Args:
        antennas, users, normalize, split, shuffle: as in ``ArrayChannels``.
        path, variable, imag_variable, axes, max_bytes, shape, dtype, select: as in
            ``read_channels``.
        split_axis: the stored r axis, counted from 0, between whose indices the split cuts.
            None cuts the realisations in their order: by file, and then by the first r.
    """

    def __init__(
        self,
        antennas: int | None,
        users: int | None,
        path: str,
        variable: str | None = None,
        imag_variable: str | None = None,
        axes: str | None = None,
        normalize: str = "unit",
        split: Shares = (0.6, 0.1, 0.3),
        shuffle: bool = False,
        max_bytes: int = MAX_BYTES,
        shape: Sequence[int] | None = None,
        dtype: str | None = None,
        select: str | None = None,
        split_axis: int | None = None,
    ) -> None:
        if split_axis is not None:
            split_axis = checks.integer("channel.split_axis", split_axis, minimum=0)
        request = request_of(variable, imag_variable, axes, max_bytes, shape, dtype, select)
        reading = read(path, request)
        self.path = self._source = path
        if split_axis is None:
            self._cut = _in_order(reading, shuffle is True)
        else:
            self._cut = _along(reading, split_axis)
        super().__init__(antennas, users, reading.values, normalize, split, shuffle)


def _lengths(reading: Reading) -> dict[int, int]:
    """The lengths of the r axes that have more than one index, by their position."""
    longest = np.max(reading.shapes, axis=0).tolist()
    return {a: n for a, n in enumerate(longest) if reading.axes[a] == "r" and n > 1}


def _remedy(others: list[int]) -> str:
    if not others:
        return "Use a file with more independent drops, or a checkpoint that never saw this one"
    choices = " or ".join(map(str, others))
    return f"If axis {choices} holds independent drops, set channel.split_axis to it"


def _in_order(reading: Reading, shuffled: bool) -> Cut:
    lengths = _lengths(reading)
    others = list(lengths)
    if shuffled or (len(reading.shapes) == 1 and not others):
        return Cut("a shuffle of them all" if shuffled else "their order", None, _remedy(others))
    if len(reading.shapes) > 1:
        along = f"the {len(reading.shapes)} files"
    else:
        along = f"axis {others[0]} (of length {lengths[others.pop(0)]})"
    if others:
        along += f" and not axis {' or '.join(map(str, others))}; channel.split_axis chooses"
    return Cut(along, None, _remedy(others))


def _along(reading: Reading, axis: int) -> Cut:
    lengths = _lengths(reading)
    if axis not in lengths:
        raise InputError(
            f"channel.split_axis={axis} must be the position, from 0, of an r in "
            f"axes={reading.axes} that is longer than 1. Choose from: "
            f"{', '.join([*map(str, lengths), 'null'])}"
        )
    merged = [a for a, letter in enumerate(reading.axes) if letter == "r"]
    groups = [
        np.indices([shape[a] for a in merged])[merged.index(axis)].ravel()
        for shape in reading.shapes
    ]
    along = f"axis {axis} (of length {lengths[axis]})"
    return Cut(along, np.concatenate(groups), _remedy([a for a in lengths if a != axis]))
