"""The learned block detector: ``gram_vmbp`` layers that alternate with channel estimation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vmbp import algebra
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.core.channel_prior import channel_posterior
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.message_passing.gram_layer import Coupling
from unfolded_vmbp.detectors.message_passing.gram_vmbp import GramNetwork

_CHANNEL_VALUES = ("fit_noise", "fit_symbols", "fit_floor", "channel_noise", "own_share")


class Fit(NamedTuple):
    """The channel fitted to a block, and each vector's leverage on it."""

    channel: Tensor  # Ĥ, [B, N, K]
    variance: Tensor  # of an entry of each column, [B, 1, K]
    gain: Tensor  # c_l: vector l moved Ĥ by its residual times this, [B, L, K]
    leverage: Tensor  # a_l = c_l·m_l, from 0 to 1, [B, L, 1]


def fit_channel(y: Tensor, mean: Tensor, noise: Tensor, prior: Tensor, prior_var: Tensor) -> Fit:
    """The Gaussian posterior of H from y_l = H·m_l + CN(0, noise_l), by one K×K solve a block.

    With C = (Σ m_l* m_lᵀ/noise_l + diag(1/prior_var))⁻¹ and c_l = C·m_l*/noise_l,
    Ĥ = prior + Σ (y_l - prior·m_l)·c_lᵀ. The solve is scaled by √prior_var, which may be zero.
    """
    deviation = (prior_var + 1e-30).sqrt()
    scaled = mean * (deviation * noise.rsqrt())
    evidence = algebra.gram(scaled)
    rounding = algebra.rounding_load(noise.dtype, mean.shape[-1]) * algebra.diagonal(evidence)
    inverse = algebra.loaded_inverse(evidence, 1 + rounding)
    gain = (scaled.conj() @ inverse.mT) * (deviation * noise.rsqrt())
    channel = prior + (y - mean @ prior.mT).mT @ gain
    leverage = (gain * mean).real.sum(dim=-1, keepdim=True).clamp(0, 0.99)
    return Fit(channel, prior_var * algebra.diagonal(inverse).unsqueeze(1), gain, leverage)


class JointGramVMBP(GramNetwork):
    """Detects a block and refines its channel, at O(NKL + K³) a layer and with no N·K·L tensor.

    A channel fitted to a vector agrees with that vector's wrong decisions, which then never get
    corrected. So each vector is detected on the channel that the *other* vectors give, which is a
    rank-one correction of the block's fit. The arguments are those of ``gram_vmbp``.
    """

    joint = True

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 12,
        damping: float = 0.8,
        pull: bool = True,
        onsager: bool = True,
        residual_variance: bool = True,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(
            order, iterations, damping, pull, onsager, residual_variance, constellation
        )
        start = torch.tensor([0.0, 0.0, -3.0, 0.0, 0.0])
        self.channel_raw = nn.Parameter(start.repeat(self.iterations + 1, 1))

    def learned_values(self) -> dict[str, Tensor]:
        own = zip(_CHANNEL_VALUES, self.channel_raw.detach().exp().T, strict=True)
        return super().learned_values() | dict(own)

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        points, y, noise_var = self.constellation, problem.y, problem.noise_var
        prior, prior_var = channel_posterior(problem)
        entry_power = abs2(prior).mean(dim=1, keepdim=True) + prior_var
        mean, spread = points.prior_moments(problem.matched, problem.prior)
        state = None
        for t, (layer, values) in enumerate(self.schedule(spread)):
            fit_noise, fit_symbols, fit_floor, channel_noise, own = (
                self.channel_raw[t].to(spread).exp()
            )
            if state is not None:
                mean, spread = layer.estimate(state.belief, values, problem.prior)
            # To the channel fit, what is unknown about the symbols is noise.
            unknown = fit_symbols * spread * entry_power + fit_floor * points.energy * prior_var
            noise = fit_noise * noise_var + unknown.sum(dim=-1, keepdim=True)
            fit = fit_channel(y, mean, noise, prior, prior_var)
            # Without vector l, its residual is r = r_l/(1 - a_l) and the channel is Ĥ - r·c_lᵀ.
            residual = (y - mean @ fit.channel.mT) * (1 / (1 - fit.leverage))
            energy = abs2(residual).sum(dim=-1, keepdim=True)
            matched = residual @ fit.channel.conj() - fit.gain.conj() * (own * energy)
            # To the detector, what is unknown about the channel is noise.
            unfitted = fit.variance.sum(dim=-1, keepdim=True) / (1 - fit.leverage)
            total_noise = noise_var + channel_noise * points.energy * unfitted
            coupling = Coupling.of(algebra.gram(fit.channel))
            state = layer(values, coupling, total_noise, mean, spread, matched, state)
            if t < self.iterations:
                estimate = Estimate.from_belief(state.belief, points, problem.prior)
            else:
                estimate = self.read_out(
                    state.belief, matched, coupling.power, total_noise, problem.prior
                )
            exact = problem.csi_error_var == 0
            yield replace(estimate, channel=torch.where(exact, problem.h, fit.channel))
