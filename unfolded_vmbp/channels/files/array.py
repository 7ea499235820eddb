"""Channels drawn from an array of realisations."""

import hashlib
import logging

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import NORMALISATIONS, SPLITS, ChannelModel, Complex, normalised
from unfolded_vmbp.channels.files.split import Cut, Indices, Shares, copied_share, divide
from unfolded_vmbp.checks import InputError

_log = logging.getLogger(__name__)
_POOL_USERS = 16
_DEAD = 1e-20
"""A column this far below the strongest of its matrix is a dead user."""
_LEAK = 0.1
"""The share of copied evaluation channels from which the user is warned."""


class ArrayChannels(ChannelModel):
    """Draws the given matrices, or distinct users from a pool of single users (K = 1).

    Args:
        antennas: None, or the array's N.
        users: K. None takes all of a matrix's live users, or 16 from a pool.
        values: a complex array or tensor ``[R, N, K]``, or one matrix ``[N, K]``. It is not copied.
        normalize: "unit" for unit-norm columns; "relative" keeps the users' relative powers, at a
            mean column power of one in each matrix drawn; "none" keeps the values as given.
        split: the shares of the realisations for training, validation and evaluation, or None
            to use all of them for each.
        shuffle: whether the split is a fixed shuffle, or consecutive runs. Runs keep neighbours
            in time or frequency, which are nearly copies, out of each other's part.

    Attributes:
        fingerprint: a digest of the values.
        parts: the realisations of each of ``SPLITS``.
    """

    _source = "the channel array"
    _cut = Cut()
    _live: Indices | None = None
    """If no matrix is whole: how many live users each has. They are its first columns."""

    def __init__(
        self,
        antennas: int | None,
        users: int | None,
        values: ArrayLike | Tensor,
        normalize: str = "unit",
        split: Shares = (0.6, 0.1, 0.3),
        shuffle: bool = False,
    ) -> None:
        self.normalize = checks.choice("channel.normalize", normalize, NORMALISATIONS)
        self.channels = stored = _realisations(values)
        self.fingerprint = hashlib.sha256(stored.data).hexdigest()[:16]
        _, stored_antennas, stored_users = stored.shape
        self.pool = stored_users == 1
        default_users = _POOL_USERS if self.pool else stored_users
        super().__init__(
            stored_antennas, default_users if users is None else users, normalize == "unit"
        )
        if antennas not in (None, stored_antennas):
            raise InputError(
                f"antennas={antennas}, but {self._source} has {stored_antennas}. Set antennas=null"
            )
        if not self.pool and self.users > stored_users:
            raise InputError(
                f"users={users}, but the matrices in {self._source} have only {stored_users} users"
            )
        power = np.square(np.abs(stored), dtype=np.float64).sum(axis=1)
        live = np.isfinite(power)
        live &= power > _DEAD * power.max(axis=1, keepdims=True, where=live, initial=0)
        if live.any() and not live.all(axis=1).any():
            usable = self._keep_live_users(live, users)
        else:
            usable = _usable(power, live, self._source)
            if (enough := np.sum(live.sum(axis=1) >= self.users)) > 2 * len(usable):
                _log.warning(
                    "Warning: all draws come from only %d of the %d realisations, though %d have "
                    "%d live users. To use those, remove the dead users from %s%s",
                    len(usable), len(live), enough, self.users, self._source,
                    " with channel.select" * (self._source != ArrayChannels._source),
                )  # fmt: skip
        self._stored_power = float(power[usable].mean(where=live[usable]))
        parts = divide(usable, split, checks.flag("channel.shuffle", shuffle), self._cut.groups)
        self.parts = dict(zip(SPLITS, parts, strict=True))
        sizes = ", ".join(f"{len(part)} for {name}" for name, part in self.parts.items())
        if split is None:
            _log.info("Realisations: %s (the same ones)", sizes)
        else:
            _log.info("Realisations: %s, cut along %s", sizes, self._cut.along)
            self._warn_of_copies(shuffle)

    @property
    def column_power(self) -> float:
        return self._stored_power if self.normalize == "none" else 1.0

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        part, needed = self.parts[split], self.users if self.pool else 1
        if len(part) < needed:
            raise InputError(
                f"The {split} part of {self._source} has {len(part)} realisations, and {needed} "
                f"are needed for users={self.users}. Change channel.split, or set "
                "channel.split=null to use all of them for training and evaluation alike"
            )
        if self.pool:
            chosen = part[_distinct(rng, len(part), self.users, count)]
            h = self.channels[chosen, :, 0].swapaxes(1, 2)
        else:
            chosen = part[rng.integers(len(part), size=count)]
            h = self.channels[chosen]
            if self.users < h.shape[-1]:
                live = [h.shape[-1]] * count if self._live is None else self._live[chosen]
                columns = [
                    rng.choice(n, self.users, replace=False) if n > self.users else np.arange(n)
                    for n in live
                ]
                h = np.take_along_axis(h, np.stack(columns)[:, None], 2)
        return normalised(h.astype(np.complex128), self.normalize)

    def _keep_live_users(self, live: NDArray[np.bool_], users: int | None) -> Indices:
        """Put each matrix's live users first, and return the realisations that have enough."""
        self._live = counts = live.sum(axis=1)
        self.users = int(np.median(counts[counts > 0])) if users is None else self.users
        found = f"Every realisation in {self._source} has a dead (all-zero or NaN) user"
        usable = np.flatnonzero(counts >= self.users)
        if not len(usable):
            raise InputError(f"{found}. Set users to at most {counts.max()}, not {users}")
        _log.warning(
            "%s. Drawing %d of up to %d live users, in the %d of %d realisations that have enough",
            found, self.users, counts.max(), len(usable), len(counts),
        )  # fmt: skip
        order = np.argsort(~live, axis=1, kind="stable")
        self.channels = np.take_along_axis(self.channels, order[:, None], 2)
        return usable

    def _warn_of_copies(self, shuffled: bool) -> None:
        h = self.channels if self._live is None else self.channels[..., : self.users]
        share = copied_share(h, self.parts["train"], self.parts["evaluation"])
        if share >= _LEAK:
            scattered = shuffled and self._cut.groups is None
            _log.warning(
                "Warning: the split leaks. About %.0f%% of the evaluation channels of %s nearly "
                "copy a training channel, which flatters a detector trained on it. %s",
                100 * share,
                self._source,
                "Set channel.shuffle=false" if scattered else self._cut.remedy,
            )


