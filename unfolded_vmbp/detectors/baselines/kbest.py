"""Breadth-first tree search that keeps the best paths at each level."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.constellations import Belief, ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.search.base import TreeSearch, vectors_for
from unfolded_vmbp.detectors.search.tree import Tree, leaves, points_at
from unfolded_vmbp.kernels.search import kbest as kernel


class KBest(TreeSearch):
    """Sorted, regularised, complex K-best with soft output, on the tree of ``search/tree.py``.

    With Mᴷ paths it is ``ml``.

    Args:
        paths: the number of paths kept.
    """

    revision = csi_error_revision = 1  # 0 ignored σ_e²

    def __init__(
        self,
        order: int | None = None,
        paths: int = 64,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, paths, constellation)

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * users + self.width(users) * (users + self.order)

    def detect(self, problem: Problem) -> Estimate:
        constellation, prior, noise_var = self.constellation, problem.prior, problem.noise_var
        tree, users = Tree.of(problem, constellation), problem.h.shape[-1]
        points, missing = (
            tree.points(constellation),
            tree.log_prior(constellation, None) < -INFINITE_COST / 2,
        )
        costs = tree.stand_in_costs(points)
        log_prior = torch.zeros_like(costs) if prior is None else constellation.log_prior(prior)
        by_level = tree.by_level(log_prior)
        penalties = (-noise_var.unsqueeze(-1) * by_level).clamp_max(INFINITE_COST)
        if self.paths < leaves(constellation, users):  # excluded paths would tie for places
            penalties = penalties.masked_fill(by_level < -INFINITE_COST / 2, torch.inf)
        penalties = penalties.masked_fill(missing, torch.inf)
        paths, distances, excluded = self._search(tree, points, costs, penalties.detach())
        paths = tree.by_user(paths.mT)
        best = constellation.points_at(paths[..., 0].long(), problem.y)
        alone = Belief(
            2 * (problem.matched_residual(best) + problem.power * best) / noise_var,
            problem.power / noise_var,
        )
        scores = ((distances[..., :1] - distances) / noise_var).masked_fill(
            excluded, -INFINITE_COST
        )

        def logits() -> Tensor:
            changed = constellation.logits(alone).clamp_min(-INFINITE_COST)
            found = _from_list(paths.long(), scores, changed, log_prior)
            return found.masked_fill(tree.by_user(missing), -torch.inf)

        symbols = paths[..., 0].to(torch.int64, copy=True)
        return Estimate(symbols, SoftOutput.of_logits(logits, constellation, prior))

    def _search(
        self, tree: Tree, points: Tensor, costs: Tensor, penalties: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The paths ``[B, L, P, K]``, the best first; their ‖y - Hx‖² up to a constant; and which
        of them only fill the list, because known bits exclude them."""
        centres, width = tree.centres.unsqueeze(2), self.width(tree.users.shape[-1])
        distance = penalty = torch.zeros_like(costs[..., :1, 0])
        paths = torch.zeros_like(centres[..., :0], dtype=torch.int16)
        for level in range(centres.shape[-1]):
            miss = points_at(points, level) - centres[..., :1]
            step = abs2(miss) / tree.variances[..., level, level, None, None]
            distances = (distance.unsqueeze(-1) + step + costs[:, :, None, level]).flatten(2)
            # The priors' part is summed apart: the soft output leaves a user's own out.
            added = (penalty.unsqueeze(-1) + penalties[:, :, None, level]).flatten(2)
            kept = (distances + added).topk(min(width, added.shape[-1]), largest=False).indices
            distance, penalty = distances.gather(2, kept), added.gather(2, kept)
            parent, point = (kept // self.order).unsqueeze(-1), (kept % self.order).unsqueeze(-1)
            moved = miss.flatten(2).gather(2, kept).unsqueeze(-1)
            slopes = tree.slopes[:, :, None, level, level + 1 :]
            centres = centres[..., 1:].take_along_dim(parent, dim=2) + moved * slopes
            paths = torch.cat([paths.take_along_dim(parent, dim=2), point.short()], dim=-1)
        return paths, distance, penalty.isinf()

    def compiled_search(self, problem: Problem) -> compiled.Search:
        users, vectors = problem.h.shape[-1], vectors_for(problem, self.constellation)
        width, full = self.width(users), self.paths >= leaves(self.constellation, users)
        return lambda job, statistics, prior, out: kernel.search(
            width, full, job, vectors(statistics, prior), out
        )


def _from_list(paths: Tensor, scores: Tensor, alone: Tensor, log_prior: Tensor) -> Tensor:
    """Logits ``[B, L, K, M]`` from ``paths [B, L, K, P]`` and their log-likelihoods ``[B, L, P]``.

    A point's mass is the sum over its paths, and at least that of the best path with that one
    symbol changed, which the logits ``alone`` give. So an LLR is never infinite and needs no
    clipping.
    """
    own = log_prior.gather(-1, paths)
    # The users before and after, since taking a user's own from the total would lose the rest.
    before = pad(own[:, :, :-1].cumsum(2), (0, 0, 1, 0))
    after = pad(own[:, :, 1:].flip(2).cumsum(2).flip(2), (0, 0, 0, 1))
    listed = scores.unsqueeze(2) + (before + after)
    change = alone - alone.gather(-1, paths[..., :1])
    changed = listed[..., :1] + change.minimum(own[..., :1] - log_prior)
    peak = changed.scatter_reduce(-1, paths, listed, "amax").detach()
    total = torch.zeros_like(peak).scatter_add(-1, paths, (listed - peak.gather(-1, paths)).exp())
    return peak + total.maximum((changed - peak).exp()).log()
