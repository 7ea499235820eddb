"""Channels drawn from a user's file."""

from unfolded_vmbp.channels.array import ArrayChannels
from unfolded_vmbp.channels.readers import read_channels
from unfolded_vmbp.channels.readers.stored import MAX_BYTES
from unfolded_vmbp.channels.split import Shares


class FileChannels(ArrayChannels):
    """The channels of a file. The arguments are those of ``ArrayChannels`` and its reader."""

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
    ) -> None:
        self.path = self._source = path
        stored = read_channels(path, variable, imag_variable, axes, max_bytes)
        super().__init__(antennas, users, stored, normalize, split, shuffle)
