"""Breadth-first tree search that keeps the best paths at each level."""

import torch
from torch import Tensor

from unfolded_vmbp import algebra, checks, psk
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.detection import Estimate
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.kernels import kbest as kernel


class KBest(Detector):
    """Sorted, regularised, complex K-best with soft output.

    All PSK vectors have the same energy in every entry, so adding any diagonal D to G leaves the
    ML metric unchanged: ‖y - Hx‖² = (x - x̂)ᴴP⁻¹(x - x̂) + const, with P = (G + D)⁻¹ and x̂ = Pz.
    With D = σ²I the search works for singular and overloaded channels, and a full list is ``ml``.
    Each level decides the user with the least variance left in P (V-BLAST order) and conditions
    the others on it.

    Args:
        order: M.
        paths: the number of paths kept.
    """

    def __init__(self, order: int = 8, paths: int = 64) -> None:
        super().__init__(order)
        self.paths = checks.integer("paths", paths)

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * users + self._width(users) * (users + self.order)

    def _width(self, users: int) -> int:
        return min(self.paths, self.order**users)

    def detect(self, problem: Problem) -> Estimate:
        (blocks, length, _), users = problem.y.shape, problem.h.shape[-1]
        dtype, device = problem.y.dtype, problem.y.device
        points = psk.points(self.order, dtype, device)
        # Conditioning subtracts nearly equal numbers, so P is kept in double precision.
        load = problem.loading(problem.noise_var).double()
        covariance = algebra.loaded_inverse(problem.gram.to(torch.complex128).unsqueeze(1), load)
        centres = (
            algebra.apply(covariance, problem.matched.to(torch.complex128)).to(dtype).unsqueeze(2)
        )
        decided = torch.zeros_like(load, dtype=torch.bool)
        metric = problem.noise_var.new_zeros(blocks, length, 1)
        paths = torch.zeros(blocks, length, 1, users, dtype=torch.int16, device=device)
        numbers = torch.arange(users, device=device)
        for _ in range(users):
            left = algebra.diagonal(covariance).masked_fill(decided, torch.inf)
            user = (left * (1 + kernel.TIE_BREAK * numbers)).argmin(dim=-1, keepdim=True)
            variance, chosen = left.gather(-1, user), numbers == user
            column = covariance.take_along_dim(user.unsqueeze(-1), dim=-1)
            miss = points - centres.take_along_dim(user.unsqueeze(-1), dim=-1)
            children = metric.unsqueeze(-1) + abs2(miss) / variance.to(metric).unsqueeze(-1)
            children = children.flatten(2)
            metric, kept = children.topk(min(self.paths, children.shape[-1]), largest=False)
            parent, point = (kept // self.order).unsqueeze(-1), (kept % self.order).unsqueeze(-1)
            slope = column / variance.unsqueeze(-1)
            step = miss.flatten(2).gather(2, kept).unsqueeze(-1)
            centres = centres.take_along_dim(parent, dim=2) + step * slope.mT.to(dtype)
            paths = torch.where(
                chosen.unsqueeze(2), point.short(), paths.take_along_dim(parent, dim=2)
            )
            covariance, decided = covariance - slope * column.mH, decided | chosen
        symbols = paths[:, :, 0].long()
        best = points[symbols]
        alone = 2 * (problem.matched_residual(best) + problem.power * best) / problem.noise_var
        return self._from_list(
            symbols, paths, (metric[..., :1] - metric) / problem.noise_var, alone
        )

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        dtype, users = problem.y.dtype, problem.h.shape[-1]
        points = torch.view_as_real(psk.points(self.order, dtype)).flatten().numpy()
        rounding = algebra.rounding_load(dtype, users)
        found = kernel.search(problem.arrays(), points, self._width(users), rounding)
        if found is None:
            return None
        symbols, paths, scores, alone = map(torch.from_numpy, found)
        return self._from_list(symbols, paths, scores, torch.view_as_complex(alone))

    def _from_list(self, symbols: Tensor, paths: Tensor, scores: Tensor, alone: Tensor) -> Estimate:
        """Soft output from ``paths [B, L, P, K]`` and their log-likelihoods, the best one at 0.

        A point on no path is scored by changing that one symbol of the best path, which the belief
        ``alone [B, L, K]`` describes. So an LLR is never infinite and needs no clipping.
        """

        def logits() -> Tensor:
            index = paths.mT.long()
            listed = scores.unsqueeze(2).expand(index.shape)
            changed = psk.logits(alone, self.order)
            changed = (changed - changed.gather(-1, symbols.unsqueeze(-1))).clamp_max(0)
            peak = changed.scatter_reduce(-1, index, listed, "amax", include_self=False)
            terms = (listed - peak.gather(-1, index)).exp()
            total = torch.ones_like(peak).scatter_reduce(
                -1, index, terms, "sum", include_self=False
            )
            return peak + total.log()

        return Estimate(symbols, logits)
