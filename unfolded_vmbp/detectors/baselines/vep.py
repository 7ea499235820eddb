"""Vector expectation propagation: all antennas in one factor, one K×K inverse an iteration."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from unfolded_vmbp import algebra, checks, psk
from unfolded_vmbp.detectors.base import damp
from unfolded_vmbp.detectors.baselines.damped import DampedDetector
from unfolded_vmbp.detectors.detection import Estimate
from unfolded_vmbp.detectors.problem import Problem


class VEP(DampedDetector):
    """Vector EP; iteration 0 is L-MMSE.

    Each symbol's prior is stood in for by a Gaussian site. Damping acts on the sites' natural
    parameters, and a site whose precision would turn negative keeps its last value.

    Args:
        min_variance: a floor on a symbol's posterior variance, as a share of the squared half
            distance between points. It keeps an early, wrong decision from becoming certain.
    """

    def __init__(
        self, order: int = 8, iterations: int = 10, damping: float = 0.3, min_variance: float = 1e-6
    ) -> None:
        super().__init__(order, iterations, damping)
        share = checks.fraction("min_variance", min_variance)
        self.min_variance = share * math.sin(math.pi / self.order) ** 2

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * (2 * users + self.order)

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        dtype = problem.y.dtype
        # Site precisions span many decades, which a single-precision inverse cannot follow.
        problem = replace(problem, y=problem.y.cdouble(), h=problem.h.cdouble())
        gram = problem.gram.unsqueeze(1)
        shift = torch.zeros_like(problem.matched)
        precision = torch.ones_like(shift.real)
        for _ in range(self.iterations + 1):
            load = problem.loading(problem.noise_var * precision)
            inverse = algebra.loaded_inverse(gram, load)
            site_mean = shift / precision
            # The cavity, in a form free of the cancellation in 1/Σ_kk - precision.
            error_var = algebra.diagonal(inverse) * load / precision
            cavity_precision = (inverse * gram.conj()).real.sum(dim=-1).clamp_min(0) / error_var
            correction = algebra.apply(inverse, problem.matched_residual(site_mean))
            cavity_shift = site_mean * cavity_precision + correction / error_var
            yield Estimate.from_belief((2 * cavity_shift).to(dtype), self.order)
            mean, variance = psk.posterior(2 * cavity_shift, self.order)
            variance = variance.clamp_min(self.min_variance)
            new_precision = 1 / variance - cavity_precision
            weight = self.damping * (new_precision > 1e-6).double()
            shift = damp(mean / variance - cavity_shift, shift, weight)
            precision = damp(new_precision, precision, weight)
