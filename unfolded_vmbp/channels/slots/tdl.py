"""Tapped delay lines: those of TR 38.901, and the profiles of 3GPP's conformance tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vmbp import checks, limits
from unfolded_vmbp.channels.base import warn_ignored
from unfolded_vmbp.channels.slots.base import SlotChannel
from unfolded_vmbp.channels.slots.paths import SlotShape
from unfolded_vmbp.channels.slots.ranges import Ranges, RangesLike
from unfolded_vmbp.extras import ON_CPU

_SCALABLE = ("A", "B", "C", "D", "E")
_FIXED = ("A10", "A30", "B100", "C60", "C300", "D10", "D30")
_CORRELATIONS = {"low": (0.0, 0.0), "medium": (0.9, 0.3), "high": (0.9, 0.9)}
"""α at the base station and β at the user, as in annex G of TS 38.104."""
_REFERENCE_SPREAD = 100e-9


class TDL(SlotChannel):
    """A tapped delay line with Jakes' Doppler spectrum for each user."""

    kind, usual_normalize = "tdl", "none"

    def __init__(
        self,
        model: str | Sequence[str] = "A",
        delay_spread: RangesLike = 100e-9,
        correlation: str | Sequence[float] = "low",
        **common: Any,
    ) -> None:
        super().__init__(**self._checked(common))
        self.models = [
            checks.choice("channel.model", name, (*_SCALABLE, *_FIXED))
            for name in checks.as_list(model) or [model]
        ]
        self.delay_spread = Ranges("channel.delay_spread", delay_spread, 0, 1e-4)
        if delay_spread != 100e-9 and set(self.models) <= set(_FIXED):
            warn_ignored("delay_spread", f"on {', '.join(self.models)}, whose delays are fixed")
        if isinstance(correlation, str):
            named = checks.choice("channel.correlation", correlation, _CORRELATIONS)
            correlation = _CORRELATIONS[named]
        ends = [checks.number("channel.correlation", x, 0, 1) for x in checks.as_list(correlation)]
        if len(ends) != 2:
            raise checks.InputError(
                "channel.correlation must be low, medium, high or [at the base station, at the "
                f"user], got {correlation!r}"
            )
        if ends[0]:
            checks.at_most("antennas with correlations", self.antennas, limits.CORRELATED)
        self.correlation = ends

    def from_sionna(
        self, rng: np.random.Generator, slots: int, users: range, layers: int, shape: SlotShape
    ) -> tuple[Tensor, Tensor]:
        spreads = self.delay_spread.draw(rng, slots, users)
        lines = [self._line(user, spreads[:, i], layers, shape) for i, user in enumerate(users)]
        taps = max(delays.shape[-1] for _, delays in lines)
        gains = torch.cat([pad(a, (0, 0, 0, taps - a.shape[-2])) for a, _ in lines], dim=3)
        delays = torch.cat([pad(tau, (0, taps - tau.shape[-1])) for _, tau in lines], dim=2)
        for axis, correlation in zip((2, 4), self.correlation, strict=True):
            if correlation:
                root = _correlation_root(gains.shape[axis], correlation).to(gains)
                gains = (gains.movedim(axis, -1) @ root).movedim(-1, axis)
        return gains, delays

    def _line(
        self, user: int, spreads: Tensor, layers: int, shape: SlotShape
    ) -> tuple[Tensor, Tensor]:
        """One user's taps, in a slot for each of ``spreads``."""
        from sionna.phy.channel import tr38901

        model = self.models[user % len(self.models)]
        slowest, fastest = self.speed_range(user)
        gains, delays = tr38901.TDL(
            model,
            None if model in _FIXED else _REFERENCE_SPREAD,
            self.carrier,
            min_speed=slowest,
            max_speed=fastest,
            num_rx_ant=self.antennas,
            num_tx_ant=layers,
            **ON_CPU,
        )(len(spreads), shape.symbols, 1 / shape.symbol_duration)
        if model in _SCALABLE:
            delays = delays * (spreads / _REFERENCE_SPREAD)[:, None, None, None]
        return gains, delays


def _correlation_root(antennas: int, between_ends: float) -> Tensor:
    """The square root of R_ij = c^(((i - j)/(N - 1))²).

    R is nearly singular, and Sionna's Cholesky factor of it fails without a word.
    """
    places = torch.linspace(0, 1, antennas, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(between_ends ** (places[:, None] - places) ** 2)
    return vectors * values.clamp(min=0).sqrt() @ vectors.T
