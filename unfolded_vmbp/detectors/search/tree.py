"""The posterior of x as a tree that decides one user a level: what every search runs on.

Give each user any Gaussian prior, of mean μ and precision λ = load/σ². It is called the user's
stand-in, since it takes the place of the discrete prior. With P = (G + diag load)⁻¹ and the centres
c = μ + P(z - Gμ),

    ‖y - Hx‖² = (x - c)ᴴP⁻¹(x - c) - Σ_k load_k·|x_k - μ_k|² + const.

Conditioning on one user after another splits the first term into a sum over levels. So a leaf's
metric is exact for any stand-ins, and singular or overloaded channels can be searched too. The
stand-ins only decide how well a partial path's metric predicts those of its leaves.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vmbp import algebra
from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.constellations import Constellation, PerUser
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.kernels.search.trees import LEAST_STAND_IN, TIE_BREAK
from unfolded_vmbp.models.precision import widened

_LEAST_ROUNDING = 1e-9
"""The least diagonal loading: with less, a singular G's inverse is too rough for soft output."""


class Tree(NamedTuple):
    """The factorised problem: ``[B, L or 1, …]``, in level order, with variances in units of σ².

    Attributes:
        users: each level's user: the one with the least variance left (V-BLAST order), ``[K]``.
        variances: v_k before level ℓ, ``[K (ℓ), K (k)]``; the diagonal is each level's own.
        slopes: how deciding level ℓ moves the centre of level k, P_kℓ/v_ℓ, ``[K (ℓ), K (k)]``.
        centres: c, ``[K]``.
        means: μ, ``[K]``.
        spreads: the variances that the stand-ins are meant to have, ``[K]``.
        loads: σ² over those, and what keeps the rounded G positive definite, ``[K]``.
    """

    users: Tensor
    variances: Tensor
    slopes: Tensor
    centres: Tensor
    means: Tensor
    spreads: Tensor
    loads: Tensor

    @classmethod
    def of(cls, problem: Problem, points: Constellation) -> "Tree":
        """Factorise ``problem``, with the priors' moments as stand-ins."""
        means, variance = points.prior_moments(problem.matched, problem.prior)
        if problem.prior is None:
            variance = variance[:, :1]
        variance = variance.clamp_min(LEAST_STAND_IN * points.by_user("variance", variance))
        loads = problem.noise_var / variance + rounding_of(problem) * problem.power
        # Conditioning subtracts nearly equal numbers, so P is kept in double precision.
        gram = widened(problem.gram).unsqueeze(1)
        covariance = algebra.loaded_inverse(gram, widened(loads))
        residual = problem.matched_residual(means).to(gram)
        centres = means + algebra.apply(covariance, residual).to(means)
        users, variances, slopes = _ordered(covariance)
        across = users.unsqueeze(-2)
        return cls(
            users,
            variances.take_along_dim(across, dim=-1).to(loads),
            slopes.take_along_dim(across, dim=-1).to(means),
            *(x.take_along_dim(users, dim=-1) for x in (centres, means, variance, loads)),
        )

    def by_level(self, x: Tensor) -> Tensor:
        """``[B, L, K, D]`` from the order of the users to that of the levels."""
        return x.take_along_dim(self.users.unsqueeze(-1), dim=2)

    def by_user(self, x: Tensor) -> Tensor:
        """``[B, L, K, D]`` from the order of the levels to that of the users."""
        return x.take_along_dim(self.users.argsort(dim=-1).unsqueeze(-1), dim=2)

    def points(self, constellation: Constellation) -> Tensor:
        """The points ``[M]``, or each level's ``[B, L or 1, K, M]``, padded with the last."""
        if not isinstance(constellation, PerUser):
            return constellation.points_like(self.centres)
        indices = torch.arange(constellation.order, device=self.users.device)
        each = [
            own.points_like(self.centres)[indices.clamp_max(own.order - 1)]
            for own in constellation.each
        ]
        return torch.stack(each)[self.users]

    def log_prior(self, constellation: Constellation, prior: Tensor | None) -> Tensor:
        """log P of each level's points, ``[B, L or 1, K, M]``, padded with ``-INFINITE_COST``."""
        if prior is not None:
            return self.by_level(constellation.log_prior(prior))
        uniform = [
            pad(
                self.loads.new_full((own.order,), -math.log(own.order)),
                (0, constellation.order - own.order),
                value=-INFINITE_COST,
            )
            for own in constellation.of_users(self.users.shape[-1])
        ]
        return torch.stack(uniform)[self.users]

    def stand_in_costs(self, points: Tensor) -> Tensor:
        """-load·|x - μ|² of each level and point, raised to start at zero, ``[B, L, K, M]``."""
        means = self.means.unsqueeze(-1)  # not abs2, whose complex products are twice this size
        distance = (points.real - means.real) ** 2 + (points.imag - means.imag) ** 2
        return self.loads.unsqueeze(-1) * (distance.detach().amax(-1, keepdim=True) - distance)


def points_at(points: Tensor, level: int, indices: Tensor | None = None) -> Tensor:
    """A level's ``Tree.points``, to broadcast to ``[B, L, P, M]``; or those at ``indices``."""
    if points.ndim == 1:
        return points if indices is None else points[indices]
    own = points[:, :, level]
    return own.unsqueeze(2) if indices is None else own.take_along_dim(indices, dim=2)


def leaves(constellation: Constellation, users: int) -> int:
    """The number of vectors that can be sent."""
    return math.prod(own.order for own in constellation.of_users(users))


def rounding_of(problem: Problem) -> float:
    """The share of its own diagonal that G is loaded with, in ``Tree.of`` and in the kernels."""
    return max(algebra.rounding_load(problem.y.dtype, problem.h.shape[-1]), _LEAST_ROUNDING)


class Loading(NamedTuple):
    """The diagonal loading of G: σ²/max(v, least_variance) + rounding·g, with g = diag G."""

    least_variance: float
    rounding: float


def loading(problem: Problem, points: Constellation) -> Loading:
    """That of ``Tree.of``, for one constellation."""
    return Loading(LEAST_STAND_IN * points.variance, rounding_of(problem))


def _ordered(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A pivoted Cholesky factorisation: each step conditions on the user of least variance."""
    numbers = torch.arange(covariance.shape[-1], device=covariance.device)
    decided = torch.zeros_like(covariance[..., 0], dtype=torch.bool)
    bias, users, variances, slopes = 1 + TIE_BREAK * numbers.to(covariance.real), [], [], []
    for _ in range(len(numbers)):
        variance = algebra.diagonal(covariance)
        rank = variance.detach().masked_fill(decided, torch.inf) * bias
        user = rank.argmin(dim=-1, keepdim=True)
        column = covariance.take_along_dim(user.unsqueeze(-1), dim=-1)
        slope = column / variance.gather(-1, user).unsqueeze(-1)
        users.append(user)
        variances.append(variance)
        slopes.append(slope.squeeze(-1))
        covariance, decided = covariance - slope * column.mH, decided | (numbers == user)
    return torch.cat(users, dim=-1), torch.stack(variances, dim=-2), torch.stack(slopes, dim=-2)
