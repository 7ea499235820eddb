"""Exact maximum likelihood by sphere decoding."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.search.base import vectors_for
from unfolded_vmbp.detectors.search.beam_vmbp import BeamVMBP
from unfolded_vmbp.detectors.search.tree import Tree
from unfolded_vmbp.kernels.search import sphere as kernel
from unfolded_vmbp.kernels.symbols.conversion import user_alphabets
from unfolded_vmbp.kernels.symbols.soft import Output

_NODE_ELEMENTS = 2**17


class Sphere(Detector):
    """Searches the tree of ``search/tree.py`` for a leaf that beats an untrained beam's answer.

    No level lowers a metric, so a node that is no better than the best leaf is closed. If the
    search ends within its budget, the result's ``certified`` is set: the decision is the most
    probable vector. Otherwise it is the best that was found, and no worse than the beam's. The
    soft output is that of a beam which keeps the decision among its paths, and widens where it may
    have lost the decision's rivals. It is not exact.

    Args:
        max_nodes: the most nodes that are visited for one vector.
    """

    training_objective = None
    csi_error_as_noise = True
    takes_constellation_list = True
    revision = 1  # the soft output of 0 came from a beam that could lose the decision

    def __init__(
        self,
        order: int | None = None,
        max_nodes: int = 100_000,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, constellation)
        self.max_nodes = min(checks.integer("max_nodes", max_nodes), 2**62)
        start = BeamVMBP(
            paths=16,
            weighing=False,
            cautious=True,
            by_axis=True,
            shared_gain=True,
            constellation=self.constellation,
        )
        self.start = start.requires_grad_(False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("cautious", "by_axis", "shared_gain"):  # a pickle of 0.2.0 lacks them
            vars(self.start).setdefault(name, True)

    def solve(self, problem: Problem) -> Estimate:
        estimate = super().solve(problem)
        if estimate.certified is None:  # there are no vectors
            return replace(estimate, certified=estimate.symbols[..., 0] > 0)
        return estimate

    def workspace(self, antennas: int, users: int) -> int:
        return self.start.workspace(antennas, users)

    def detect(self, problem: Problem) -> Estimate:
        with torch.no_grad():
            symbols = self.start.decide(problem)
            certified = symbols[..., 0] > 0
            if not problem.y.is_meta:
                symbols, certified = self._improved(problem, symbols)
        return replace(self.start.holding(problem, symbols), symbols=symbols, certified=certified)

    def _improved(self, problem: Problem, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """The search in torch. It opens many nodes at a time, and so visits more of them."""
        exact = problem.widened()
        # A prior's stand-ins would loosen the bounds, so priors enter as costs alone.
        tree = Tree.of(replace(exact, prior=None), self.constellation)
        points, prior = tree.points(self.constellation), problem.prior
        log_prior = tree.log_prior(
            self.constellation, None if prior is None else prior.to(exact.y.real)
        )
        log_prior = log_prior - log_prior.amax(dim=-1, keepdim=True)
        costs = tree.stand_in_costs(points) - problem.noise_var.unsqueeze(-1) * log_prior
        search = _Search(tree, points, costs - costs.amin(dim=-1, keepdim=True))
        best, finished = search.run(
            tree.by_level(symbols.unsqueeze(-1)).flatten(0, 1)[..., 0], self.max_nodes
        )
        return tree.by_user(best.reshape(*symbols.shape, 1))[..., 0], finished.reshape(
            symbols.shape[:2]
        )

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call, statistics = compiled.Call.of(problem, self.constellation), problem.statistics
        vectors = vectors_for(problem, self.constellation, self.start.by_axis)(
            statistics, call.prior
        )
        start, holding = (self.start.compiled_beam(problem, holds) for holds in (False, True))
        out = Output.of(["symbols"], call.job.count, statistics.users, call.alphabet)
        start.fill(call.job, vectors, out)
        exact = user_alphabets(self.constellation, statistics.users, np.float64)
        certified = kernel.improve(call.job, vectors, exact, self.max_nodes, out.symbols)
        if not call.job.run():
            return None
        return Estimate(
            torch.tensor(out.symbols).reshape(call.shape),
            call.later(lambda job, soft: holding.fill(job, vectors, soft, out.symbols)),
            certified=torch.from_numpy(certified).reshape(call.shape[:2]),
        )


class _Search:
    """Depth-first over batches of nodes. Tensors have a row for each vector, in level order."""

    def __init__(self, tree: Tree, points: Tensor, costs: Tensor) -> None:
        blocks, length, _ = tree.centres.shape
        self.points = points.expand(*tree.users.shape, -1).flatten(0, 1)
        self.costs, self.centres = costs.flatten(0, 1), tree.centres.flatten(0, 1)
        self.slopes, self.variances = tree.slopes.flatten(0, 1), tree.variances.flatten(0, 1)
        self.sharing = blocks * length // len(self.slopes)

    def run(self, best: Tensor, max_nodes: int) -> tuple[Tensor, Tensor]:
        """The best leaves ``[V, K]``, starting from ``best``, and whether each search finished."""
        everyone, users = torch.arange(len(best), device=best.device), best.shape[1]
        radius, centres = torch.zeros_like(self.costs[:, 0, 0]), self.centres
        stack = [(everyone, radius, centres, best[:, :0])]
        for level in range(users):
            radius = radius + self._steps(everyone, level, centres)[everyone, best[:, level]]
            centres = self._moved(everyone, level, centres, best[:, level])
        best, nodes = best.clone(), torch.zeros_like(everyone)
        size = max(1, _NODE_ELEMENTS // (self.points.shape[-1] + users))
        while stack:
            vector, metric, centres, path = stack.pop()
            level = path.shape[1]
            children = metric.unsqueeze(1) + self._steps(vector, level, centres)
            bound = torch.where(nodes > max_nodes, 0, radius * kernel.BETTER)
            parent, point = (children < bound[vector, None]).nonzero(as_tuple=True)
            vector, metric = vector[parent], children[parent, point]
            path = torch.cat([path[parent], point.unsqueeze(1)], dim=1)
            nodes += torch.bincount(vector, minlength=len(nodes))
            if level + 1 == users:
                radius = radius.scatter_reduce(0, vector, metric, "amin")
                won = metric == radius[vector]
                winner = torch.full_like(nodes, -1).scatter_reduce(
                    0, vector[won], won.nonzero()[:, 0], "amax"
                )
                best[winner >= 0] = path[winner[winner >= 0]]
            elif len(vector):
                centres = self._moved(vector, level, centres[parent], point)
                for part in metric.argsort(descending=True).split(size):
                    stack.append((vector[part], metric[part], centres[part], path[part]))
        return best, nodes <= max_nodes

    def _steps(self, vector: Tensor, level: int, centres: Tensor) -> Tensor:
        variance = self.variances[vector // self.sharing, level, level, None]
        points = self.points[vector // self.sharing, level]
        return abs2(points - centres[:, :1]) / variance + self.costs[vector, level]

    def _moved(self, vector: Tensor, level: int, centres: Tensor, point: Tensor) -> Tensor:
        miss = self.points[vector // self.sharing, level, point, None] - centres[:, :1]
        return centres[:, 1:] + miss * self.slopes[vector // self.sharing, level, level + 1 :]
