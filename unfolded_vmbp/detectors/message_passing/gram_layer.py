"""One layer of vM-BP on K beliefs, shared by ``gram_vmbp`` and ``joint_gram_vmbp``."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vmbp.algebra import abs2, damp
from unfolded_vmbp.constellations import Belief, Constellation, Moments, constellation
from unfolded_vmbp.kernels.linalg.statistics import SILENT
from unfolded_vmbp.kernels.message_passing.gram_vmbp import FLOOR_REACH, Scalars

DETAIL = 0.15
"""The factor on a layer's own parameters, which thus learn more slowly than the shared trend."""


@dataclass(frozen=True)
class Switches:
    """The parts that an ablation can turn off."""

    pull: bool
    onsager: bool
    residual_variance: bool


@dataclass(frozen=True)
class Coupling:
    """What a layer needs of the channel.

    Attributes:
        power: g = diag G, ``[B, 1, K]``.
        leak: Wᵀ with W_kj = |G_kj|²/g_k off the diagonal, ``[B, K, K]``.
        overlap: χ_k = Σ_j W_kj/g_j, the sum of squared correlations with the others, ``[B, 1, K]``.
    """

    power: Tensor
    leak: Tensor
    overlap: Tensor

    @classmethod
    def of(cls, gram: Tensor) -> "Coupling":
        """From the Gram matrices, ``[B, K, K]``."""
        power = gram.diagonal(dim1=-2, dim2=-1).real.unsqueeze(1).contiguous()
        others = 1 - torch.eye(gram.shape[-1], dtype=power.dtype, device=power.device)
        leak = abs2(gram) * others / (power + SILENT)
        return cls(power, leak, (1 / (power + SILENT)) @ leak)


class State(NamedTuple):
    """What a layer hands to the next; all ``[B, L, K]``."""

    belief: Belief  # η and ρ
    mean: Tensor  # m, the symbol estimate behind the residual
    smoothed: Tensor  # u, the residual with its history
    variance: Tensor  # V


def constrain(raw: Tensor, switches: Switches) -> Tensor:
    """Map unconstrained parameters ``[..., 11]`` to the values that ``Scalars`` names."""
    shares, free = Scalars._fields.index("noise_scale"), Scalars._fields.index("onsager")
    values = torch.cat(
        [raw[..., :shares].sigmoid(), raw[..., shares:free].exp(), raw[..., free:]], dim=-1
    )
    on = {
        "pull_weight": switches.pull,
        "onsager": switches.onsager,
        "interference_scale": switches.residual_variance,
        "misfit_scale": switches.residual_variance,
    }
    if all(on.values()):
        return values
    return values * values.new_tensor([on.get(name, True) for name in Scalars._fields])


class GramLayer(nn.Module):
    """Estimate the symbols from the belief, cancel them, and form the next belief.

    Args:
        depth: position in the network, from 0 to 1; later layers start with a stronger pull.
    """

    def __init__(
        self, order: int | Constellation, depth: float, damping: float, switches: Switches
    ) -> None:
        super().__init__()
        self.constellation, self.switches = constellation(order), switches
        damping = min(damping, 1 - 1e-6)
        fineness = max(points.fineness for points in self.constellation.distinct)
        start = dict.fromkeys(Scalars._fields, 0.0) | {
            "damping": math.log(damping / (1 - damping)),
            "pull_weight": -3 + 5 * depth,
            "noise_floor": -6.0 - 2 * math.log(fineness / 8),
            "misfit_scale": -3.0,
            "crowding": -2.0,
            "onsager": 0.8,
        }
        self.raw = nn.Parameter(torch.tensor(list(start.values())) / DETAIL)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "constellation" not in state:  # a pickle of 0.1.0, which knew PSK alone
            self.constellation = constellation(state["order"])

    def estimate(self, belief: Belief, values: Scalars, prior: Tensor | None = None) -> Moments:
        """The symbols' mean m and variance v: the constellation's own estimate, with w and γ.

        With a prior, it is the exact posterior under γ·belief, plus what the estimate differs by
        from the posterior without a prior. That difference fades with the bits' uncertainty. So a
        zero prior changes nothing, and a known symbol is exact.
        """
        points, weight = self.constellation, values.pull_weight if self.switches.pull else None
        plain = points.estimate(belief, weight, values.pull_sharpness)
        if prior is None:
            return plain
        sharpened = belief.raised(values.pull_sharpness)
        informed, flat = points.posterior(sharpened, prior), points.posterior(sharpened)
        doubt = points.mean_over_bits(1 - torch.tanh(prior / 2) ** 2)
        variance = informed.variance + doubt * (plain.variance - flat.variance)
        return Moments(informed.mean + doubt * (plain.mean - flat.mean), variance.clamp_min(0))

    def forward(self, *given: Any) -> State:
        """Call ``believe``, so that forward hooks run."""
        return self.believe(*given)

    def believe(
        self,
        values: Scalars,
        coupling: Coupling,
        noise_var: Tensor,
        mean: Tensor,
        spread: Tensor,
        residual: Tensor,
        before: State | None,
    ) -> State:
        """The next belief, from the symbols' ``mean`` and ``spread`` and ``residual`` = z - Gm.

        I = Wv
        u ← damp(z - Gm + o·(I/V)·u, u, d/(1 + qχ))
        V = a·σ² + b·I + c·min(P, 1000·max(min_k P, σ²)) + e·mean_k(|z - Gm|²/g),  P = g·E|x|²
        η = 2·(g·(m + p·(m - m_before)) + s·u)/V,  ρ = g/V
        """
        interference = spread @ coupling.leak
        misfit = (abs2(residual) / (coupling.power + SILENT)).mean(dim=-1, keepdim=True)
        received = coupling.power * self.constellation.by_user("energy", spread)
        weakest = received.masked_fill(coupling.power <= SILENT, math.inf).amin(
            dim=-1, keepdim=True
        )
        variance = (
            (values.noise_scale * noise_var + values.misfit_scale * misfit)
            + values.interference_scale * interference
            + values.noise_floor * received.minimum(FLOOR_REACH * weakest.maximum(noise_var))
        )
        damping = values.damping / (1 + values.crowding * coupling.overlap)
        if before is None:
            smoothed, ahead = residual, mean
        else:
            # Capped, because V can lag far behind I when a converged belief moves again.
            echo = values.onsager * (interference / before.variance).clamp_max(2)
            smoothed = damp(residual + echo * before.smoothed, before.smoothed, damping)
            ahead = mean + values.momentum * (mean - before.mean)
        eta = (coupling.power * ahead + values.step * smoothed) * (2 / variance)
        return State(Belief(eta, coupling.power / variance), mean, smoothed, variance)
