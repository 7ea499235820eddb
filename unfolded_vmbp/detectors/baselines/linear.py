"""Linear detectors. Each output is unbiased, with its own error variance behind the soft output."""

from dataclasses import replace

import torch

from unfolded_vmbp import algebra
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.channel_prior import channel_posterior
from unfolded_vmbp.detectors.detection import Estimate
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.psk import logits, nearest


class LMMSE(Detector):
    """x̂ = (G + σ²I)⁻¹z by Cholesky, with the belief η = 2x̂/(σ²·diag (G + σ²I)⁻¹)."""

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * users // 4

    def detect(self, problem: Problem) -> Estimate:
        load, z = problem.loading(problem.noise_var), problem.matched
        factor, _ = torch.linalg.cholesky_ex(problem.gram.unsqueeze(1) + torch.diag_embed(load))
        if factor.shape[1] == 1:
            x = torch.cholesky_solve(z.mT, factor[:, 0]).mT
        else:
            x = torch.cholesky_solve(z.unsqueeze(-1), factor).squeeze(-1)

        def soft() -> torch.Tensor:
            error_var = load * algebra.diagonal(torch.cholesky_inverse(factor))
            return logits(2 * x / error_var, self.order)

        return Estimate(nearest(x, self.order), soft)


class RobustLMMSE(LMMSE):
    """L-MMSE that knows σ_e²: it uses the channel's posterior mean and counts the rest as noise."""

    def detect(self, problem: Problem) -> Estimate:
        mean, variance = channel_posterior(problem)
        noise_var = problem.noise_var + variance.sum(dim=-1, keepdim=True)
        return super().detect(replace(problem, h=mean, noise_var=noise_var))


class ZF(Detector):
    """x̂ = G⁻¹z with the belief η = 2x̂/(σ²·diag G⁻¹). It refuses dependent columns."""

    def detect(self, problem: Problem) -> Estimate:
        # G squares the condition number, so it is formed in double precision.
        exact = replace(problem, y=problem.y.to(torch.complex128), h=problem.h.to(torch.complex128))
        antennas, users = problem.h.shape[-2:]
        inverse, failed = torch.linalg.inv_ex(exact.gram)
        gain = algebra.diagonal(inverse).unsqueeze(1)
        inflation = gain * exact.power
        usable = (failed == 0).all() & ((inflation > 0.5) & (inflation < 1e12)).all()
        if users > antennas or not (usable.is_meta or usable):
            raise InputError(
                f"zf cannot invert h: its K = {users} columns of N = {antennas} entries must be "
                "linearly independent, and are not. Use lmmse"
            )
        eta = 2 * (exact.matched @ inverse.mT) / (problem.noise_var * gain)
        return Estimate.from_belief(eta.to(problem.y.dtype), self.order)
