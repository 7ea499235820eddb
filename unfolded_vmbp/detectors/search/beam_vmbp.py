"""A beam search unfolded into one layer a user, with a learned look-ahead and soft output."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.search.base import TreeSearch
from unfolded_vmbp.detectors.search.beam_layer import Beam, BeamLayer, Costs, Level
from unfolded_vmbp.detectors.search.beam_readout import Opinions, Weighing, marginals
from unfolded_vmbp.detectors.search.tree import Tree, loading
from unfolded_vmbp.kernels.search import beam_vmbp as kernel
from unfolded_vmbp.kernels.search.look_ahead import LookAheadScalars
from unfolded_vmbp.models.weights import KERNEL_WEIGHTS


class BeamVMBP(TreeSearch):
    """A tree search with learned parts, for any constellation, channel and size.

    It decides the users one by one on the tree of ``tree.py``, where a leaf's metric is exact. So
    what is learned only steers the pruning (``beam_layer.py``) and shapes the soft output
    (``beam_readout.py``), and no parameter's shape depends on N, K, M or the width.

    Args:
        paths: the most paths that survive a layer.
        margin: a child that is e^margin times less probable than the best is dropped, so an easy
            vector takes few paths.
        look_ahead: whether the undecided users help to choose the survivors.
        way_back: whether a backward pass refines each user's marginal with the later layers.
        weighing: whether the network weighs the tree's marginals with two Gaussian beliefs.
        training_paths: the width at which the look-ahead is trained and validated. A narrow beam
            loses the right path often enough to learn from.
    """

    training_objective = "pruning"

    def __init__(
        self,
        order: int | None = None,
        paths: int = 16,
        margin: float = 16.0,
        look_ahead: bool = True,
        way_back: bool = True,
        weighing: bool = True,
        training_paths: int = 4,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, paths, constellation)
        self.training_paths = checks.integer("training_paths", training_paths)
        self.layer = BeamLayer(
            self.constellation,
            checks.number("margin", margin, 1, 1e12),
            checks.flag("look_ahead", look_ahead),
        )
        self.way_back = checks.flag("way_back", way_back)
        self.weighing = checks.flag("weighing", weighing)
        self.calibration = Weighing()
        self._habit = compiled.Habit()

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * users + self.width(users) * (users + self.order)

    def learned_values(self) -> dict[str, Tensor]:
        """The look-ahead's trend for this kind of constellation, from the root to the leaves."""
        trend = self.layer.look_ahead.trend[int(not self.constellation.constant_modulus)].detach()
        return dict(zip(LookAheadScalars._fields, trend.T, strict=True))

    def costs(self, problem: Problem) -> Costs:
        """The tree to search."""
        tree = Tree.of(problem, self.constellation)
        return Costs.of(tree, self.constellation, problem.noise_var, problem.prior)

    def descend(self, costs: Costs, paths: int) -> Iterator[Level]:
        """Run the layers, from the root to the leaves."""
        centres = costs.tree.centres
        beam = Beam(torch.zeros_like(centres.real[..., :1]), centres.unsqueeze(2))
        for depth in range(centres.shape[-1]):
            level = self.layer(beam, costs, depth, paths)
            beam = level.after
            yield level

    def detect(self, problem: Problem) -> Estimate:
        costs = self.costs(problem)
        levels = list(self.descend(costs, self.width(problem.h.shape[-1])))
        place, points = levels[-1].after.metric.argmin(dim=-1, keepdim=True), []
        for level in reversed(levels):
            child = level.kept.gather(2, place)
            place = child // self.order
            points.append(child % self.order)
        symbols = costs.tree.by_user(torch.stack(points[::-1], dim=2)).squeeze(-1)
        # Computed now: deferring the soft output would keep every level's children alive.
        searched = marginals(levels, costs, self.way_back)
        if self.weighing:
            opinions = Opinions.of(problem, self.constellation, costs, searched)
            logits = self.calibration(opinions, self.calibration.snapshot())
        else:
            logits = costs.tree.by_user(searched)
            logits = logits - logits.detach().amax(dim=-1, keepdim=True)
        return Estimate(
            symbols, SoftOutput.of_logits(lambda: logits, self.constellation, problem.prior)
        )

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call, search = compiled.Call.of(problem, self.constellation), self.compiled_search(problem)
        return call.searched_by_habit(problem.statistics, search, self._habit)

    def compiled_search(self, problem: Problem) -> compiled.Search:
        dtype, layer = problem.y.dtype.to_real(), self.layer
        if self.width(problem.h.shape[-1]) * self.order > 2**24:  # children are numbered in floats
            raise checks.InputError(
                f"paths={self.paths} is too wide for {self.order} points: a layer takes at most "
                f"{2**24:,} children"
            )
        trend, network = KERNEL_WEIGHTS.get(
            self,
            dtype,
            lambda: [
                x.detach().to("cpu", dtype, copy=True).numpy()
                for x in (layer.look_ahead.trend, self.calibration.snapshot())
            ],
        )
        settings = kernel.Settings(
            self.width(problem.h.shape[-1]),
            layer.margin,
            layer.looks_ahead,
            self.way_back,
            self.weighing,
            trend[int(not self.constellation.constant_modulus)],
            network,
        )
        return partial(kernel.search, settings, loading(problem, self.constellation))
