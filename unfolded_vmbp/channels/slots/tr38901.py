"""TR 38.901's spatial models over a slot: moving users, and one base-station panel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checks, limits
from unfolded_vmbp.channels.models.tr38901 import panel_of, urban_options
from unfolded_vmbp.channels.slots.base import SlotChannel
from unfolded_vmbp.channels.slots.paths import SlotShape
from unfolded_vmbp.channels.slots.ranges import Ranges, RangesLike
from unfolded_vmbp.extras import ON_CPU

_RAYS = 24 * 20 * 14
"""Between two antennas, in one slot: clusters × rays × OFDM symbols."""


class Spatial(SlotChannel):
    """A model with antenna arrays. A user's has omnidirectional, cross-polarised elements."""

    def __init__(
        self,
        rows: int | None = None,
        polarization: str = "dual",
        pattern: str = "38.901",
        spacing: float | Sequence[float] = 0.5,
        **common: Any,
    ) -> None:
        super().__init__(**self._checked(common))
        rays = _RAYS * self.antennas * max(self.streams, self.interferers)
        checks.at_most(f"rays ({_RAYS} × antennas × streams or interferers)", rays, limits.ARRAY)
        self.panel = panel_of(self.antennas, rows, polarization, pattern, spacing)

    def arrays(self, layers: int) -> dict[str, Any]:
        """Sionna's arrays. A user has an antenna for each of its 1, 2 or 4 layers."""
        from sionna.phy.channel.tr38901 import AntennaArray

        element = ("single", "V") if layers == 1 else ("dual", "cross")
        return {
            "ut_array": AntennaArray(
                1, max(1, layers // 2), *element, "omni", self.carrier, **ON_CPU
            ),
            "bs_array": AntennaArray(**self.panel, carrier_frequency=self.carrier, **ON_CPU),
        }


class UMa(Spatial):
    """Urban macro-cell: users dropped at random in one sector."""

    kind = "uma"

    def __init__(
        self,
        los: bool | None = None,
        indoor_share: float = 0.8,
        wall_loss: str = "low",
        path_loss: bool = False,
        **common: Any,
    ) -> None:
        super().__init__(**self._checked(common))
        keys = urban_options(los, indoor_share, wall_loss, path_loss, self.carrier, self.normalize)
        self.los, self.indoor_share = keys["los"], keys["indoor_share"]
        self.wall_loss, self.path_loss = keys["wall_loss"], keys["path_loss"]

    def from_sionna(
        self, rng: np.random.Generator, slots: int, users: range, layers: int, shape: SlotShape
    ) -> tuple[Tensor, Tensor]:
        from sionna.phy.channel import gen_single_sector_topology, tr38901

        model = {"uma": tr38901.UMa, "umi": tr38901.UMi}[self.kind](
            self.carrier,
            self.wall_loss,
            direction="uplink",
            enable_pathloss=self.path_loss,
            enable_shadow_fading=self.path_loss,
            **self.arrays(layers),
            **ON_CPU,
        )
        *places, _, indoors = gen_single_sector_topology(
            slots, len(users), self.kind, indoor_probability=self.indoor_share, **ON_CPU
        )
        velocities = _velocities(rng, self.speeds(rng, slots, users))
        model.set_topology(*places, velocities, indoors, los=self.los)
        return model(shape.symbols, 1 / shape.symbol_duration)


class UMi(UMa):
    """Urban micro-cell, street canyon."""

    kind = "umi"


class CDL(Spatial):
    """A clustered delay line for each user, seen from an azimuth of its own within ``angles``."""

    kind = "cdl"

    def __init__(
        self,
        model: str = "C",
        delay_spread: RangesLike = 300e-9,
        angles: Sequence[float] = (-60, 60),
        **common: Any,
    ) -> None:
        super().__init__(**self._checked(common))
        self.model = checks.choice("channel.model", model, "ABCDE")
        self.delay_spread = Ranges("channel.delay_spread", delay_spread, 0, 1e-4)
        self.angles = Ranges("channel.angles", checks.span("channel.angles", angles), -360, 360)

    def from_sionna(
        self, rng: np.random.Generator, slots: int, users: range, layers: int, shape: SlotShape
    ) -> tuple[Tensor, Tensor]:
        from sionna.phy.channel import tr38901

        bearing = torch.zeros(slots * len(users), 3, dtype=torch.float32)
        bearing[:, 0] = -self.angles.draw(rng, slots, users).deg2rad().flatten()
        gains, delays = tr38901.CDL(
            self.model,
            1.0,  # its delays are then in units of the delay spread
            self.carrier,
            direction="uplink",
            bs_orientation=bearing,
            ut_velocity=_velocities(rng, self.speeds(rng, slots, users)).flatten(0, 1),
            **self.arrays(layers),
            **ON_CPU,
        )(len(bearing), shape.symbols, 1 / shape.symbol_duration)
        by_user = gains[:, :, :, 0].unflatten(0, (slots, -1)).movedim(1, 3)
        spreads = self.delay_spread.draw(rng, slots, users)[:, None, :, None]
        return by_user, delays.reshape(slots, 1, len(users), -1) * spreads


def _velocities(rng: np.random.Generator, speeds: Tensor) -> Tensor:
    """``[..., 3]``: along the ground, in a random direction."""
    heading = torch.from_numpy(rng.uniform(0, 2 * math.pi, speeds.shape)).float()
    directions = torch.stack([heading.cos(), heading.sin(), torch.zeros_like(heading)], dim=-1)
    return speeds[..., None] * directions
