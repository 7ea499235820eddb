"""From the kernels' arrays to an ``Estimate`` whose soft output is computed when it is read.

Soft output is computed from the kernels' own copy of the input, so the caller may change its
tensors in the meantime.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import cast

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.constellations import Belief, Constellation, PerUser
from unfolded_vmbp.detectors.core.calibration import Calibration
from unfolded_vmbp.detectors.core.detection import DeferredEstimate, Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.message_passing import calibration
from unfolded_vmbp.kernels.message_passing.conversion import lane_points
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet
from unfolded_vmbp.kernels.symbols.conversion import alphabet_of
from unfolded_vmbp.kernels.symbols.demap import demap as demap_beliefs
from unfolded_vmbp.kernels.symbols.soft import Output

Fill = Callable[[Job, Output], None]
"""Queues the kernels that fill in an output."""
Search = Callable[[Job, Statistics, Floats, Output], None]
"""Queues the kernels of a search, which fill in an output from the statistics and the prior."""
Demap = Callable[[Job, Floats, Alphabet, Floats, Output], None]
"""Queues a kernel that fills in an output from beliefs, in their layout, and from the prior."""


@dataclass(slots=True)
class Call:
    """One compiled call.

    Attributes:
        job: the kernels that it runs at once.
        shape: B, L and K.
        alphabet: the constellation in the input's precision; of a list, the widest.
        prior: ``[V, K, bits]``, or ``[0, K, bits]`` for none.
    """

    job: Job
    shape: tuple[int, int, int]
    points: Constellation
    alphabet: Alphabet
    prior: Floats

    @classmethod
    def of(cls, problem: Problem, points: Constellation) -> "Call":
        """The call on all of ``problem``."""
        (blocks, length, _), users = problem.y.shape, problem.h.shape[-1]
        dtype = np.float32 if problem.y.dtype == torch.complex64 else np.float64
        if problem.prior is None:
            prior: Floats = np.empty((0, users, points.bits), dtype)
        else:
            prior = np.require(problem.prior.numpy(force=True), dtype, ["C", "W"])
            prior = prior.reshape(-1, users, points.bits)
        widest = (
            max(points.each, key=attrgetter("order")) if isinstance(points, PerUser) else points
        )
        return cls(problem.job, (blocks, length, users), points, alphabet_of(widest, dtype), prior)

    def picked(self, vectors: Indices) -> "Call":
        """The call on some of the vectors, each as a block of its own."""
        prior = self.prior[vectors] if len(self.prior) else self.prior
        job = Job(len(vectors), self.job.threads)
        return replace(self, job=job, shape=(len(vectors), 1, self.shape[2]), prior=prior)

    def estimate(self, decide: Fill, soften: Fill) -> Estimate | None:
        """Decide now, and keep ``soften`` for later. None if the input is not finite."""
        out = self._output("symbols")
        decide(self.job, out)
        return self._finished(out.symbols, soften)

    def _finished(self, symbols: Indices, soften: Fill) -> Estimate | None:
        if not self.job.run():
            return None
        return Estimate(torch.from_numpy(symbols.reshape(self.shape)), self.later(soften))

    def later(self, soften: Fill) -> SoftOutput:
        """The soft output that ``soften`` computes."""
        return self._soft(partial(self._read, soften))

    def _read(self, fill: Fill, wanted: str) -> Tensor:
        return self._tensor(getattr(self._filled(fill, wanted), wanted))

    def _soft(self, read: Callable[[str], Tensor]) -> SoftOutput:
        with_prior = len(self.prior) > 0
        return SoftOutput(self.points, lambda: read("logits"), lambda: read("llr"), with_prior)

    def searched(self, statistics: Statistics, search: Search) -> Estimate | None:
        """The estimate of a search, which runs when a result is read and keeps no list.

        The search for soft output finds the decisions too, so those then cost nothing.
        """
        decisions: list[Indices] = []

        def read(wanted: str) -> Tensor:
            if wanted == "symbols" and decisions:
                return self._tensor(decisions[0])
            out = self._filled(
                lambda job, out: search(job, statistics, self.prior, out), wanted, "symbols"
            )
            decisions[:] = decisions or [out.symbols]
            return self._tensor(getattr(out, wanted))

        return self._deferred(read)

    def decided(self, beliefs: Floats) -> Estimate | None:
        """The estimate of ``beliefs``, which the problem's job may have yet to compute."""

        def fill(job: Job, out: Output) -> None:
            self.demap(job, beliefs, out)

        return self.estimate(fill, fill)

    def demapped(self, beliefs: Floats, demap: Demap = demap_beliefs) -> Estimate | None:
        """Likewise, with the decisions too computed when they are read, by this ``demap``."""

        def fill(job: Job, out: Output) -> None:
            self.demap(job, beliefs, out, demap)

        return self._deferred(partial(self._read, fill))

    def _deferred(self, read: Callable[[str], Tensor]) -> Estimate | None:
        if not self.job.run():
            return None
        return DeferredEstimate(cast(Tensor, lambda: read("symbols")), self._soft(read))

    def demap(self, job: Job, beliefs: Floats, out: Output, demap: Demap = demap_beliefs) -> None:
        """Have ``job`` fill in ``out`` from ``beliefs``, once for each distinct constellation."""
        if not isinstance(self.points, PerUser):
            return demap(job, beliefs, self.alphabet, self.prior, out)
        out.logits.fill(-np.inf)
        out.llr.fill(0)
        for points, users in self.points.kinds(self.shape[2]).items():
            alphabet = alphabet_of(points, self.prior.dtype)
            wanted = [name for name, values in out._asdict().items() if len(values)]
            own = Output.of(wanted, job.count, self.shape[2], alphabet)
            demap(job, beliefs, alphabet, self.prior[..., : points.bits].copy(), own)
            job.add(_copy_users, 1, own, users, out)

    def calibrated(
        self,
        beliefs: Floats,
        diagnostics: Floats,
        network: Calibration,
        weights: Floats,
        symbols: Indices | None = None,
    ) -> Estimate | None:
        """The estimate of a detector's last beliefs through its readout, with these weights.

        Args:
            symbols: the decisions, if the detector's kernel makes them. With a prior it cannot.
        """

        def read_out(job: Job, out: Output) -> None:
            readout = calibration.Readout(beliefs, diagnostics, weights, self.shape[2])
            points = lane_points(self.points, self.shape[2], weights.dtype)
            self.demap(job, calibration.calibrated(job, readout, points), out)

        def plain(job: Job, out: Output) -> None:
            self.demap(job, beliefs, out)

        if symbols is not None and not len(self.prior):
            estimate = self._finished(symbols, read_out)
        else:
            estimate = self.estimate(read_out if len(self.prior) else plain, read_out)
        if estimate is None or not network.output.requires_grad:
            return estimate
        snapshot = network.snapshot()

        def in_torch() -> Belief:
            eta, precision = (self._by_user(beliefs[:, :, row]) for row in range(2))
            given = self._by_user(diagnostics)
            return network(Belief(eta, precision.real), given.real, given.imag, snapshot)

        # The readout is being fitted, and needs its gradient.
        prior = (
            torch.from_numpy(self.prior).unflatten(0, self.shape[:2]) if len(self.prior) else None
        )
        fitted = SoftOutput.of_belief(in_torch, self.points, prior)
        return Estimate(estimate.symbols, fitted)

    def _by_user(self, lanes: Floats) -> Tensor:
        """A complex grid ``[V, groups]`` as ``[B, L, K]``."""
        parts = torch.from_numpy(lanes).transpose(1, 2).flatten(2)[..., : self.shape[2]]
        return torch.complex(parts[:, 0], parts[:, 1]).reshape(self.shape)

    def _output(self, *wanted: str) -> Output:
        return Output.of(wanted, self.job.count, self.shape[2], self.alphabet)

    def _filled(self, fill: Fill, *wanted: str) -> Output:
        job, out = Job(self.job.count, torch.get_num_threads()), self._output(*wanted)
        fill(job, out)
        job.run()
        return out

    def _tensor(self, values: Floats | Indices) -> Tensor:
        return torch.from_numpy(values.reshape(*self.shape, *values.shape[2:]))


def _copy_users(start: int, stop: int, found: Output, users: list[int], out: Output) -> bool:
    """Copy these users' results, which may have fewer points and bits than ``out``."""
    if len(out.symbols):
        out.symbols[start:stop, users] = found.symbols[start:stop, users]
    for whole, own in zip(out[1:], found[1:], strict=True):
        whole[start:stop, users, : own.shape[2]] = own[start:stop, users]
    return True
