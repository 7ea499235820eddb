"""I.i.d. fading at the scale of the detection literature."""

import numpy as np

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import NORMALISATIONS, ChannelModel, Complex, gaussian, normalised


class IID(ChannelModel):
    """CN(0, 1/N) entries, so a column has the mean power one. By default they stay as drawn."""

    def __init__(self, antennas: int, users: int, normalize: str = "none") -> None:
        self.normalize = checks.choice("channel.normalize", normalize, NORMALISATIONS)
        super().__init__(antennas, users, unit_norm=normalize == "unit")

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        h = gaussian(rng, count, self.antennas, self.users) * np.float32(self.antennas**-0.5)
        return normalised(self.shaped(h, rng, split), self.normalize)

    def shaped(self, h: Complex, rng: np.random.Generator, split: str) -> Complex:
        """What a derived model makes of the i.i.d. ``h [count, N, K]``, at the same mean power."""
        return h
