"""A beam search unfolded into one layer a user, with a learned look-ahead and soft output."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.search import fitting
from unfolded_vmbp.detectors.search.base import TreeSearch, vectors_for
from unfolded_vmbp.detectors.search.beam_compiled import CompiledBeam
from unfolded_vmbp.detectors.search.beam_layer import Beam, BeamLayer, Costs, Level
from unfolded_vmbp.detectors.search.beam_readout import (
    Kind,
    Opinions,
    Weighing,
    gain_shares,
    marginals,
    of_all_users,
)
from unfolded_vmbp.detectors.search.tree import Tree, leaves, rounding_of
from unfolded_vmbp.detectors.search.widening import CROWDED, Fit, Widening
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.search.beam_state import Settings
from unfolded_vmbp.kernels.search.look_ahead import LookAheadScalars
from unfolded_vmbp.kernels.search.pairs import MOST_POINTS
from unfolded_vmbp.kernels.search.readout.weighing import HIDDEN
from unfolded_vmbp.kernels.symbols.conversion import has_axes
from unfolded_vmbp.models.weights import KERNEL_WEIGHTS

PATHS, MAX_PATHS = 16, 4096
_MOST_CHILDREN = 2**24
"""The kernel numbers a layer's children in floats."""
_CHUNK_ELEMENTS = 2**22
_FEWER_PATHS = 12
"""See ``look_ahead``. They save a sixth of the time for about 0.001 of GMI; 8 would cost 0.008."""


class _Answer(NamedTuple):
    symbols: Tensor
    logits: Tensor
    fit: Fit | None


