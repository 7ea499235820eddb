"""Scalar expectation propagation, with Gaussian messages on the edges of vM-BP's graph."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2, damp
from unfolded_vmbp.constellations import Belief
from unfolded_vmbp.detectors.baselines.damped import DampedDetector
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.message_passing.vmbp import cancel_others


class EP(DampedDetector):
    """Scalar EP at O(NK + KM) an iteration. Damping acts on the antennas' natural parameters."""

    def workspace(self, antennas: int, users: int) -> int:
        return 4 * antennas * users + users * self.order

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        points, prior, h = self.constellation, problem.prior, problem.h.unsqueeze(1)
        gain = abs2(h).contiguous()

        def to_symbol(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
            """Shift h*·r/τ and precision |h|²/τ, with r and τ what the other users leave."""
            own = gain * variance
            others = (own.sum(dim=-1, keepdim=True) - own).clamp_min(0)
            weight = 1 / (others + problem.noise_var.unsqueeze(-1))
            return h.conj() * cancel_others(problem.y, h * mean) * weight, gain * weight

        shift, precision = to_symbol(
            *(x.unsqueeze(-2) for x in points.prior_moments(problem.matched, prior))
        )
        for t in range(self.iterations + 1):
            belief = Belief(2 * shift.sum(dim=-2), precision.sum(dim=-2))
            yield Estimate.from_belief(belief, points, prior)
            if t == self.iterations:
                break
            mean, variance = (x.unsqueeze(-2) for x in points.posterior(belief, prior))
            # Divide the projected belief by the antenna's own message, unless that would leave
            # next to no precision: then the belief itself is sent.
            left = 1 - variance * precision
            proper = left > 0.05
            scale = 1 / torch.where(proper, left, 1)
            new = to_symbol((mean - (variance * proper) * shift) * scale, variance * scale)
            shift = damp(new[0], shift, self.damping)
            precision = damp(new[1], precision, self.damping)
