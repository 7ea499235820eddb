"""Measuring the noise, the interference and the distortion on a layer's fit."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.models.precision import widened
from unfolded_vmbp.receivers.slot_vmbp.design import Design
from unfolded_vmbp.receivers.slot_vmbp.noise import Noise, Scatter, distortion_of, noise_of
from unfolded_vmbp.receivers.slot_vmbp.observation import LEAST_NOISE, Observation

_DISTORTION_ELEMENTS, _FEW_SAMPLES = 256, 6
STRIP = 6
"""The subcarriers that the detector whitens alike. Each is measured up to two strips away."""


def measured_noise(
    seen: Observation,
    scatter: Scatter,
    before: Tensor,
    margin: float | None,
    explained: Tensor | None = None,
) -> Noise:
    """``noise_of``, in which a σ² that was given stands, unless the slot plainly has more."""
    live = seen.alive.sum(dim=-1, keepdim=True).clamp_min(1).to(scatter.samples)
    noise = noise_of(scatter, live, before, margin, explained)
    variance, scarce = noise.variance, scatter.samples < _FEW_SAMPLES
    if scarce.any():
        variance = torch.where(scarce, variance.minimum(_beside_the_signal(seen, live)), variance)
    variance = variance.clamp_min(LEAST_NOISE)
    if seen.noise_var is not None:
        plainly = variance * torch.exp(-4 * (live * scatter.samples.detach() + 1).rsqrt())
        variance = plainly.maximum(seen.noise_var[:, None]).clamp_min(LEAST_NOISE)
    return noise.relative_to(variance)


@torch.no_grad()
def _beside_the_signal(seen: Observation, live: Tensor) -> Tensor:
    """A bound on σ² ``[B, S]`` from no pilots: what lies outside y's K strongest directions."""
    y, streams = seen.y, seen.bands.pilots.shape[-1]
    values = torch.linalg.eigvalsh(widened(y.mT @ y.conj())).to(live)
    rest = values[..., : max(y.shape[-1] - streams, 0)].sum(dim=-1)
    free = (live - streams).clamp_min(0) * (seen.bands.active.sum(dim=-1) - streams).clamp_min(0)
    return torch.where(free >= 16, rest / free * (1 + 3 * free.rsqrt()), torch.inf)


@dataclass(frozen=True)
class Residual:
    """What a joint layer's fit leaves on the E elements that it has seen, before any whitening.

    Attributes:
        values: y - A·c, ``[B, S, E, N]``.
        leverage: the share of each element's noise that the fit has taken in, ``[B, S', E]``.
        variance: the symbols', ``[B or 1, S', E, K]``.
        before: the last estimate of the noise.
        snr: each stream's N·E|h|²/σ² by that estimate, ``[B, K]``.
    """

    seen: Observation
    design: Design
    coefficients: Tensor
    values: Tensor
    leverage: Tensor
    variance: Tensor
    before: Noise
    snr: Tensor

    def impairments(self, interference: bool, distortion: bool) -> Noise:
        """σ², and J and D if they are to be looked for. A D that was given stands."""
        given, margin = self.seen.distortion_var, 1.0 if interference else None
        scatter = Scatter.of(*self._sums(self._confidence))
        noise = measured_noise(self.seen, scatter, self.before.variance, margin)
        if given is None and not distortion:
            return noise

        def beside(found: Tensor) -> Noise:
            explained = self._through_channel(found)
            return measured_noise(self.seen, scatter, self.before.variance, margin, explained)

        # Distortion also looks like interference, and has the first claim. If interference remains
        # after that, some of it may have passed for distortion, and both are measured again.
        found = self._distortion(Noise(noise.variance)) if given is None else given
        if found.any() and noise.interference is not None:
            noise = beside(found)
            if noise.interference is not None and given is None:
                found = self._distortion(noise)
                noise = beside(found)
        return noise._replace(distortion=found if found.any() or found.requires_grad else None)

    def in_strips(self, noise: Noise) -> list[Noise]:
        """``noise`` for every ``STRIP`` subcarriers: an interferer's channel is selective too.

        Interference that is weaker than one antenna's noise stays as the sub-band has it.
        """
        if noise.interference is None:
            return [noise]
        strong = algebra.diagonal(noise.interference).sum(dim=-1)[..., None, None] >= 1
        if not strong.any():
            return [noise]
        explained = None if noise.distortion is None else self._through_channel(noise.distortion)
        found, offset = [], self.design.offset
        for start in range(0, self.seen.bands.subcarriers.shape[1], STRIP):
            window = (1 - (offset - start - (STRIP - 1) / 2).abs() / (2 * STRIP)).clamp_min(0)
            window = window.to(self.leverage)
            gain = window.sum() / (window**2).sum().clamp_min(1e-9)
            scatter = Scatter.of(*self._sums(self._confidence * window * gain))
            own = measured_noise(self.seen, scatter, noise.variance, 1.0, explained)
            local = own.relative_to(noise.variance).interference
            chosen = torch.where(strong, 0 if local is None else local, noise.interference)
            found.append(noise._replace(interference=chosen))
        return found

    @cached_property
    def _confidence(self) -> Tensor:
        """One for a pilot, and toward zero where a wrong decision would look like noise."""
        snr, distortion = self.snr, self.before.distortion
        snr = snr if distortion is None else snr / (1 + snr * distortion)
        active = self.seen.bands.active[:, : self.values.shape[2]]
        return active / (1 + (self.variance * snr[:, None, None]).sum(dim=-1)) ** 2

    @cached_property
    def _sends(self) -> Tensor:
        return self.seen.bands.sends[: self.values.shape[2]]

    def _sums(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Σ w·r·rᴴ, with the symbols' variance that r lacks, and the free samples in that sum."""
        matrix = (self.values * weight.unsqueeze(-1)).mT @ self.values.conj()
        lacking = self._mean_outer_product((self.variance * weight.unsqueeze(-1)).sum(dim=2))
        return matrix + lacking, (weight * (1 - self.leverage)).sum(dim=-1)

    def _through_channel(self, distortion: Tensor) -> Tensor:
        """H·D·Hᴴ, on average over the elements that count."""
        weight = self._confidence.unsqueeze(-1)
        share = (self._sends * weight).sum(dim=2) / (weight.sum(dim=2) + 1e-9)
        return self._mean_outer_product(share * distortion.unsqueeze(1))

    def _mean_outer_product(self, power: Tensor) -> Tensor:
        """Σ_k power_k·h_k·h_kᴴ, with each h_k·h_kᴴ at its mean over the sub-band."""
        weights = (power.unsqueeze(-1) * self.design.basis.power.unsqueeze(1)).unsqueeze(-1)
        return (self.coefficients * weights).flatten(2, 3).mT @ self.coefficients.flatten(
            2, 3
        ).conj()

    @torch.no_grad()
    def _distortion(self, noise: Noise) -> Tensor:
        """D in that ``noise``, from some of the elements."""
        slots, bands, elements, _ = self.values.shape
        some = slice(0, None, max(1, bands * elements // _DISTORTION_ELEMENTS) | 1)
        whitening, left = noise.whitening(pooled=False), 1 - self.leverage[:, :, some]
        residual = whitening.apply(self.values[:, :, some]) * left.clamp_min(0.1).rsqrt()[..., None]
        return distortion_of(
            self.design.functions[:, :, some],
            whitening.apply(self.coefficients),
            residual,
            noise.variance,
            self.variance[:, :, some].expand(slots, bands, -1, -1),
            self._sends[some],
            self._confidence[:, :, some] * left,
        )