def _realisations(values: ArrayLike | Tensor) -> NDArray[np.complexfloating]:
    """``values`` as a contiguous complex64 or complex128 array ``[R, N, K]``."""
    expected = "Channels must be a complex array or tensor [R, N, K], or one matrix [N, K]"
    if isinstance(values, Tensor) and not values.is_complex():
        raise InputError(f"{expected}, got the type {values.dtype}")
    if isinstance(values, Tensor):
        wide = torch.promote_types(values.dtype, torch.complex64)
        values = values.to(wide).numpy(force=True)
    try:
        h = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{expected}, but these do not make one array: {error}") from error
    if h.dtype.kind != "c":
        kind = h.dtype if h.dtype.kind in "biuf" else type(values).__name__
        raise InputError(f"{expected}, got the type {kind}")
    if h.ndim not in (2, 3) or not h.size:
        raise InputError(f"{expected}, got the shape {list(h.shape)}")
    if np.ma.is_masked(values):
        h = np.ma.filled(values, np.nan)
    native = np.complex64 if h.dtype.itemsize == 8 else np.complex128
    return np.ascontiguousarray(h.reshape(-1, *h.shape[-2:]), dtype=native)


def _distinct(rng: np.random.Generator, size: int, chosen: int, count: int) -> Indices:
    return np.stack([rng.choice(size, chosen, replace=False) for _ in range(count)])


def _usable(power: NDArray[np.float64], live: NDArray[np.bool_], source: str) -> Indices:
    """The realisations with neither NaN padding nor a dead user, by column power ``[R, K]``."""
    padded = ~np.isfinite(power).all(axis=1)
    dead = ~padded & ~live.all(axis=1)
    skipped = padded | dead
    counts = f"{padded.sum()} with NaN or infinite values, {dead.sum()} with a dead (all-zero) user"
    if skipped.all():
        raise InputError(f"None of the {len(power)} realisations in {source} is usable: {counts}")
    if skipped.any():
        _log.warning(
            "Skipped %d of %d realisations in %s: %s", skipped.sum(), len(power), source, counts
        )
    return np.flatnonzero(~skipped)
