"""Generalised approximate message passing for a Gaussian output channel."""

from collections.abc import Iterator

import torch

from unfolded_vmbp import psk
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.detectors.base import damp
from unfolded_vmbp.detectors.baselines.damped import DampedDetector
from unfolded_vmbp.detectors.detection import Estimate
from unfolded_vmbp.detectors.problem import Problem


class GAMP(DampedDetector):
    """G-AMP at O(NK + KM) an iteration.

    τ_p = |H|²v;  τ_s = 1/(τ_p + σ²);  s = τ_s·(y - Hm + τ_p·s);  η = 2·(m·|H|²ᵀτ_s + Hᴴs).
    Damping acts on s and on the term m·|H|²ᵀτ_s, which together are the antennas' messages.
    """

    def workspace(self, antennas: int, users: int) -> int:
        return 2 * antennas + users * self.order

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        gain = abs2(problem.h).contiguous()
        mean = torch.zeros_like(problem.matched)
        variance = torch.ones_like(mean.real)
        score, anchor = torch.zeros_like(problem.y), mean
        for t in range(self.iterations + 1):
            damping = self.damping if t else 1.0
            spread = variance @ gain.mT
            weight = 1 / (spread + problem.noise_var)
            score = damp((problem.residual(mean) + spread * score) * weight, score, damping)
            anchor = damp(mean * (weight @ gain), anchor, damping)
            belief = 2 * (anchor + score @ problem.h.conj())
            yield Estimate.from_belief(belief, self.order)
            mean, variance = psk.posterior(belief, self.order)
