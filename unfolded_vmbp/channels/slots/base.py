"""What all channels of a slot share: motion, offsets, powers and interferers."""

import inspect
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.constants import speed_of_light
from torch import Tensor

from unfolded_vmbp import checks, extras
from unfolded_vmbp.channels.base import SPLITS, ChannelModel, warn_ignored
from unfolded_vmbp.channels.models.tr38901 import seeded
from unfolded_vmbp.channels.slots.paths import Paths, SlotShape
from unfolded_vmbp.channels.slots.ranges import Ranges, RangesLike


class SlotChannel(ChannelModel):
    """A source of slots' channels, each a new drop. ``docs/pusch.md`` explains the arguments.

    Each of a user's ``layers`` leaves from an antenna of its own. An interferer has one.
    """

    kind: ClassVar[str]
    usual_normalize: ClassVar[str] = "user"
    uses_sionna = True

    def __init__(
        self,
        antennas: int,
        users: int,
        layers: int = 1,
        carrier_frequency: float = 3.5e9,
        speed: RangesLike | None = None,
        doppler: RangesLike | None = None,
        normalize: str | None = None,
        power_db: RangesLike = 0,
        frequency_offset: RangesLike = 0,
        timing_offset: RangesLike = 0,
        interferers: int = 0,
        inr_db: float = 0,
    ) -> None:
        super().__init__(antennas, users, unit_norm=False)
        self.layers = checks.integer("layers", layers)
        self.carrier = checks.number("channel.carrier_frequency", carrier_frequency, 0.5e9, 100e9)
        if speed is not None and doppler is not None:
            raise checks.InputError(
                "channel.speed and channel.doppler both say how fast the users move. Set one of "
                "them to null"
            )
        if doppler is None:
            self._motion, self._to_speed = Ranges("channel.speed", speed or 0, 0, 1e4), 1.0
        else:
            self._motion = Ranges("channel.doppler", doppler, 0, 1e5)
            self._to_speed = speed_of_light / self.carrier
        self.normalize = checks.choice(
            "channel.normalize", normalize or self.usual_normalize, ("user", "none")
        )
        self.power_db = Ranges("channel.power_db", power_db, -100, 100)
        self.frequency_offset = Ranges("channel.frequency_offset", frequency_offset, -1e5, 1e5)
        self.timing_offset = Ranges("channel.timing_offset", timing_offset, -1e-4, 1e-4)
        self.interferers = checks.integer("channel.interferers", interferers, minimum=0)
        self.inr = 10 ** (checks.number("channel.inr_db", inr_db, -100, 100) / 10)
        if inr_db and not interferers:
            warn_ignored("inr_db", "without channel.interferers")
        extras.require_sionna(f"channel={self.kind}")

    @classmethod
    def _checked(cls, common: dict[str, Any]) -> dict[str, Any]:
        """The arguments that a subclass passes on, none of which may be unknown."""
        owners = (owner for owner in cls.__mro__ if issubclass(owner, SlotChannel))
        known = {name: None for owner in owners for name in inspect.signature(owner).parameters}
        for key in common:
            checks.choice("channel argument", key, [name for name in known if name != "common"])
        return common

    @property
    def streams(self) -> int:
        return self.users * self.layers

    def speed_range(self, user: int) -> tuple[float, float]:
        """The least and the most that a user moves, in m/s."""
        low, high = self._motion.of(user)
        return low * self._to_speed, high * self._to_speed

    def speeds(self, rng: np.random.Generator, slots: int, users: range) -> Tensor:
        """``[slots, users]``, in m/s."""
        return self._motion.draw(rng, slots, users) * self._to_speed

    def from_sionna(
        self, rng: np.random.Generator, slots: int, users: range, layers: int, shape: SlotShape
    ) -> tuple[Tensor, Tensor]:
        """Gains ``[slots, 1, N, users, layers, P, T]`` and delays ``[slots, 1, users, P]``."""
        raise NotImplementedError

    def draw_users(
        self, rng: np.random.Generator, slots: int, split: str, shape: SlotShape
    ) -> Paths:
        """The channels of all streams, a user's layers in a row, with its power and offsets.

        Other offsets or powers leave the rest of the draw as it is.
        """
        users = range(self.users)
        paths = self._paths(rng, slots, split, users, self.layers, shape)
        power_db, frequency, delay = (
            each.draw(rng, slots, users).repeat_interleave(self.layers, dim=1)
            for each in (self.power_db, self.frequency_offset, self.timing_offset)
        )
        power = 10 ** (power_db / 10)
        if self.normalize == "user":
            by_user = paths.power().unflatten(1, (-1, self.layers)).mean(dim=-1)
            power = power / by_user.repeat_interleave(self.layers, dim=1)
        return paths.scaled(power).shifted(frequency, delay)

    def draw_interferers(
        self, rng: np.random.Generator, slots: int, split: str, shape: SlotShape
    ) -> Paths | None:
        """Further users of the same model. In every slot, each has the mean power ``inr``."""
        if not self.interferers:
            return None
        others = range(self.users, self.users + self.interferers)
        paths = self._paths(rng, slots, split, others, 1, shape)
        return paths.scaled(self.inr / paths.power())

    def _paths(
        self,
        rng: np.random.Generator,
        slots: int,
        split: str,
        users: range,
        layers: int,
        shape: SlotShape,
    ) -> Paths:
        # Sionna's generator takes a seed of 32 bits. Each split has a quarter of them to itself.
        seed = SPLITS.index(split) * 2**30 + int(rng.integers(2**28))
        with seeded(seed), torch.no_grad():
            return Paths.from_sionna(*self.from_sionna(rng, slots, users, layers, shape), shape)
