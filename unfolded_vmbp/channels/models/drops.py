"""Channels that come in drops: users placed once, and their channel on several subcarriers."""

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

from unfolded_vmbp import checks, global_state, storage
from unfolded_vmbp.channels.base import (
    NORMALISATIONS,
    SPLITS,
    ChannelModel,
    Complex,
    normalised,
    stream,
)

_log = logging.getLogger(__name__)
_CHUNK = 8
"""The number of drops that share a seed. Changing it changes the channels."""


class Drops(ChannelModel):
    """A pool of drops for each split, made on first use and kept on disk.

    Args:
        drops: how many there are for training, validation and evaluation, or for each.
        subcarriers: the channels of one drop.
        normalize: as for any channel, or "user": each user's mean power over its drop is one, so
            that fading over frequency stays.
        seed: of the drops.
        cache: a folder; true for the user's cache folder, false to keep nothing. The drops of a
            user's subclass are kept only if it states its own ``recipe``.
    """

    def __init__(
        self,
        antennas: int,
        users: int,
        drops: int | Sequence[int],
        subcarriers: int,
        normalize: str,
        seed: int,
        cache: str | bool,
    ) -> None:
        self.normalize = checks.choice("channel.normalize", normalize, (*NORMALISATIONS, "user"))
        super().__init__(antennas, users, unit_norm=normalize == "unit")
        counts = [checks.integer("channel.drops", count) for count in checks.as_list(drops)]
        if len(counts) not in (1, len(SPLITS)):
            raise checks.InputError(
                "channel.drops must be a number, or three for training, validation and "
                f"evaluation; got {drops!r}"
            )
        self.counts = dict(zip(SPLITS, counts * len(SPLITS), strict=False))
        self.subcarriers = checks.integer("channel.subcarriers", subcarriers)
        self.seed = checks.integer("channel.seed", seed, minimum=0)
        if not isinstance(cache, str | bool):
            raise checks.InputError(f"channel.cache must be a folder, true or false; got {cache!r}")
        if cache is True:
            cache = str(platformdirs.user_cache_path("unfolded_vmbp") / "drops")
        described = self._is_stock or "recipe" in vars(type(self))
        self.cache = Path(cache).expanduser() if cache and described else None
        self._pools: dict[str, Complex] = {}

    @property
    def _is_stock(self) -> bool:
        return type(self).__module__.startswith("unfolded_vmbp.")

    @property
    def recipe(self) -> dict[str, Any]:
        """All that ``make`` depends on, in plain types."""
        raise NotImplementedError

    def make(self, count: int, seed: int) -> Complex:
        """New drops, ``[count, subcarriers, N, K]``, from a seed of 32 bits."""
        raise NotImplementedError

    @property
    def column_power(self) -> float:
        if self.normalize != "none":
            return 1.0
        return float(np.square(np.abs(self.pool("validation")), dtype=np.float64).sum(2).mean())

    def pool(self, split: str) -> Complex:
        """A split's drops, ``[drops, subcarriers, N, K]``."""
        with global_state.held():
            if split not in self._pools:
                self._pools[split] = self._normalised(self._cached(split))
        return self._pools[split]

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        return self.draw_runs(rng, count, 1, split)[0]

    def draw_runs(
        self, rng: np.random.Generator, runs: int, length: int, split: str
    ) -> tuple[Complex, NDArray[np.int64]]:
        pool = self.pool(split)
        drops = rng.integers(len(pool), size=runs).repeat(length)
        carriers = rng.integers(self.subcarriers, size=(runs, 1)) + np.arange(length)
        return pool[drops, carriers.ravel() % self.subcarriers], drops

    def _normalised(self, drops: Complex) -> Complex:
        h = drops.astype(np.complex128)
        if self.normalize != "user":
            return normalised(h, self.normalize)
        power = np.square(np.abs(h)).sum(axis=2, keepdims=True).mean(axis=1, keepdims=True)
        return (h * power**-0.5).astype(np.complex64)

    def _cached(self, split: str) -> Complex:
        if self.cache is None:
            return self._made(split)
        shape = (self.counts[split], self.subcarriers, self.antennas, self.users)
        key = json.dumps([self.recipe, shape, self.seed, split, np.__version__], sort_keys=True)
        key += "" if self._is_stock else f"{type(self).__module__}.{type(self).__qualname__}"
        path = self.cache / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz"
        try:
            with np.load(path) as stored:
                return stored["h"]
        except Exception:  # missing or damaged: a cache can always be made again
            drops = self._made(split)
        try:
            with storage.atomic(path) as partial:
                np.savez(partial, h=drops)
        except OSError as error:
            _log.warning("Warning: the drops are not kept for next time. %s", error)
        return drops

    def _made(self, split: str) -> Complex:
        count = self.counts[split]
        _log.info("Making %d drops for %s", count, split)
        first = int(stream(self.seed, split).integers(2**29))
        # Each split has a quarter of the seeds to itself, and each of its chunks one of those.
        seeds = (SPLITS.index(split) * 2**30 + first + i for i in range(-(-count // _CHUNK)))
        return np.concatenate([self.make(_CHUNK, seed) for seed in seeds])[:count]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_pools": {}} if self.cache else {})
