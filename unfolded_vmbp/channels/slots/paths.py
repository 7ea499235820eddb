"""Multipath channels over a slot, and their response on its resource grid."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor


class SlotShape(NamedTuple):
    """T OFDM symbols of ``symbol_duration`` seconds, and F subcarriers ``spacing`` Hz apart."""

    symbols: int
    subcarriers: int
    spacing: float
    symbol_duration: float

    @property
    def times(self) -> Tensor:
        """When each symbol starts, ``[T]``."""
        return torch.arange(self.symbols, dtype=torch.float32) * self.symbol_duration

    @property
    def frequencies(self) -> Tensor:
        """Each subcarrier's distance from the carrier, ``[F]``."""
        numbers = torch.arange(self.subcarriers, dtype=torch.float32) - self.subcarriers // 2
        return numbers * self.spacing


def phasor(cycles: Tensor) -> Tensor:
    """exp(2πj·cycles)."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


@dataclass(frozen=True)
class Paths:
    """The channels of B slots from K streams to N antennas, with P paths each.

    h[n, k, t, f] = Σ_p gains[k, n, t, p]·exp(-2πj·f·delays[k, p]). A wide band's paths are a
    hundredth of its response in size.

    Attributes:
        gains: ``[B, K, N, T, P]``.
        delays: ``[B, K, P]``, in seconds.
    """

    gains: Tensor
    delays: Tensor
    shape: SlotShape

    @classmethod
    def from_sionna(cls, gains: Tensor, delays: Tensor, shape: SlotShape) -> "Paths":
        """From ``[B, 1, N, users, layers, P, T]`` and ``[B, 1, users, P]``."""
        by_stream = gains[:, 0].flatten(2, 3).permute(0, 2, 1, 4, 3).contiguous()
        return cls(by_stream, delays[:, 0].repeat_interleave(gains.shape[4], dim=1), shape)

    def __getitem__(self, slots: slice | Tensor) -> "Paths":
        return replace(self, gains=self.gains[slots], delays=self.delays[slots])

    def response(self) -> Tensor:
        """h, ``[B, N, K, T, F]``."""
        h = self.gains.flatten(2, 3) @ self._ramps()
        return h.unflatten(2, self.gains.shape[2:4]).transpose(1, 2)

    def apply(self, x: Tensor) -> Tensor:
        """Σ_k h_k·x_k, ``[B, N, T, F]`` for ``x [B, K, T, F]``, a stream at a time."""
        gains, ramps = self.gains.flatten(2, 3), self._ramps()
        y = x.new_zeros(len(x), self.gains.shape[2], *x.shape[2:])
        for k in range(x.shape[1]):
            y.addcmul_((gains[:, k] @ ramps[:, k]).view_as(y), x[:, k, None])
        return y

    def power(self) -> Tensor:
        """The mean of |h|² over the antennas and the grid, ``[B, K]``."""
        ramps = self._ramps()
        overlap = ramps @ ramps.mH / self.shape.subcarriers
        gains = self.gains.flatten(2, 3)
        return (gains @ overlap * gains.conj()).real.sum(dim=-1).mean(dim=-1)

    def scaled(self, power: Tensor) -> "Paths":
        """With each stream's power multiplied by ``power [B, K]``."""
        return replace(self, gains=self.gains * power.sqrt()[..., None, None, None])

    def shifted(self, frequency: Tensor, delay: Tensor) -> "Paths":
        """With each stream off by ``frequency [B, K]`` in Hz, and late by ``delay`` in seconds."""
        turn = phasor(frequency[..., None] * self.shape.times)[:, :, None, :, None]
        return replace(self, gains=self.gains * turn, delays=self.delays + delay[..., None])

    def _ramps(self) -> Tensor:
        """Each path's phase over the subcarriers, ``[B, K, P, F]``."""
        return phasor(-self.delays[..., None] * self.shape.frequencies)
