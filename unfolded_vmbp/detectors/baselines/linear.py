"""Linear detectors. Each output is unbiased, with its own error variance behind the soft output.

With priors they cancel the other users' means and count their variances as noise (MMSE-PIC).
"""

from dataclasses import replace

import torch

from unfolded_vmbp import algebra
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Belief
from unfolded_vmbp.detectors.core import compiled, gaussian
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.channel_prior import channel_posterior
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.kernels.few_users import MOST_INVERTED, MOST_USERS
from unfolded_vmbp.kernels.few_users import linear as few_users
from unfolded_vmbp.kernels.few_users.statistics import serves
from unfolded_vmbp.kernels.linalg import linear as kernel
from unfolded_vmbp.kernels.symbols import priors
from unfolded_vmbp.kernels.symbols.conversion import uniform_stand_ins, user_alphabets


class LMMSE(Detector):
    """x̂ = μ + (G + σ²/v)⁻¹(z - Gμ), with each symbol's prior mean μ and variance v."""

    takes_constellation_list = True

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * users // 4

    def detect(self, problem: Problem) -> Estimate:
        points, prior = self.constellation, problem.prior
        mean, variance = points.prior_moments(problem.matched, prior)
        if prior is None:  # one inverse then serves a block
            variance = variance[:, :1]
        variance = variance.clamp_min(
            gaussian.LEAST_VARIANCE * points.by_user("variance", variance)
        )
        load = problem.loading(problem.noise_var / variance)
        residual = problem.matched_residual(mean)
        belief = gaussian.cavity(problem.gram.unsqueeze(1), residual, mean, load, load * variance)
        return Estimate.from_belief(belief, points, prior)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call = compiled.Call.of(problem, self.constellation)
        points, users, dtype = self.constellation, call.shape[2], call.prior.dtype
        moments = uniform_stand_ins(points, users, dtype).moments
        if len(call.prior):
            alphabets = user_alphabets(points, users, dtype)
            known = (call.prior, alphabets, gaussian.LEAST_VARIANCE)
            moments = priors.describe(call.job, *known, penalties=False).moments
        given = (moments, algebra.rounding_load(problem.y.dtype, users))
        # With the users in the lanes, the vectors of a block can share their inverse.
        shares = call.shape[1] > 1 and not len(call.prior)
        if users > (MOST_USERS if shares else MOST_INVERTED):
            return call.demapped(kernel.detect(call.job, problem.statistics, *given))
        if serves(inputs := problem.arrays()):
            return call.demapped(few_users.equalise(call.job, inputs, *given), few_users.demap)
        beliefs = few_users.detect(call.job, problem.statistics, *given)
        return call.demapped(beliefs, few_users.demap)


class RobustLMMSE(LMMSE):
    """L-MMSE that knows σ_e²: it uses the channel's posterior mean and counts the rest as noise."""

    uses_csi_error = True

    def detect(self, problem: Problem) -> Estimate:
        mean, variance = channel_posterior(problem)
        energy = self.constellation.by_user("energy", variance)
        unknown = (energy * variance).sum(dim=-1, keepdim=True)
        return super().detect(replace(problem, h=mean, noise_var=problem.noise_var + unknown))

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        return None


class ZF(Detector):
    """x̂ = G⁻¹z with the error variance σ²·diag G⁻¹. It refuses dependent columns.

    It takes a symbol for unbounded, and a prior for the precision that it adds: 1/v - 1/v₀, with
    v₀ the variance of a uniform point. So a known user is cancelled, and an unknown one nulled.
    """

    alternative_for_lists = "lmmse"

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * users // 4

    def detect(self, problem: Problem) -> Estimate:
        # G squares the condition number, so it is formed in double precision.
        exact = problem.widened()
        points, prior, gram = self.constellation, problem.prior, exact.gram.unsqueeze(1)
        inverse = self._inverse(exact).unsqueeze(1)
        mean, variance = points.prior_moments(exact.matched, prior)
        load = variance.new_zeros(())
        if prior is not None:
            added = 1 / variance.clamp_min(gaussian.LEAST_VARIANCE * points.variance)
            load = problem.noise_var * (added - 1 / points.variance).clamp_min(0)
            inverse = algebra.loaded_inverse(gram, load)
        residual = exact.matched_residual(mean)
        eta, precision, _ = gaussian.cavity_from_inverse(
            inverse, gram, residual, mean, load, problem.noise_var
        )
        belief = Belief(eta.to(problem.y), precision.to(problem.noise_var))
        return Estimate.from_belief(belief, points, prior)

    def _inverse(self, problem: Problem) -> torch.Tensor:
        antennas, users = problem.h.shape[-2:]
        inverse, failed = torch.linalg.inv_ex(problem.gram)
        inflation = algebra.diagonal(inverse).unsqueeze(1) * problem.power
        usable = (failed == 0).all() & ((inflation > 0.5) & (inflation < 1e12)).all()
        if users > antennas or not (usable.is_meta or usable):
            raise InputError(
                f"zf cannot invert h: its K = {users} columns of N = {antennas} entries must be "
                "linearly independent, and are not. Use lmmse"
            )
        return inverse
