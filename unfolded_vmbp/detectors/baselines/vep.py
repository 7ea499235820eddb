"""Vector expectation propagation: all antennas in one factor, one inverse an iteration."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import algebra, checks
from unfolded_vmbp.algebra import damp
from unfolded_vmbp.constellations import Belief, Constellation, ConstellationLike, Moments, PerUser
from unfolded_vmbp.constellations.qam import SquareQAM
from unfolded_vmbp.detectors.baselines.damped import DampedDetector
from unfolded_vmbp.detectors.core import compiled, gaussian
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.kernels.message_passing import vep as kernel
from unfolded_vmbp.kernels.message_passing.conversion import in_lanes, lane_points
from unfolded_vmbp.kernels.runtime.arrays import Floats

_MIN_VARIANCE = 1e-6
"""The floor on a posterior variance, over the squared half distance between points. Floors from
0.01 to 0.5 did no better on the correlated channels, each at its best damping."""
_MIN_PRECISION = 1e-6
"""A proper site has at least this share of the precision of a uniform point."""
_SINGLE_PRECISION_NOISE = 1e-4
"""Below this noise, the kernel cannot use a G that was rounded to single precision."""


class _ComplexSites:
    """A site for each symbol."""

    def __init__(self, problem: Problem, points: Constellation) -> None:
        self.points, self.prior = points, problem.prior
        self.gram, self.matched = problem.gram, problem.matched

    def by_site(self, name: str) -> Tensor | float:
        return self.points.by_user(name, self.matched)

    def about_symbols(self, cavity: Belief) -> Belief:
        return cavity

    def posterior(self, cavity: Belief) -> Moments:
        return self.points.posterior(cavity, self.prior)


class _RealSites:
    """A site for each symbol's real and imaginary part, side by side.

    Variances are doubled, so that a site is exp(-(x - μ)²/v) as a complex one is.
    """

    def __init__(self, problem: Problem, points: SquareQAM | PerUser) -> None:
        self.points, self.prior = points, problem.prior
        columns = torch.stack([problem.gram, 1j * problem.gram], dim=-1).flatten(-2)
        self.gram = torch.view_as_real(columns).transpose(-1, -2).flatten(1, 2)
        self.matched = torch.view_as_real(problem.matched).flatten(-2)

    def by_site(self, name: str) -> Tensor | float:
        value = self.points.by_user(name, self.matched)
        return value.repeat_interleave(2) if isinstance(value, Tensor) else value

    def about_symbols(self, cavity: Belief) -> Belief:
        eta, precision = cavity.eta, cavity.precision
        return Belief(
            torch.complex(eta[..., ::2], eta[..., 1::2]), precision[..., ::2], precision[..., 1::2]
        )

    def posterior(self, cavity: Belief) -> Moments:
        mean, variance = self.points.axis_posterior(self.about_symbols(cavity), self.prior)
        return Moments(mean.flatten(-2), 2 * variance.flatten(-2))


def _sites(problem: Problem, points: Constellation) -> _ComplexSites | _RealSites:
    square = all(isinstance(each, SquareQAM) for each in points.distinct)
    if square and isinstance(points, SquareQAM | PerUser):
        return _RealSites(problem, points)
    return _ComplexSites(problem, points)


@lru_cache(maxsize=64)
def _limits(points: Constellation, users: int) -> Floats:
    """The kernel's ``Settings.limits``. Its real sites are the real parts, then the imaginary."""
    each = [
        (_MIN_VARIANCE * (own.spacing / 2) ** 2, _MIN_PRECISION / own.variance)
        for own in points.of_users(users)
    ]
    parts = 2 if kernel.has_real_sites(lane_points(points, users, "float64")) else 1
    return in_lanes(np.array(each * parts), "float64")


