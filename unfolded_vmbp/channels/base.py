"""What every channel model provides, and the random streams that they draw from."""

import copy
import logging
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks

_log = logging.getLogger(__name__)
Complex = NDArray[np.complex64]
SPLITS = ("train", "validation", "evaluation")
NORMALISATIONS = ("unit", "relative", "none")


def stream(seed: int, split: str, *position: int) -> np.random.Generator:
    """The generator at one position (rank or shard, batch, ...) of one split's stream.

    Streams are NumPy's because torch's CPU generator keeps only 32 bits of its seed, too few to
    hold thousands of training and evaluation batches apart.
    """
    key = (SPLITS.index(split), *position)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def gaussian(rng: np.random.Generator, *shape: int) -> Complex:
    """Independent CN(0, 1) samples."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def normalised(h: NDArray[np.complexfloating], mode: str) -> Complex:
    """Scale channels ``[R, N, K]``: each column to norm one, their mean power to one, or not."""
    if mode != "none":
        power = (h.real**2 + h.imag**2).sum(axis=-2, keepdims=True)
        h = h * (power if mode == "unit" else power.mean(axis=-1, keepdims=True)) ** -0.5
    return h.astype(np.complex64, copy=False)


def warn_ignored(key: str, reason: str) -> None:
    """Say that a key which the user has set changes nothing."""
    _log.warning("Warning: channel.%s has no effect %s", key, reason)


class ChannelModel:
    """A source of channel matrices.

    Attributes:
        antennas: N, or its largest value.
        users: K, or its largest value.
        unit_norm: whether every column has norm one, so that the single-user bound applies.
    """

    fixed: ClassVar[bool] = False
    """Whether every draw is the same matrix."""
    mixed_sizes: ClassVar[bool] = False
    """Whether each call to ``draw`` picks its own N and K."""
    uses_sionna: ClassVar[bool] = False
    """Whether its draws depend on Sionna's version."""
    fixed_users: int | None = None
    """With ``mixed_sizes``: the K of every draw, if a list of constellations has set it."""

    def __init__(self, antennas: int, users: int, unit_norm: bool) -> None:
        self.antennas = checks.integer("antennas", antennas)
        self.users = checks.integer("users", users)
        self.unit_norm = unit_norm

    @property
    def streams(self) -> int:
        """K, which is more than ``users`` where each sends several layers."""
        return self.users

    @property
    def column_power(self) -> float:
        """E‖h_k‖², over channels and users."""
        return 1.0

    def with_users(self, users: int | None) -> Self:
        """The same model with other ``fixed_users``."""
        if users == self.fixed_users:
            return self
        other = copy.copy(self)
        other.fixed_users = users
        return other

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        """``count`` channels for one of ``SPLITS``, ``[count, N, K]``."""
        raise NotImplementedError

    def draw_runs(
        self, rng: np.random.Generator, runs: int, length: int, split: str
    ) -> tuple[Complex, NDArray[np.int64] | None]:
        """The channels of ``runs`` transmissions, ``length`` in a row for each.

        Also each channel's drop, if the model has drops: channels of one drop are alike.
        """
        return self.draw(rng, runs * length, split), None
