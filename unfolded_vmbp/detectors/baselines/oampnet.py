"""OAMP-Net2 (He, Wen, Jin and Li, "Model-Driven Deep Learning for MIMO Detection")."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfolded_vmbp import checks
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import Belief, ConstellationLike
from unfolded_vmbp.detectors.core.calibratable import Calibratable
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem


def error_variance(problem: Problem, x: Tensor) -> Tensor:
    """v² = (‖y - Hx‖² - N·σ²)/tr G, the mean squared error of x that its residual suggests."""
    antennas, users = problem.h.shape[-2:]
    energy = abs2(problem.residual(x)).sum(dim=-1, keepdim=True)
    # A normalised problem has tr G = K.
    return (energy - antennas * problem.noise_var) / users


class OAMPNet(Calibratable):
    """Orthogonal AMP with four learned scalars a layer, γ, θ, φ and ξ.

    Ŵ = (G + σ²/v²·I)⁻¹Hᴴ;  W = K·Ŵ/tr(ŴH);  r = x + γ·W(y - Hx)
    τ² = (‖I - θWH‖²·v² + θ²·‖W‖²·σ²)/K;  x = φ·(E[x | r, τ²] - ξ·r)

    One eigendecomposition of G a channel serves every layer's inverse.

    Args:
        iterations: the number of layers after the first linear estimate.
        min_variance: the floor on v², as a share of the constellation's variance. It keeps W from
            collapsing to the matched filter.
    """

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        min_variance: float = 1e-3,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, iterations, constellation)
        self.min_variance = checks.fraction("min_variance", min_variance)
        self.raw = nn.Parameter(torch.tensor([1.0, 1.0, 1.0, 0.0]).repeat(self.iterations + 1, 1))

    def learned_values(self) -> dict[str, Tensor]:
        return dict(zip(("gamma", "theta", "phi", "xi"), self.raw.detach().T, strict=True))

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        points, prior, noise_var = self.constellation, problem.prior, problem.noise_var
        spectrum, basis = torch.linalg.eigh(problem.gram)
        spectrum = spectrum.clamp_min(0).unsqueeze(1)
        rounding = problem.loading(noise_var.new_zeros(())).amax(dim=-1, keepdim=True)
        x = points.prior_moments(problem.matched, prior).mean
        for layer, (gamma, theta, phi, xi) in enumerate(self.raw.to(noise_var)):
            v2 = error_variance(problem, x).clamp_min(self.min_variance * points.variance)
            filtered = 1 / (spectrum + noise_var / v2 + rounding)
            filtered = filtered / ((filtered * spectrum).mean(dim=-1, keepdim=True) + 1e-20)
            r = x + gamma * ((problem.matched_residual(x) @ basis.conj()) * filtered) @ basis.mT
            passed = theta * filtered * spectrum
            tau2 = (1 - passed) ** 2 * v2 + passed * theta * filtered * noise_var
            tau2 = tau2.mean(dim=-1, keepdim=True).clamp_min(1e-12 * points.variance)
            belief = Belief(2 * r / tau2, 1 / tau2)
            yield self.estimate_of(belief, problem, layer)
            x = phi * (points.posterior(belief, prior).mean - xi * r)
