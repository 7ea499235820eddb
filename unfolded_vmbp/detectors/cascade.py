"""A fast detector for every vector, and a tree search for those whose residual is too large."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vmbp import algebra, checks
from unfolded_vmbp.constellations import Described, chosen
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.baselines.kbest import KBest
from unfolded_vmbp.detectors.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.gram_vmbp import GramVMBP
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.kernels import residual as kernel
from unfolded_vmbp.kernels.alphabet import Alphabet

LOADING = 0.1
"""The test loads G with this share of σ², so that it also holds for singular channels."""


class Cascade(Detector):
    """``gram_vmbp``, a residual test, and ``kbest`` for the vectors that fail it.

    After a right decision, the part of y - Hx̂ in H's column space has the energy σ²·Gamma(r, 1),
    with r the rank of H. Vectors above a quantile of that law are sent on, and are marked in the
    result's ``forwarded``.

    Args:
        iterations: the layers of an untrained first stage.
        paths: the width of the tree search.
        quantile: the share of right decisions that pass; lower is slower and more accurate.
        first: a trained first stage, in place of the untrained one.
    """

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        paths: int = 64,
        quantile: float = 0.8,
        first: Detector | None = None,
        constellation: Described | None = None,
    ) -> None:
        if order is None and constellation is None and isinstance(first, Detector):
            constellation = first.constellation
        points = chosen(order, constellation)
        super().__init__(constellation=points)
        if first is not None and (not isinstance(first, Detector) or first.constellation != points):
            raise checks.InputError(
                f"first must be a detector of order {points.order} ({points.title}), not {first!r}"
            )
        self.quantile = checks.number("quantile", quantile, 0, 1)
        self.first = GramVMBP(None, iterations, constellation=points) if first is None else first
        self.search = KBest(None, paths, points)

    def detect(self, problem: Problem) -> Estimate:
        quick = self.first.detect(problem).completed(self.constellation, problem.prior)
        with torch.no_grad():
            energy, rank = self._residual_energy(problem, quick.symbols)
        return self._send_on(problem, quick, energy, rank)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        quick, statistics = self.first.solve(problem), problem.statistics
        alphabet = Alphabet.of(self.constellation, statistics.matched.dtype)
        rounding = algebra.rounding_load(problem.y.dtype, statistics.users)
        symbols = quick.symbols.flatten(0, 1).contiguous().numpy()
        measured = kernel.measure(problem.job, statistics, alphabet, symbols, LOADING, rounding)
        if not problem.job.run():
            return None
        energy, rank = torch.from_numpy(measured).unflatten(1, problem.y.shape[:2])
        return self._send_on(problem, quick, energy, rank)

    def _residual_energy(self, problem: Problem, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """uᴴ(G + D)⁻¹u/σ² with u = z - Gx̂, and its mean K - tr(D(G + D)⁻¹), the effective rank."""
        points = self.constellation
        load = problem.loading(LOADING * problem.noise_var / points.variance)
        inverse = algebra.loaded_inverse(problem.gram.unsqueeze(1), load)
        u = problem.matched_residual(points.points_like(problem.y)[symbols])
        energy = (u.conj() * algebra.apply(inverse, u)).real.sum(dim=-1)
        rank = (1 - load * algebra.diagonal(inverse)).sum(dim=-1)
        # At σ² = 0 a right decision still leaves the rounding error.
        rounding = algebra.rounding_load(load.dtype, u.shape[-1])
        return energy / (problem.noise_var[..., 0] + 0.1 * rounding * points.energy), rank

    def _send_on(self, problem: Problem, quick: Estimate, energy: Tensor, rank: Tensor) -> Estimate:
        forwarded = (
            torch.special.gammainc(rank.clamp_min(1e-3), energy.clamp_min(0)) > self.quantile
        )
        if forwarded.is_meta or not forwarded.any():
            return replace(quick, forwarded=forwarded)
        places = forwarded.nonzero(as_tuple=True)
        searched = self.search.solve(problem.picked(*places))
        fast, slow = (e.soft_output(self.constellation, problem.prior) for e in (quick, searched))
        soft = SoftOutput(
            self.constellation,
            lambda: fast.logits().index_put(places, slow.logits()[:, 0]),
            lambda: fast.extrinsic().index_put(places, slow.extrinsic()[:, 0]),
            fast.with_prior,
        )
        return Estimate(
            quick.symbols.index_put(places, searched.symbols[:, 0]), soft, forwarded=forwarded
        )
