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

_MIN_VARIANCE = 1e-6
"""The floor on a posterior variance, over the squared half distance between points. Floors from
0.01 to 0.5 did no better on the correlated channels, each at its best damping."""


class VEP(DampedDetector):
    """Vector EP; iteration 0 is L-MMSE.

    Each symbol's prior is stood in for by a Gaussian site. A discrete posterior can be wider than
    its cavity, which asks for a negative precision, and how that is met decides much of the SER.

    Args:
        update: "skip", the usual rule, leaves such a site as it is; "belief" gives it the
            posterior itself. Both damp the sites' natural parameters. "moments" is "belief" with
            the sites' means and variances damped instead.
    """

    def __init__(
        self, order: int = 8, iterations: int = 10, damping: float = 0.3, update: str = "skip"
    ) -> None:
        super().__init__(order, iterations, damping)
        self.update = checks.choice("update", update, ("skip", "belief", "moments"))

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * (2 * users + self.order)

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        dtype = problem.y.dtype
        # Site precisions span many decades, which a single-precision inverse cannot follow.
        problem = replace(
            problem, y=problem.y.to(torch.complex128), h=problem.h.to(torch.complex128)
        )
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
            variance = variance.clamp_min(_MIN_VARIANCE * math.sin(math.pi / self.order) ** 2)
            proper = 1 / variance - cavity_precision > 1e-6
            new_precision = 1 / variance - proper * cavity_precision
            new_shift = mean / variance - proper * cavity_shift
            if self.update == "moments":
                precision = 1 / damp(1 / new_precision, 1 / precision, self.damping)
                shift = precision * damp(new_shift / new_precision, site_mean, self.damping)
            else:
                weight = self.damping * proper.double() if self.update == "skip" else self.damping
                shift, precision = (
                    damp(new_shift, shift, weight),
                    damp(new_precision, precision, weight),
                )