class BeamVMBP(TreeSearch):
    """A tree search with learned parts, for any constellations, channel and size.

    It decides the users one by one on the tree of ``tree.py``, where a leaf's metric is exact. So
    what is learned only steers the pruning (``beam_layer.py``) and shapes the soft output
    (``beam_readout.py``), and no parameter's shape depends on N, K, M or the width. A vector whose
    answer does not fit is searched again, more widely (``widening.py``).

    Args:
        paths: the most paths that survive a layer of the first search; 16 if it is not given.
        margin: a child that is e^margin times less probable than the best is dropped, so an easy
            vector takes few paths.
        look_ahead: whether the undecided users help to choose the survivors. With "crowded" they do
            so only on channels that are far from orthogonal, where it pays. Unless ``paths`` is
            given, the other channels then take 12 paths.
        way_back: whether a backward pass refines each user's marginal with the later layers.
        weighing: whether the network weighs the tree's marginals with two Gaussian beliefs.
        training_paths: the width at which the look-ahead is trained and validated. A narrow beam
            loses the right path often enough to learn from.
        max_paths: the widest that it may search again. It is 4,096 if neither width is given. Given
            ``paths`` alone, the width is fixed.
        cautious: whether the soft output of a vector that still does not fit allows for a higher
            noise than was stated. By default it does if the search may widen.
        by_axis: whether a square QAM's soft output is computed for each axis apart. That takes √M
            terms in place of M, and ``logits`` are then the sum of the two axes'. Two users, one of
            at most 64 points and no more than the widest search has paths, are then summed exactly.
        shared_gain: whether pruned children share in what the way back finds below the kept ones,
            which keeps the prior out of ``extrinsic``. By default they do if the search may widen.
        hidden_units: those of the network.
    """

    training_objective = "pruning"
    revision = 1  # 0 never searched again, and ignored σ_e²
    # What a pickle of 0.2.0 lacks.
    cautious = by_axis = shared_gain = crowded_only = False
    fewer_paths: int | None = None

    def __init__(
        self,
        order: int | None = None,
        paths: int | None = None,
        margin: float = 16.0,
        look_ahead: bool | str = True,
        way_back: bool = True,
        weighing: bool = True,
        training_paths: int = 4,
        constellation: ConstellationLike | None = None,
        max_paths: int | None = None,
        cautious: bool | None = None,
        by_axis: bool = False,
        shared_gain: bool | None = None,
        hidden_units: int = HIDDEN,
    ) -> None:
        super().__init__(order, PATHS if paths is None else paths, constellation)
        if max_paths is not None or paths is None:
            widest = MAX_PATHS if max_paths is None else max_paths
            self.max_paths = checks.integer("max_paths", widest, minimum=self.paths)
        widens = self.max_paths is not None
        self.cautious = widens if cautious is None else checks.flag("cautious", cautious)
        self.shared_gain = (
            widens if shared_gain is None else checks.flag("shared_gain", shared_gain)
        )
        self.training_paths = checks.integer("training_paths", training_paths)
        if isinstance(look_ahead, str):
            self.crowded_only = bool(checks.choice("look_ahead", look_ahead, ["crowded"]))
        self.fewer_paths = _FEWER_PATHS if self.crowded_only and paths is None else None
        self.layer = BeamLayer(
            self.constellation,
            checks.number("margin", margin, 1, 1e12),
            self.crowded_only or checks.flag("look_ahead", look_ahead),
        )
        self.way_back = checks.flag("way_back", way_back)
        self.weighing = checks.flag("weighing", weighing)
        self.by_axis = checks.flag("by_axis", by_axis)
        self.calibration = Weighing(checks.integer("hidden_units", hidden_units))
        # Left out at these values, so that a beam of 0.2.0 keeps its stored arguments.
        added = {"max_paths": max_paths is None, "cautious": cautious is None}
        added |= {"shared_gain": shared_gain is None}
        added |= {"by_axis": not by_axis, "hidden_units": hidden_units == HIDDEN}
        self._unused_arguments = [name for name, unused in added.items() if unused]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "_habit"})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights bring their ``hidden_units``, so that any beam takes those of any other."""
        network = self.calibration
        units = len(state.get(prefix + "calibration.hidden_bias", network.hidden_bias))
        if units != len(network.hidden_bias):
            for own, new in zip(network.parameters(), Weighing(units).parameters(), strict=True):
                own.data, own.grad = new.data.to(own), None
            self.arguments["hidden_units"] = units
        super()._load_from_state_dict(state, prefix, *rest)

    def workspace(self, antennas: int, users: int) -> int:
        return antennas + users * users + self.width(users) * (users + self.order)

    def learned_values(self) -> dict[str, Tensor]:
        """The look-ahead's trend for this kind of constellation, from the root to the leaves."""
        trend = self.layer.look_ahead.trend[int(not self.constellation.constant_modulus)].detach()
        return dict(zip(LookAheadScalars._fields, trend.T, strict=True))

    def costs(self, problem: Problem) -> Costs:
        """The tree to search."""
        tree = Tree.of(problem, self.constellation)
        costs = Costs.of(tree, self.constellation, problem.noise_var, problem.prior)
        if not self.crowded_only:
            return costs
        return costs._replace(looking=fitting.defect(problem, tree).unsqueeze(-1) > CROWDED)

    def descend(self, costs: Costs, paths: int, held: Tensor | None = None) -> Iterator[Level]:
        """Run the layers, from the root to the leaves.

        Args:
            held: symbols ``[B, L, K]`` whose path is kept beside the others.
        """
        centres = costs.tree.centres
        beam = Beam(torch.zeros_like(centres.real[..., :1]), centres.unsqueeze(2))
        place = torch.zeros_like(beam.metric, dtype=torch.int64)
        for depth in range(centres.shape[-1]):
            level = self.layer(beam, costs, depth, paths)
            if held is not None:
                point = held.take_along_dim(costs.tree.users[..., depth, None], dim=-1)
                level, place = self.layer.holding(level, costs, depth, place * self.order + point)
            beam = level.after
            yield level

    def detect(self, problem: Problem) -> Estimate:
        return self.holding(problem, None)

    def decide(self, problem: Problem) -> Tensor:
        """The decisions of the first search alone, ``[B, L, K]``."""
        costs = self.costs(problem)._replace(fewer_paths=self._fewer_paths(problem))
        levels = list(self.descend(costs, self.width(problem.h.shape[-1])))
        return costs.tree.by_user(fitting.best_path(levels)[1].unsqueeze(-1)).squeeze(-1)

    def holding(self, problem: Problem, held: Tensor | None) -> Estimate:
        """``detect``, with the path of the symbols ``held`` kept in the beam, and no look-ahead.

        Such a beam may widen even if its width is fixed, to find the rivals of ``held``.
        """
        widening, length = self._widening(problem, held is not None), problem.y.shape[1]
        tested = widening.applies and not problem.y.is_meta
        symbols, logits, fit = self._search(problem, widening.paths, held, tested)

        def again(some: Indices, paths: int, noise_factor: Floats | None, hold: bool) -> Fit:
            nonlocal symbols, logits
            vectors, fits = torch.from_numpy(some).to(symbols.device), []
            path = symbols if hold and held is None else held
            size = max(1, _CHUNK_ELEMENTS // (paths * widening.users * self.order))
            for part in torch.arange(len(some)).split(size):
                at = (vectors[part] // length, vectors[part] % length)
                own = problem.picked(at[0], at[1].unsqueeze(1))
                if noise_factor is not None:
                    own = fitting.noisier(own, torch.from_numpy(noise_factor)[part])
                found = self._search(own, paths, None if path is None else path[at][:, None], True)
                logits = logits.index_put(at, found.logits[:, 0])
                if noise_factor is None:
                    symbols = symbols.index_put(at, found.symbols[:, 0])
                assert found.fit is not None
                fits.append(found.fit)
            return Fit(*np.concatenate(fits, axis=1))

        if fit is not None:
            widening.run(fit, again)
        soft = SoftOutput.of_logits(lambda: logits, self.constellation, problem.prior)
        return Estimate(symbols, soft)

    def _search(self, problem: Problem, paths: int, held: Tensor | None, tested: bool) -> _Answer:
        costs = self.costs(problem)
        if self._is_exact(problem):  # neither the margin, a known bit nor the width prunes
            costs = costs._replace(
                inflation=costs.inflation * 1e20, penalty=costs.penalty.clamp_max(1e18)
            )
            paths = self.order
        if held is not None:
            costs = costs._replace(looking=torch.zeros_like(held[..., :1], dtype=torch.bool))
        elif paths == self.width(problem.h.shape[-1]):
            costs = costs._replace(fewer_paths=self._fewer_paths(problem))
        levels = list(
            self.descend(costs, paths) if held is None else self.descend(costs, paths, held)
        )
        symbols = costs.tree.by_user(fitting.best_path(levels)[1].unsqueeze(-1)).squeeze(-1)
        fit = fitting.fit_of(problem, self.constellation, costs, levels, paths) if tested else None
        # Computed now: deferring the soft output would keep every level's children alive.
        return _Answer(symbols, self._logits(problem, costs, levels), fit)

    def _logits(self, problem: Problem, costs: Costs, levels: Sequence[Level]) -> Tensor:
        kinds, tree = Kind.each(self.constellation, len(levels), self.by_axis), costs.tree
        split = [user for kind in kinds if kind.by_axis for user in kind.users]
        by_axis = torch.isin(tree.users, tree.users.new_tensor(split)) if split else None
        exact = self._is_exact(problem)
        shares = gain_shares(problem, self.constellation, tree) if self.shared_gain else None
        searched = marginals(levels, costs, self.way_back, None if exact else by_axis, shares)
        if self.weighing and not exact:
            weights = self.calibration.snapshot()
            opinions = Opinions.of_kinds(problem, kinds, costs, searched)
            weighed = [self.calibration(own, weights) for own in opinions]
            parts = [
                x.unflatten(2, (len(k.users), -1)) for k, x in zip(kinds, weighed, strict=True)
            ]
        else:
            searched, penalty = tree.by_user(searched), tree.by_user(costs.penalty)
            parts = [kind.marginals(searched, penalty) for kind in kinds]
            parts = [x - x.detach().amax(dim=-1, keepdim=True) for x in parts]
        joined = (kind.joined(part) for kind, part in zip(kinds, parts, strict=True))
        return of_all_users(
            kinds, [pad(x, (0, self.order - x.shape[-1]), value=-math.inf) for x in joined]
        )

    def _is_exact(self, problem: Problem) -> bool:
        if problem.h.shape[-1] != 2 or not (self.by_axis and self.way_back):
            return False
        both, most = self.constellation.of_users(2), min(self.max_paths or self.paths, MOST_POINTS)
        return all(map(has_axes, both)) and min(own.order for own in both) <= most

    def _fewer_paths(self, problem: Problem) -> int | None:
        """The first search's width on a channel that is not crowded, if it has its own."""
        return None if self._is_exact(problem) else self.fewer_paths

    def _widening(self, problem: Problem, holds: bool) -> Widening:
        antennas, users = problem.h.shape[-2:]
        paths, room = self.width(users), leaves(self.constellation, users)
        widest = self.max_paths or (MAX_PATHS if holds else paths)
        widest = min(widest, room, _MOST_CHILDREN // self.order)
        widest = paths if self._is_exact(problem) else max(paths, widest)
        return Widening(antennas, users, paths, widest, self.cautious, rounding_of(problem), holds)

    def compiled_search(self, problem: Problem) -> compiled.Search:
        beam, vectors = (
            self.compiled_beam(problem),
            vectors_for(problem, self.constellation, self.by_axis),
        )
        return lambda job, statistics, prior, out: beam.fill(job, vectors(statistics, prior), out)

    def compiled_beam(self, problem: Problem, holds: bool = False) -> CompiledBeam:
        """The kernels' settings for the size and the precision of ``problem``."""
        dtype, layer = problem.y.dtype.to_real(), self.layer
        widening = self._widening(problem, holds)
        if widening.paths * self.order > _MOST_CHILDREN:
            raise checks.InputError(
                f"paths={self.paths} is too wide for {self.order} points: a layer takes at most "
                f"{_MOST_CHILDREN:,} children"
            )

        def weights() -> list[Floats]:
            found = (layer.look_ahead.by_level(widening.users), self.calibration.snapshot())
            return [x.detach().to("cpu", dtype, copy=True).contiguous().numpy() for x in found]

        trend, network = KERNEL_WEIGHTS.get(self, (dtype, widening.users), weights)
        least_defect = (
            math.inf if not layer.looks_ahead else CROWDED if self.crowded_only else -math.inf
        )
        settings = Settings(
            widening.paths,
            float(layer.margin),
            least_defect,
            self.way_back,
            self.shared_gain,
            trend,
        )
        network = network if self.weighing else None
        return CompiledBeam(settings, network, widening, self._is_exact(problem), self.fewer_paths)
