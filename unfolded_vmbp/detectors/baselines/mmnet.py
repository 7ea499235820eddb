"""MMNet-iid (Khani, Alizadeh, Hoydis and Fleming, "Adaptive Neural Signal Detection for Massive
MIMO")."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfolded_vmbp import checks
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import Belief, ConstellationLike
from unfolded_vmbp.detectors.baselines.oampnet import error_variance
from unfolded_vmbp.detectors.core.calibratable import Calibratable
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem


class MMNet(Calibratable):
    """Gradient steps and a denoiser, with two learned scalars a layer, θ₁ and θ₂.

    r = x + θ₁·Hᴴ(y - Hx);  τ² = θ₂·(‖I - θ₁G‖²·[v²]₊ + θ₁²·tr G·σ²)/K;  x = E[x | r, τ²]

    Args:
        iterations: the number of layers after the first linear estimate.
        step: θ₁ before training.
    """

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        step: float = 1.0,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, iterations, constellation)
        start = torch.tensor([math.log(checks.fraction("step", step)), 0.0])
        self.raw = nn.Parameter(start.repeat(self.iterations + 1, 1))

    def learned_values(self) -> dict[str, Tensor]:
        return dict(zip(("step", "variance_scale"), self.raw.detach().exp().T, strict=True))

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        energy = abs2(problem.gram).sum(dim=(1, 2), keepdim=True) / problem.h.shape[-1]
        points, prior = self.constellation, problem.prior
        x = points.prior_moments(problem.matched, prior).mean
        for layer, (step, scale) in enumerate(self.raw.to(problem.noise_var).exp()):
            r = x + step * problem.matched_residual(x)
            # ‖I - θ₁G‖²/K, with tr G = K in a normalised problem.
            leak = (1 - 2 * step + step**2 * energy).clamp_min(0)
            tau2 = leak * error_variance(problem, x).clamp_min(0) + step**2 * problem.noise_var
            belief = Belief(2 * r / (scale * tau2), 1 / (scale * tau2))
            yield self.estimate_of(belief, problem, layer)
            x = points.posterior(belief, prior).mean
