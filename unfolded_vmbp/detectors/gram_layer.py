"""One layer of vM-BP on K beliefs, shared by ``gram_vmbp`` and ``joint_gram_vmbp``."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vmbp import psk, von_mises
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.detectors.base import damp

SILENT = 1e-20
"""Added to a column power before dividing by it, so that a silent user gives 0 and not 0/0."""
DETAIL = 0.15
"""A layer's own parameters count this much beside the trend, and so learn this much more slowly."""


class Scalars(NamedTuple):
    """A layer's learned values. The compiled kernel reads them in this order."""

    damping: Tensor  # d
    pull_weight: Tensor  # w
    noise_scale: Tensor  # a
    interference_scale: Tensor  # b
    noise_floor: Tensor  # c
    misfit_scale: Tensor  # e
    step: Tensor  # s
    pull_sharpness: Tensor  # γ
    crowding: Tensor  # q
    onsager: Tensor  # o
    momentum: Tensor  # p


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
        overlap: ρ_k = Σ_j W_kj/g_j, the sum of squared correlations with the others, ``[B, 1, K]``.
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

    eta: Tensor  # η, the belief
    mean: Tensor  # m, the symbol estimate behind the residual
    residual: Tensor  # u
    variance: Tensor  # V


def constrain(raw: Tensor, switches: Switches) -> Tensor:
    """Map unconstrained parameters ``[..., 11]`` to the values that ``Scalars`` names."""
    values = torch.cat([raw[..., :2].sigmoid(), raw[..., 2:9].exp(), raw[..., 9:]], dim=-1)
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

    def __init__(self, order: int, depth: float, damping: float, switches: Switches) -> None:
        super().__init__()
        self.order, self.switches = order, switches
        damping = min(damping, 1 - 1e-6)
        start = dict.fromkeys(Scalars._fields, 0.0) | {
            "damping": math.log(damping / (1 - damping)),
            "pull_weight": -3 + 5 * depth,
            "noise_floor": -6.0 - 2 * math.log(order / 8),
            "misfit_scale": -3.0,
            "crowding": -2.0,
            "onsager": 0.8,
        }
        self.raw = nn.Parameter(torch.tensor(list(start.values())) / DETAIL)

    def estimate(self, eta: Tensor, values: Scalars) -> tuple[Tensor, Tensor]:
        """m = m₁ + w·|m₁|²·(pull(γη) - m₁) and v = 1 - |m|².

        The factor |m₁|² keeps a vague belief, whose two nearest points mean little, unpulled.
        """
        kappa2 = abs2(eta)
        ratio = von_mises.quick_ratio(kappa2)
        mean = eta * ratio
        if self.switches.pull:
            pulled = psk.pull(eta, values.pull_sharpness, self.order)
            mean = damp(pulled, mean, values.pull_weight * kappa2 * ratio**2)
        return mean, (1 - abs2(mean)).clamp_min(0)

    def believe(
        self,
        values: Scalars,
        coupling: Coupling,
        noise_var: Tensor,
        mean: Tensor,
        spread: Tensor,
        fresh: Tensor,
        before: State | None,
    ) -> State:
        """The next belief, from the symbols' ``mean`` and ``spread`` and ``fresh`` = z - Gm.

        I = Wv
        u ← damp(z - Gm + o·(I/V)·u, u, d/(1 + qρ))
        V = a·σ² + b·I + c·g + e·mean_k(|z - Gm|²/g)
        η = 2·(g·(m + p·(m - m_before)) + s·u)/V
        """
        interference = spread @ coupling.leak
        misfit = (abs2(fresh) / (coupling.power + SILENT)).mean(dim=-1, keepdim=True)
        variance = (
            (values.noise_scale * noise_var + values.misfit_scale * misfit)
            + values.interference_scale * interference
            + values.noise_floor * coupling.power
        )
        damping = values.damping / (1 + values.crowding * coupling.overlap)
        if before is None:
            residual, ahead = fresh, mean
        else:
            # Capped, because V can lag far behind I when a settled belief comes loose.
            echo = values.onsager * (interference / before.variance).clamp_max(2)
            residual = damp(fresh + echo * before.residual, before.residual, damping)
            ahead = mean + values.momentum * (mean - before.mean)
        eta = (coupling.power * ahead + values.step * residual) * (2 / variance)
        return State(eta, mean, residual, variance)
