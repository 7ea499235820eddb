"""A fast detector for every vector, and a tree search for those whose residual is too large."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import algebra, checks
from unfolded_vmbp.constellations import ConstellationLike, chosen
from unfolded_vmbp.detectors.baselines.kbest import KBest
from unfolded_vmbp.detectors.core import compiled, csi_error
from unfolded_vmbp.detectors.core.base import Detector, reads_csi_error
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.message_passing.gram_vmbp import GramVMBP
from unfolded_vmbp.detectors.search.base import TreeSearch
from unfolded_vmbp.kernels.linalg import residual as kernel
from unfolded_vmbp.models.kernel_eligibility import has_own_call
from unfolded_vmbp.models.precision import widened

LOADING = 0.1
"""The residual test adds this share of σ² to diag G, so that it holds for singular channels."""
_PATHS = 64
_STUCK = 0.999
"""A residual above this quantile earns a retry."""
_HINT = 0.2
"""The share of its own LLRs that a retry adds to the prior. From 0.1 to 0.25 did about as well."""
_CLEAR_GAIN = 1e-3
"""A retry must gain this much log-probability, so that a tie keeps the first soft output."""


class Cascade(Detector):
    """``gram_vmbp``, a residual test, and a search for the vectors that fail it.

    After a right decision, the part of y - Hx̂ in H's column space has the energy σ²·Gamma(r, 1),
    with r the rank of H. Vectors above a quantile of that distribution go to the search, and are
    marked in the result's ``forwarded``. Each of those gets the most probable of its answers.
    An error in the channel counts as noise, except for a first stage that allows for it itself.

    Args:
        iterations: the layers of an untrained first stage.
        paths: the width of ``kbest``, or of a search that ``uv.load`` is given by name.
        quantile: the share of right decisions that pass; lower is slower and more accurate.
        first: a trained first stage, in place of the untrained one.
        search: a second stage in place of ``kbest``, such as a trained ``beam_vmbp``.
        retry: whether the first stage runs again on vectors with a very large residual, with a
            share of its own LLRs as the prior. None turns it on for a ``gram_vmbp`` with more users
            than antennas, where a search seldom mends such a vector.
    """

    retry: bool | None = None
    training_objective = None
    uses_csi_error = True
    # 0 kept the search's answer even if it was the less probable, 1 had no retry, 2 ignored σ_e².
    revision = csi_error_revision = 3

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        paths: int = _PATHS,
        quantile: float = 0.8,
        first: Detector | None = None,
        constellation: ConstellationLike | None = None,
        search: Detector | None = None,
        retry: bool | None = None,
    ) -> None:
        given = [stage for stage in (first, search) if isinstance(stage, Detector)]
        if order is None and constellation is None and given:
            constellation = given[0].sent_constellation
        points = chosen(order, constellation)
        super().__init__(constellation=points)
        for name, stage in (("first", first), ("search", search)):
            if stage is not None and getattr(stage, "sent_constellation", None) != points:
                raise checks.InputError(
                    f"{name} must be a detector of order {points.order} ({points.title}), from "
                    f"uv.detector or uv.load; got {stage!r}. A shipped cascade, such as "
                    "general/cascade, also takes its search by name"
                )
        self.quantile = checks.number("quantile", quantile, 0, 1)
        self.retry = None if retry is None else checks.flag("retry", retry)
        if search is not None and paths not in (_PATHS, getattr(search, "paths", None)):
            raise checks.InputError(f"paths={paths} is for kbest. Build the given search with it")
        # These describe the stages that a cascade would build itself.
        stages = {"iterations": first, "paths": search}
        self._unused_arguments = [key for key, stage in stages.items() if stage is not None]
        self.first = GramVMBP(None, iterations, constellation=points) if first is None else first
        self.search = KBest(None, paths, points) if search is None else search

    def _upgrade_first_release(self) -> None:
        super()._upgrade_first_release()
        if "iterations" not in self.arguments:  # its first stage was given
            self.arguments |= {"paths": self.search.paths, "first": self.first}

    def workspace(self, antennas: int, users: int) -> int:
        return self.first.workspace(antennas, users)

    def detect(self, problem: Problem) -> Estimate:
        quick, problem = self._first_opinion(problem)
        quick = self._checked("first", quick, problem)
        with torch.no_grad():
            misfit = self._misfit(*self._residual_energy(problem, quick.symbols))
        forwarded = misfit > self.quantile
        if forwarded.is_meta or not forwarded.any():
            return replace(quick, forwarded=forwarded, certified=None)
        found = self._second_opinion(problem, quick, forwarded, self._searched)
        kept = self._merged(problem, quick, forwarded, *found)
        return self._retried(problem, kept, misfit)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        if not isinstance(self.search, TreeSearch):
            return None
        quick, problem = self._first_opinion(problem)
        # NumPy checks without waking torch's threads, which would then spin beside the kernels.
        quick = self._checked("first", quick, problem, Tensor.numpy)
        call, statistics = compiled.Call.of(problem, self.constellation), problem.statistics
        rounding = algebra.rounding_load(problem.y.dtype, statistics.users)
        symbols = quick.symbols.flatten(0, 1).contiguous().numpy()
        measured = kernel.measure(call.job, statistics, call.alphabet, symbols, LOADING, rounding)
        if not call.job.run():
            return None
        misfit = self._misfit(*torch.from_numpy(measured)).reshape(call.shape[:2])
        forwarded = misfit > self.quantile
        vectors = np.flatnonzero(forwarded.numpy())
        if not len(vectors):
            return replace(quick, forwarded=forwarded, certified=None)
        # The vectors keep their channels' G, and a block's share one factorisation.
        call, statistics = call.picked(vectors), statistics.picked(vectors)
        searched = call.searched(statistics, self.search.compiled_search(problem))
        assert searched is not None
        found = searched.symbols[:, 0].numpy()
        gain = kernel.gain(call.job, statistics, call.alphabet, symbols[vectors], found)
        call.job.run()
        all_of_them = torch.ones(len(vectors), 1, dtype=torch.bool)
        kept = self._merged(
            problem, quick, forwarded, searched, all_of_them, torch.from_numpy(gain)
        )
        return self._retried(problem, kept, misfit)

    def _first_opinion(self, problem: Problem) -> tuple[Estimate, Problem]:
        """The first stage's estimate, and the problem for all that follows: with σ_e² as noise."""
        noisy = csi_error.as_noise(problem, self.constellation)
        return self.first.solve(problem if reads_csi_error(self.first) else noisy), noisy

    def _checked(
        self,
        name: str,
        estimate: Estimate,
        problem: Problem,
        view: Callable[[Tensor], Any] = Tensor.detach,
    ) -> Estimate:
        """A stage's decisions are used as indices, by kernels too."""
        if has_own_call(getattr(self, name)):
            warnings.warn(
                f"A cascade runs its {name} stage's detect, and not its forward or the hooks on it",
                stacklevel=1,
            )
        symbols, shape = estimate.symbols, (*problem.y.shape[:2], problem.h.shape[-1])
        if symbols.dtype.is_floating_point or symbols.dtype.is_complex or symbols.shape != shape:
            raise checks.InputError(
                f"The cascade's {name} stage must give integer symbols of shape {list(shape)}, got "
                f"{symbols.dtype} of shape {list(symbols.shape)}"
            )
        if not symbols.is_meta:
            values = view(symbols)
            if values.min() < 0 or values.max() >= self.order:
                raise checks.InputError(
                    f"The cascade's {name} stage must give symbols from 0 to {self.order - 1}, got "
                    f"{values.min()} to {values.max()}"
                )
        return replace(estimate, symbols=symbols.long())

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

    def _misfit(self, energy: Tensor, rank: Tensor) -> Tensor:
        """The residual energy's quantile: the share of right decisions that leave less."""
        return torch.special.gammainc(rank.clamp_min(1e-3), energy.clamp_min(0))

    def _searched(self, problem: Problem) -> Estimate:
        return self._checked("search", self.search.solve(problem), problem)

    def _hinted(self, problem: Problem) -> Estimate:
        """The first stage's answer with a share of its earlier LLRs added to the prior."""
        points, prior = self.constellation, problem.prior
        hint = _HINT * self.first.solve(problem).soft_output(points, prior).extrinsic()
        led = replace(problem, prior=hint if prior is None else prior + hint)
        found = self._checked("first", self.first.solve(led), led)
        return Estimate(found.symbols, SoftOutput.of_logits(found.logits, points, prior))

    def _retried(self, problem: Problem, kept: Estimate, misfit: Tensor) -> Estimate:
        antennas, users = problem.h.shape[-2:]
        usual = users > antennas and isinstance(self.first, GramVMBP)
        if not (usual if self.retry is None else self.retry):
            return kept
        stuck = misfit > max(self.quantile, _STUCK)
        if not stuck.any():
            return kept
        found, real, gain = self._second_opinion(problem, kept, stuck, self._hinted)
        merged = self._merged(problem, kept, stuck, found, real, gain - _CLEAR_GAIN)
        return replace(merged, forwarded=kept.forwarded)

    def _second_opinion(
        self,
        problem: Problem,
        quick: Estimate,
        forwarded: Tensor,
        stage: Callable[[Problem], Estimate],
    ) -> tuple[Estimate, Tensor, Tensor]:
        """Run ``stage`` on the forwarded vectors in their blocks, filled up to one length.

        Returns:
            Its estimate, which of its vectors were forwarded, and by how much their
            log-likelihood rose.
        """
        blocks = forwarded.any(dim=1).nonzero()[:, 0]
        real, vectors = forwarded[blocks].int().sort(dim=1, descending=True, stable=True)
        length = int(real.sum(dim=1).max())
        real, vectors = real[:, :length].bool(), vectors[:, :length]
        part = problem.picked(blocks, vectors)
        searched = stage(part)
        with torch.no_grad():
            part = part.normalised()[0]
            points = self.constellation.points_like(part.y)
            before = points[quick.symbols[blocks.unsqueeze(1), vectors]]
            change = points[searched.symbols] - before
            slope = 2 * part.matched_residual(before) - change @ part.gram.mT
            gain = (change.conj() * slope).real.sum(dim=-1) / part.noise_var[..., 0]
        return searched, real, gain[real]

    def _merged(
        self,
        problem: Problem,
        quick: Estimate,
        forwarded: Tensor,
        searched: Estimate,
        real: Tensor,
        gain: Tensor,
    ) -> Estimate:
        """``quick``, with the ``searched`` answers wherever they are at least as probable."""
        points, prior = self.constellation, problem.prior
        if prior is not None:
            labels = points.labels.to(prior.device)
            flips = labels[searched.symbols[real]] - labels[quick.symbols[forwarded]]
            gain = gain + (flips * widened(prior[forwarded].detach()).clamp(-1e30, 1e30)).sum(
                (1, 2)
            )
        better = gain >= 0
        taken = tuple(index[better] for index in real.nonzero(as_tuple=True))
        places = tuple(index[better] for index in forwarded.nonzero(as_tuple=True))
        fast, slow = (each.soft_output(points, prior) for each in (quick, searched))
        soft = SoftOutput(
            points,
            lambda: fast.logits().index_put(places, slow.logits()[taken]),
            lambda: fast.extrinsic().index_put(places, slow.extrinsic()[taken]),
            fast.with_prior,
        )
        return Estimate(
            quick.symbols.index_put(places, searched.symbols[taken]), soft, forwarded=forwarded
        )
