"""A broad mix of sizes, loads, correlation and user powers, to train for unseen channels."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import ChannelModel, Complex, gaussian, normalised

_PATHS = 8


class Mixed(ChannelModel):
    """Each draw picks one size; each channel in it picks its own correlation and power spread.

    Args:
        antenna_range: N is log-uniform in this range.
        load_range: K/N is uniform in this range.
        power_spread_db: the largest ratio of user powers. A third of the channels have equal
            powers. The mean column power is one.
        scattered_range: the share of a channel's power that is i.i.d. is log-uniform in this range,
            and at most ``most_scattered``. By default a fifth of the channels are Rayleigh.
        sector_range: the users' directions lie within ± an angle from this range, in degrees.
        cluster_range: the deviation of a user's paths about its direction is log-uniform in it.
    """

    mixed_sizes = True

    def __init__(
        self,
        antenna_range: Sequence[int],
        load_range: Sequence[float],
        power_spread_db: float,
        scattered_range: Sequence[float] = (10**-1.5, 10**0.4),
        most_scattered: float = 1.0,
        sector_range: Sequence[float] = (30, 75),
        cluster_range: Sequence[float] = (2, 40),
    ) -> None:
        self.antenna_range = checks.span("channel.antenna_range", antenna_range, low=1)
        self.load_range = checks.span("channel.load_range", load_range, low=0)
        self.power_spread_db = checks.number("channel.power_spread_db", power_spread_db, 0, 100)
        self.most_scattered = checks.number("channel.most_scattered", most_scattered, 0, 1)
        self.scattered_range = checks.span("channel.scattered_range", scattered_range, low=1e-12)
        self.sector_range = checks.span("channel.sector_range", sector_range, low=0)
        self.cluster_range = checks.span("channel.cluster_range", cluster_range, low=1e-6)
        most = round(self.antenna_range[1])
        super().__init__(most, max(1, int(most * self.load_range[1])), power_spread_db == 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of 0.1.0 lacks the optional arguments, whose defaults are what it drew with."""
        parameters = inspect.signature(Mixed).parameters.values()
        vars(self).update(
            {p.name: p.default for p in parameters if p.default is not p.empty} | state
        )

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        antennas, users = self.draw_size(rng)
        least, most = (round(math.log10(end), 12) for end in self.scattered_range)
        scattered = 10 ** rng.uniform(least, most, (count, 1, 1))
        scattered = np.minimum(self.most_scattered, scattered).astype(np.float32)
        h = np.sqrt(scattered) * gaussian(rng, count, antennas, users)
        h += np.sqrt(1 - scattered) * self._clustered(rng, count, antennas, users)
        spread = self.power_spread_db * np.clip(rng.uniform(-0.7, 1.4, (count, 1, 1)), 0, 1)
        gain = 10 ** (spread * rng.random((count, 1, users)) / 20)
        return normalised(normalised(h, "unit") * gain.astype(np.float32), "relative")

    def draw_size(self, rng: np.random.Generator) -> tuple[int, int]:
        """N and K. For ``fixed_users``, N is among those that keep the load within its range."""
        ends, users = np.array(self.antenna_range), self.fixed_users
        if users is not None:
            ends = np.clip(users / np.maximum(self.load_range[::-1], 1e-9), *ends)
        antennas = round(math.exp(rng.uniform(*np.log(ends))))
        return antennas, users or max(1, int(antennas * rng.uniform(*self.load_range)))

    def _clustered(
        self, rng: np.random.Generator, count: int, antennas: int, users: int
    ) -> Complex:
        """Paths of falling power around one direction a user, at a linear array; mean power 1."""
        narrowest, widest = map(math.log, self.cluster_range)
        sector = rng.uniform(*self.sector_range, (count, 1, 1))
        width = np.exp(rng.uniform(narrowest, widest, (count, 1, 1)))
        degrees = sector * rng.uniform(-1, 1, (count, users, 1))
        degrees = degrees + width * rng.standard_normal((count, users, _PATHS))
        profile = np.exp(-rng.uniform(0, 0.7, (count, users, 1)) * np.arange(_PATHS))
        amplitude = np.sqrt(profile / profile.sum(axis=-1, keepdims=True)).astype(np.float32)
        gains = (amplitude * gaussian(rng, count, users, _PATHS))[..., None, :]
        step = (np.pi * np.sin(np.radians(degrees))).astype(np.float32)
        phase = step[..., None] * np.arange(antennas, dtype=np.float32)
        h = gains @ (np.cos(phase) + 1j * np.sin(phase))
        return h[:, :, 0].swapaxes(-1, -2)