class VEP(DampedDetector):
    """Vector EP; iteration 0 is L-MMSE. If all users have square QAM it has 2K real sites.

    A Gaussian site approximates each symbol's prior. A discrete posterior can be wider than its
    cavity, which would give the site a negative precision. How that case is handled decides much of
    the SER.

    Args:
        update: "skip", the usual rule, leaves such a site as it is; "belief" gives it the
            posterior itself. Both damp the sites' natural parameters. "moments" is "belief" with
            the sites' means and variances damped instead.
    """

    takes_constellation_list = True

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        damping: float = 0.3,
        update: str = "skip",
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, iterations, damping, constellation)
        self.update = checks.choice("update", update, kernel.UPDATES)

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * (2 * users + self.order)

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        points, noise_var, dtype = self.constellation, problem.noise_var, problem.y.dtype
        # Site precisions span many decades, which a single-precision inverse cannot follow.
        sites = _sites(problem.widened(), points)
        gram = sites.gram.unsqueeze(1)
        rounding = algebra.rounding_load(gram.dtype, problem.h.shape[-1]) * algebra.diagonal(gram)
        least = _MIN_VARIANCE * (sites.by_site("spacing") / 2) ** 2
        vague = _MIN_PRECISION / sites.by_site("variance")
        nothing = torch.zeros_like(sites.matched)
        mean, variance = sites.posterior(Belief(nothing, nothing.real))
        precision = 1 / variance.clamp_min(least)
        shift = mean * precision
        for _ in range(self.iterations + 1):
            load, site_mean = noise_var * precision + rounding, shift / precision
            residual = sites.matched - site_mean @ sites.gram.mT
            cavity = gaussian.cavity(gram, residual, site_mean, load, load / precision)
            belief = sites.about_symbols(cavity)
            yield Estimate.from_belief(belief.to(dtype), points, problem.prior)
            mean, variance = sites.posterior(cavity)
            projected = Moments(mean, variance.clamp_min(least))
            shift, precision = self._updated(shift, precision, cavity, projected, vague)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call, statistics = compiled.Call.of(problem, self.constellation), problem.statistics
        if problem.y.dtype == torch.complex128:
            return call.decided(self._queued(problem, call))
        if not call.job.run():
            return None
        energy = max(points.energy for points in self.constellation.distinct)
        if statistics.noise.min() > _SINGLE_PRECISION_NOISE * energy:
            return call.decided(self._queued(problem, call))
        exact = problem.widened()
        beliefs = self._queued(exact, compiled.Call.of(exact, self.constellation))
        return call.decided(beliefs.astype("float32")) if exact.job.run() else None

    def _queued(self, problem: Problem, call: compiled.Call) -> Floats:
        users, update = call.shape[2], kernel.UPDATES.index(self.update)
        rounding, limits = (
            algebra.rounding_load(problem.y.dtype, users),
            _limits(self.constellation, users),
        )
        settings = kernel.Settings(self.iterations, self.damping, update, rounding, limits)
        points = lane_points(self.constellation, users, "float64")
        return kernel.detect(call.job, problem.statistics, points, call.prior, settings)

    def _updated(
        self,
        shift: Tensor,
        precision: Tensor,
        cavity: Belief,
        projected: Moments,
        vague: Tensor | float,
    ) -> tuple[Tensor, Tensor]:
        """The sites' next shift and precision: the posterior's over the cavity's, damped.

        A site whose precision would not exceed ``vague`` counts as improper.
        """
        mean, variance = projected
        proper = 1 / variance - cavity.precision > vague
        new_precision = 1 / variance - proper * cavity.precision
        new_shift = mean / variance - proper * cavity.eta / 2
        if self.update == "moments":
            mean = damp(new_shift / new_precision, shift / precision, self.damping)
            variance = damp(1 / new_precision, 1 / precision, self.damping)
            return mean / variance, 1 / variance
        weight = self.damping * proper.to(precision) if self.update == "skip" else self.damping
        return damp(new_shift, shift, weight), damp(new_precision, precision, weight)
