"""A fast detector for every vector, and a tree search for those whose residual is too large."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vmbp import algebra, checks, psk
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.baselines.kbest import KBest
from unfolded_vmbp.detectors.detection import Estimate
from unfolded_vmbp.detectors.gram_vmbp import GramVMBP
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.kernels import residual as kernel

LOADING = 0.1
"""The test loads G with this share of σ², so that it also holds for singular channels."""


class Cascade(Detector):
    """``gram_vmbp``, a residual test, and ``kbest`` for the vectors that fail it.

    After a right decision, the part of y - Hx̂ in H's column space has the energy σ²·Gamma(r, 1),
    with r the rank of H. Vectors above a quantile of that law are sent on, and are marked in the
    result's ``forwarded``.

    Args:
        order: M.
        iterations: the layers of an untrained first stage.
        paths: the width of the tree search.
        quantile: the share of right decisions that pass; lower is slower and more accurate.
        first: a trained first stage, in place of the untrained one.
    """

    def __init__(
        self,
        order: int = 8,
        iterations: int = 10,
        paths: int = 64,
        quantile: float = 0.8,
        first: Detector | None = None,
    ) -> None:
        super().__init__(order)
        if first is not None and (not isinstance(first, Detector) or first.order != self.order):
            raise checks.InputError(f"first must be a detector of order {order}, got {first!r}")
        self.quantile = checks.number("quantile", quantile, 0, 1)
        self.first = GramVMBP(order, iterations) if first is None else first
        self.search = KBest(order, paths)

    def detect(self, problem: Problem) -> Estimate:
        quick = self.first.detect(problem)
        with torch.no_grad():
            energy, rank = self._residual_energy(problem, quick.symbols)
        return self._send_on(problem, quick, energy, rank)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        dtype, quick = problem.y.dtype, self.first.solve(problem)
        points = torch.view_as_real(psk.points(self.order, dtype)).flatten().numpy()
        rounding = algebra.rounding_load(dtype, problem.h.shape[-1])
        symbols = quick.symbols.contiguous().numpy()
        measured = kernel.measure(problem.arrays(), symbols, points, LOADING, rounding)
        return (
            None if measured is None else self._send_on(problem, quick, *torch.from_numpy(measured))
        )

    def _residual_energy(self, problem: Problem, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """uᴴ(G + D)⁻¹u/σ² with u = z - Gx̂, and its mean K - tr(D(G + D)⁻¹), the effective rank."""
        load = problem.loading(LOADING * problem.noise_var)
        inverse = algebra.loaded_inverse(problem.gram.unsqueeze(1), load)
        u = problem.matched_residual(
            psk.points(self.order, problem.y.dtype, symbols.device)[symbols]
        )
        energy = (u.conj() * algebra.apply(inverse, u)).real.sum(dim=-1)
        rank = (1 - load * algebra.diagonal(inverse)).sum(dim=-1)
        # At σ² = 0 a right decision still leaves the rounding error.
        rounding = algebra.rounding_load(load.dtype, u.shape[-1])
        return energy / (problem.noise_var[..., 0] + 0.1 * rounding), rank

    def _send_on(self, problem: Problem, quick: Estimate, energy: Tensor, rank: Tensor) -> Estimate:
        forwarded = (
            torch.special.gammainc(rank.clamp_min(1e-3), energy.clamp_min(0)) > self.quantile
        )
        if forwarded.is_meta or not forwarded.any():
            return replace(quick, forwarded=forwarded)
        block, vector = forwarded.nonzero(as_tuple=True)
        noise_var = problem.noise_var.expand(-1, forwarded.shape[1], -1)[block, vector, None]
        hard = Problem(
            problem.y[block, vector, None],
            problem.h[block],
            noise_var,
            problem.csi_error_var[block],
        )
        searched = self.search.solve(hard)
        return Estimate(
            quick.symbols.index_put((block, vector), searched.symbols[:, 0]),
            lambda: quick.logits().index_put((block, vector), searched.logits()[:, 0]),
            forwarded=forwarded,
        )
