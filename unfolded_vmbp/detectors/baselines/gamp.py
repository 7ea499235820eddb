"""Generalised approximate message passing for a Gaussian output channel."""

from collections.abc import Iterator

import torch

from unfolded_vmbp.algebra import abs2, damp
from unfolded_vmbp.constellations import Belief
from unfolded_vmbp.detectors.baselines.damped import DampedDetector
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem


class GAMP(DampedDetector):
    """G-AMP at O(NK + KM) an iteration.

    τ_p = |H|²v;  τ_s = 1/(τ_p + σ²);  s = τ_s·(y - Hm + τ_p·s);  ρ = |H|²ᵀτ_s;  η = 2·(ρm + Hᴴs).
    Damping acts on s, ρ and ρm, which together are the antennas' messages.
    """

    def workspace(self, antennas: int, users: int) -> int:
        return 2 * antennas + users * self.order

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        points, prior, gain = self.constellation, problem.prior, abs2(problem.h).contiguous()
        mean, variance = points.prior_moments(problem.matched, prior)
        score, anchor, precision = (torch.zeros_like(x) for x in (problem.y, mean, variance))
        for t in range(self.iterations + 1):
            damping = self.damping if t else 1.0
            spread = variance @ gain.mT
            weight = 1 / (spread + problem.noise_var)
            score = damp((problem.residual(mean) + spread * score) * weight, score, damping)
            new_precision = weight @ gain
            anchor = damp(mean * new_precision, anchor, damping)
            precision = damp(new_precision, precision, damping)
            belief = Belief(2 * (anchor + score @ problem.h.conj()), precision)
            yield Estimate.from_belief(belief, points, prior)
            mean, variance = points.posterior(belief, prior)
