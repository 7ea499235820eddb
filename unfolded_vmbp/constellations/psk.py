"""M-PSK as a constellation. ``unfolded_vmbp.psk`` has its closed forms as plain functions."""

import math

import torch
from torch import Tensor

from unfolded_vmbp import psk, von_mises
from unfolded_vmbp.algebra import abs2, damp
from unfolded_vmbp.constellations.base import Belief, Constellation, Moments
from unfolded_vmbp.lazy import cached_property


class PSK(Constellation):
    """The points exp(2πj·m/M) with the Gray labels m ^ (m >> 1)."""

    closed_form = True

    def __init__(self, order: int) -> None:
        points, labels = psk.points(order, torch.complex128), psk.gray(torch.arange(order))
        name = f"{order}psk"
        super().__init__(points.numpy(), labels.numpy(), name, f"{order}-PSK", name)

    @cached_property
    def spacing(self) -> float:
        return 2 * math.sin(math.pi / self.order)

    @property
    def fineness(self) -> float:
        return self.order

    def nearest(self, belief: Belief, prior: Tensor | None = None) -> Tensor:
        if prior is None:
            return psk.nearest(belief.eta, self.order)
        return super().nearest(belief, prior)

    def posterior(self, belief: Belief, prior: Tensor | None = None) -> Moments:
        if prior is None:
            return Moments(*psk.posterior(belief.eta, self.order))
        return super().posterior(belief, prior)

    def estimate(self, belief: Belief, weight: Tensor | None, sharpness: Tensor) -> Moments:
        """m = m₁ + w·|m₁|²·(pull(γη) - m₁) and v = 1 - |m|²: here the relaxation is the circle.

        The factor |m₁|² keeps a vague belief, whose two nearest points mean little, unpulled.
        """
        kappa2 = abs2(belief.eta)
        ratio = von_mises.quick_ratio(kappa2)
        mean = belief.eta * ratio
        if weight is not None:
            pulled = psk.pull(belief.eta, sharpness, self.order)
            mean = damp(pulled, mean, weight * kappa2 * ratio**2)
        return Moments(mean, (1 - abs2(mean)).clamp_min(0))

    def concentration(self, belief: Belief) -> Tensor:
        return (abs2(belief.eta) + 1e-12).sqrt()

    def alignment(self, belief: Belief) -> Tensor:
        eta = belief.eta
        return torch.cos(self.order * torch.atan2(eta.imag.contiguous(), eta.real + 1e-12))
