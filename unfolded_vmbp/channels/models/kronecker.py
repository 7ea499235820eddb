"""Fading that is correlated between antennas and between users."""

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks, limits
from unfolded_vmbp.channels.base import Complex
from unfolded_vmbp.channels.models.iid import IID


class Kronecker(IID):
    """R^½·H·R^½ of an i.i.d. H, with R = ρ^|i - j| on both sides and ρ the ``correlation``."""

    def __init__(
        self, antennas: int, users: int, correlation: float, normalize: str = "none"
    ) -> None:
        super().__init__(antennas, users, normalize)
        self.correlation = checks.number("channel.correlation", correlation, 0, 1)
        checks.at_most("antennas with correlations", self.antennas, limits.CORRELATED)
        self._antenna_root = _root(self.antennas, self.correlation)
        self._user_root = _root(self.users, self.correlation)

    def shaped(self, h: Complex, rng: np.random.Generator, split: str) -> Complex:
        return self._antenna_root @ h @ self._user_root


def _root(size: int, correlation: float) -> NDArray[np.complex64]:
    """The symmetric square root of R."""
    places = np.arange(size)
    values, vectors = np.linalg.eigh(correlation ** np.abs(places[:, None] - places))
    return ((vectors * np.sqrt(values.clip(0))) @ vectors.T).astype(np.complex64)
