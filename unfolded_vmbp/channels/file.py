"""Channels drawn from a user's file."""

import hashlib
import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import NORMALISATIONS, SPLITS, ChannelModel, Complex, normalised
from unfolded_vmbp.channels.readers import read_channels
from unfolded_vmbp.channels.readers.stored import MAX_BYTES
from unfolded_vmbp.checks import InputError

_log = logging.getLogger(__name__)
_POOL_USERS = 16
_DEAD = 1e-20
"""A column this far below the strongest of its matrix is a dead user."""


class FileChannels(ChannelModel):
    """Draws stored matrices, or distinct users from a pool of single users.

    Args:
        antennas: None, or the file's N.
        users: K. None takes all of a stored matrix's users, or 16 from a pool.
        path, variable, imag_variable, axes, max_bytes: as in ``read_channels``.
        normalize: "unit" for unit-norm columns; "relative" keeps the users' relative powers, at a
            mean column power of one in each matrix drawn; "none" keeps the values as stored.
        split: the shares of the realisations for training, validation and evaluation, or None
            to use all of them for each.
        shuffle: whether the split is a fixed shuffle, or consecutive runs. Runs keep neighbours
            in time or frequency, which are nearly copies, out of each other's part.
    """

    def __init__(
        self,
        antennas: int | None,
        users: int | None,
        path: str,
        variable: str | None = None,
        imag_variable: str | None = None,
        axes: str | None = None,
        normalize: str = "unit",
        split: Sequence[float] | None = (0.6, 0.1, 0.3),
        shuffle: bool = False,
        max_bytes: int = MAX_BYTES,
    ) -> None:
        self.normalize = checks.choice("channel.normalize", normalize, NORMALISATIONS)
        self.path = path
        stored = read_channels(path, variable, imag_variable, axes, max_bytes).numpy()
        self.fingerprint = hashlib.sha256(stored.data).hexdigest()[:16]
        _, stored_antennas, stored_users = stored.shape
        self.pool = stored_users == 1
        default_users = _POOL_USERS if self.pool else stored_users
        super().__init__(
            stored_antennas, default_users if users is None else users, normalize == "unit"
        )
        if antennas not in (None, stored_antennas):
            raise InputError(
                f"antennas={antennas}, but {path} has {stored_antennas}. Set antennas=null"
            )
        if not self.pool and self.users > stored_users:
            raise InputError(
                f"users={users}, but the matrices in {path} have only {stored_users} users"
            )
        self.channels = stored
        power = np.square(np.abs(stored), dtype=np.float64).sum(axis=1)
        usable = _usable(power, path)
        self._stored_power = float(power[usable].mean())
        if checks.flag("channel.shuffle", shuffle):
            usable = np.random.default_rng(0).permutation(usable)
        self.parts = dict(zip(SPLITS, _divide(usable, split), strict=True))
        sizes = ", ".join(f"{len(part)} for {name}" for name, part in self.parts.items())
        _log.info("Realisations: %s%s", sizes, " (the same ones)" if split is None else "")

    @property
    def column_power(self) -> float:
        return self._stored_power if self.normalize == "none" else 1.0

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        part, needed = self.parts[split], self.users if self.pool else 1
        if len(part) < needed:
            raise InputError(
                f"The {split} part of {self.path} has {len(part)} realisations, and {needed} are "
                f"needed for users={self.users}. Change channel.split, or set channel.split=null "
                "to use the whole file for training and evaluation alike"
            )
        if self.pool:
            h = self.channels[part[_distinct(rng, len(part), self.users, count)], :, 0].swapaxes(
                1, 2
            )
        else:
            h = self.channels[part[rng.integers(len(part), size=count)]]
            if self.users < h.shape[-1]:
                h = np.take_along_axis(
                    h, _distinct(rng, h.shape[-1], self.users, count)[:, None], 2
                )
        return normalised(h.astype(np.complex128), self.normalize)


def _distinct(rng: np.random.Generator, size: int, chosen: int, count: int) -> NDArray[np.int64]:
    return np.stack([rng.choice(size, chosen, replace=False) for _ in range(count)])


def _usable(power: NDArray[np.float64], path: str) -> NDArray[np.int64]:
    """The realisations with neither NaN padding nor a dead user, by column power ``[R, K]``."""
    padded = ~np.isfinite(power).all(axis=1)
    dead = ~padded & (power.min(axis=1) <= _DEAD * power.max(axis=1))
    counts = f"{padded.sum()} with NaN or infinite values, {dead.sum()} with a dead (all-zero) user"
    if (padded | dead).all():
        raise InputError(f"None of the {len(power)} realisations in {path} is usable: {counts}")
    if (padded | dead).any():
        _log.warning(
            "Skipped %d of %d realisations in %s: %s",
            (padded | dead).sum(),
            len(power),
            path,
            counts,
        )
    return np.flatnonzero(~(padded | dead))


def _divide(indices: NDArray[np.int64], split: Sequence[float] | None) -> list[NDArray[np.int64]]:
    if split is None:
        return [indices] * len(SPLITS)
    shares = [checks.number("channel.split", share, 0, 1) for share in checks.as_list(split)]
    if len(shares) != len(SPLITS) or abs(sum(shares) - 1) > 1e-6:
        raise InputError(
            f"channel.split must be null or three shares that add up to 1, got {split}"
        )
    # Each part with a share gets a realisation while any are left, evaluation first.
    evaluation = min(len(indices), max(round(shares[2] * len(indices)), shares[2] > 0))
    validation = min(len(indices) - evaluation, max(round(shares[1] * len(indices)), shares[1] > 0))
    return np.split(indices, [len(indices) - evaluation - validation, len(indices) - evaluation])
