"""How a random stream is cut into batches."""

from collections.abc import Iterator
from typing import NamedTuple

from unfolded_vmbp.channels.base import ChannelModel

_FIRST_VECTORS, _FIRST_BLOCKS, _BATCH_ELEMENTS = 512, 16, 2**20
_FRESH_CHANNELS = 2**14
"""Each time a stream grows by this many vectors, each channel carries one more vector."""


class Batch(NamedTuple):
    """``blocks`` channels with ``length`` vectors each, from vector ``start`` of a stream on."""

    start: int
    blocks: int
    length: int

    @property
    def stop(self) -> int:
        """The first vector of the next batch."""
        return self.start + self.blocks * self.length


def batches(channel: ChannelModel, block_length: int, reuse: int) -> Iterator[Batch]:
    """Cut a stream into batches: small at first, so that slow detectors stop early.

    Drawing a channel costs more than detecting a vector, but vectors of one channel tell less than
    independent ones. So a stream starts with a channel a vector, and only a long one works up to
    ``reuse`` vectors a channel.

    The batch sizes decide what is drawn. They depend on the scenario alone, so no row of a sweep
    depends on the others. Changing them would break the resuming of stored sweeps.
    """
    antennas, users, start = channel.antennas, channel.users, 0
    while True:
        length = block_length * (
            reuse if channel.fixed else min(reuse, max(1, start // _FRESH_CHANNELS))
        )
        most = max(1, _BATCH_ELEMENTS // (length * (antennas + users) + antennas * users))
        wanted = max(_FIRST_BLOCKS, max(start, _FIRST_VECTORS) // length)
        # Channels of one mixed draw share their size, and would not be independent units.
        batch = Batch(start, 1 if channel.mixed_sizes else min(most, wanted), length)
        yield batch
        start = batch.stop
