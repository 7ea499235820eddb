"""A channel model's covariances over antennas, symbols and subcarriers, for L-MMSE estimation."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.slots.base import SlotChannel
from unfolded_vmbp.channels.slots.paths import SlotShape, phasor

_ANTENNA_PAIRS_AT_ONCE, _MOST_SLOTS = 2**11, 16


class Covariances(NamedTuple):
    """E[h·hᴴ] along each axis, as a mean over the other two and all streams."""

    space: Tensor
    time: Tensor
    frequency: Tensor


def measure(channel: SlotChannel, shape: SlotShape, slots: int) -> Covariances:
    """On drops of the training split, which are the same for every seed and shard.

    Paths are uncorrelated, so their products with each other are left out of the means. That
    needs far fewer drops than the sample covariance of a wide band.
    """
    space, time, lags = (torch.zeros((), dtype=torch.complex128) for _ in range(3))
    spacings = torch.arange(shape.subcarriers, dtype=torch.float64) * shape.spacing
    pairs = channel.antennas * channel.users * channel.layers
    step = min(_MOST_SLOTS, max(1, _ANTENNA_PAIRS_AT_ONCE // pairs))
    for start in range(0, slots, step):
        count = min(step, slots - start)
        paths = channel.draw_users(stream(0, "train", start), count, "train", shape)
        gains = paths.gains.to(torch.complex128) / (slots * paths.gains.shape[1]) ** 0.5
        space = space + torch.einsum("bkntp,bkmtp->nm", gains, gains.conj()) / shape.symbols
        time = time + torch.einsum("bkntp,bknup->tu", gains, gains.conj()) / channel.antennas
        powers = abs2(gains).mean(dim=(2, 3)).flatten().to(gains)
        lags = lags + powers @ phasor(-paths.delays.double().reshape(-1, 1) * spacings)
    both_ways = torch.cat([lags[1:].flip(0).conj(), lags])
    return Covariances(space, time, both_ways.unfold(0, shape.subcarriers, 1).flip(1))
