"""Line-of-sight channels of a uniform linear array with half-wavelength spacing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import ChannelModel, Complex


def steering(antennas: int, degrees: NDArray[np.floating]) -> NDArray[np.complex128]:
    """Columns exp(jπ·n·sin θ)/√N: angles from broadside ``[..., K]`` to ``[..., N, K]``."""
    step = np.exp(1j * np.pi * np.sin(np.radians(degrees)))[..., None, :]
    columns = np.repeat(step, antennas, axis=-2)
    columns[..., 0, :] = antennas**-0.5
    return np.cumprod(columns, axis=-2)


class FixedAngles(ChannelModel):
    """One matrix: the users spread evenly from the first to the last of ``angles``, in degrees."""

    fixed = True

    def __init__(self, antennas: int, users: int, angles: Sequence[float]) -> None:
        super().__init__(antennas, users, unit_norm=True)
        first, last = checks.span("channel.angles", angles)
        self.matrix = steering(self.antennas, np.linspace(first, last, self.users))

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        return np.repeat(self.matrix.astype(np.complex64)[None], count, axis=0)


class RandomAngles(ChannelModel):
    """For every channel and user, a uniform angle within ``angles`` and a uniform phase."""

    def __init__(self, antennas: int, users: int, angles: Sequence[float]) -> None:
        super().__init__(antennas, users, unit_norm=True)
        self.angles = checks.span("channel.angles", angles)

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        degrees = rng.uniform(*self.angles, size=(count, self.users))
        phase = np.exp(2j * np.pi * rng.random((count, 1, self.users)))
        return (steering(self.antennas, degrees) * phase).astype(np.complex64)
