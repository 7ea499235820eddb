"""Fading about a line of sight."""

from collections.abc import Sequence

import numpy as np

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import Complex
from unfolded_vmbp.channels.models.aoa import RandomAngles
from unfolded_vmbp.channels.models.iid import IID


class Rician(IID):
    """√(κ/(1 + κ))·A + √(1/(1 + κ))·H, of a line-of-sight A and an i.i.d. H.

    Args:
        k_factor: κ, the direct power over the scattered power, as a ratio and not in dB.
        angles: for every channel, each user's direct path has a uniform angle in this range of
            degrees, and a uniform phase.
    """

    def __init__(
        self,
        antennas: int,
        users: int,
        k_factor: float,
        angles: Sequence[float],
        normalize: str = "none",
    ) -> None:
        super().__init__(antennas, users, normalize)
        self.k_factor = checks.number("channel.k_factor", k_factor, low=0)
        self._line_of_sight = RandomAngles(antennas, users, angles)

    def shaped(self, h: Complex, rng: np.random.Generator, split: str) -> Complex:
        direct, scattered = self._line_of_sight.draw(rng, len(h), split), 1 / (1 + self.k_factor)
        return np.float32((1 - scattered) ** 0.5) * direct + np.float32(scattered**0.5) * h
