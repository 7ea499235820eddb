"""I.i.d. Rayleigh fading."""

import numpy as np

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import NORMALISATIONS, ChannelModel, Complex, gaussian, normalised


class Rayleigh(ChannelModel):
    """CN(0, 1) entries, by default scaled to unit-norm columns."""

    def __init__(self, antennas: int, users: int, normalize: str = "unit") -> None:
        self.normalize = checks.choice("channel.normalize", normalize, NORMALISATIONS)
        super().__init__(antennas, users, unit_norm=normalize == "unit")

    @property
    def column_power(self) -> float:
        return float(self.antennas) if self.normalize == "none" else 1.0

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        return normalised(gaussian(rng, count, self.antennas, self.users), self.normalize)
