"""A slot as the layers see it."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import Moments
from unfolded_vmbp.receivers.slot import Slot
from unfolded_vmbp.receivers.slot_vmbp.profiles import Axis
from unfolded_vmbp.receivers.slot_vmbp.subbands import SubBands

LEAST_NOISE = 1e-6
"""σ² is kept above this share of the received power, so that single precision can follow."""


class Observation(NamedTuple):
    """The slots in sub-bands, scaled to a mean received power of one and symbols of energy one.

    Attributes:
        y: ``[B, S, E, N]``.
        scale: what each antenna's ``y`` was divided by, ``[B, N]``.
        alive: whether an antenna received anything, ``[B, N]``.
        noise_var: σ² at that scale, ``[B]``, if it was given.
        distortion_var: ``[B, K]``, if it was given.
        energy: what each stream's symbols had before, ``[K]``.
        prior: ``[B, S, E - P, K, bits]``.
    """

    bands: SubBands
    time: Axis
    frequency: Axis
    y: Tensor
    scale: Tensor
    alive: Tensor
    noise_var: Tensor | None
    distortion_var: Tensor | None
    energy: Tensor
    prior: Tensor | None

    @classmethod
    def of(
        cls,
        slot: Slot,
        bands: SubBands,
        energy: Tensor,
        max_doppler: float,
        delays: tuple[float, float],
    ) -> "Observation":
        """For Dopplers in cycles a symbol, and delays in shares of a symbol."""
        y = bands.elements(slot.y)
        # In two steps, since the square of a real radio's samples may leave single precision.
        parts = torch.view_as_real(y.detach())
        peak = parts.abs().amax(dim=(1, 2, 4))
        alive, peak = peak > 0, peak.amax(dim=-1)
        peak = torch.where(peak < torch.finfo(peak.dtype).tiny, 1, peak)
        norm = torch.linalg.vector_norm(parts.flatten(1) / peak[:, None], dim=1)
        scale = peak * torch.where(norm > 0, norm / (bands.active.sum() * y.shape[-1]).sqrt(), 1)
        noise_var = slot.noise_var
        if noise_var is not None:
            noise_var = (noise_var / scale.to(noise_var) ** 2).clamp_max(1e6).to(scale)
        return cls(
            bands._replace(pilots=bands.pilots / energy.sqrt()),
            Axis.of(slot.y.shape[-2], -max_doppler, max_doppler, y),
            Axis.of(bands.subcarriers.shape[1], -delays[1], -delays[0], y),
            y * (1 / scale)[:, None, None, None],
            scale[:, None].expand_as(alive),
            alive,
            noise_var,
            None if slot.distortion_var is None else slot.distortion_var / energy,
            energy,
            None if slot.prior is None else bands.by_band(slot.prior),
        )

    def levelled(self, noise: Tensor) -> "Observation":
        """The same with equal noise at all antennas, whose ``noise [B, N]`` has a mean of one."""
        deviation = noise.sqrt()
        y = self.y * (1 / deviation)[:, None, None]
        power = abs2(y.detach()).sum(dim=(1, 2, 3)) / abs2(self.y.detach()).sum(dim=(1, 2, 3))
        power = power.nan_to_num(1)
        return self._replace(
            y=y * power.rsqrt()[:, None, None, None],
            scale=self.scale * deviation * power.sqrt().unsqueeze(-1),
            noise_var=None if self.noise_var is None else self.noise_var / power,
        )

    def pilot_levels(self) -> tuple[Tensor, Tensor]:
        """The received power on the pilots ``[B]``, and each stream's gain if it is signal."""
        bands = self.bands
        received = abs2(self.y[:, :, : bands.pilot_count]).mean(dim=-1)
        sent = abs2(bands.pilots).expand(received.shape[1], -1, -1)
        gain = torch.einsum("bsp,spk->bk", received, sent)
        gain = gain / torch.einsum("sp,spk->k", sent.sum(dim=-1), sent)
        return received.sum(dim=(1, 2)) / bands.active[:, : bands.pilot_count].sum(), gain

    def symbols(self, data: Moments | None) -> Moments:
        """What is known of all elements, ``[B or 1, S', E, K]``; or of the pilots, without data."""
        pilots = self.bands.pilots.unsqueeze(0)
        if data is None:
            return Moments(pilots, torch.zeros_like(pilots.real))
        active = self.bands.active[:, self.bands.pilot_count :, None]
        pilots = pilots.expand(*data.mean.shape[:2], -1, -1)
        return Moments(
            torch.cat([pilots, data.mean * active], dim=2),
            torch.cat([torch.zeros_like(pilots.real), data.variance * active], dim=2),
        )
