"""From the kernels' arrays to an ``Estimate`` whose soft output is computed when it is read.

Soft output is computed from the kernels' own copy of the input, so the caller may change its
tensors in the meantime.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.constellations import Belief, Constellation
from unfolded_vmbp.detectors.core.calibration import Calibration
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.message_passing import calibration
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.symbols import soft
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet
from unfolded_vmbp.kernels.symbols.conversion import alphabet_of
from unfolded_vmbp.kernels.symbols.soft import Output

Fill = Callable[[Job, Output], None]
"""Queues the kernels that fill in an output."""
Search = Callable[[Job, Statistics, Alphabet, Floats, Output], None]
"""Queues the kernels of a search, which fill in an output from the statistics and the prior."""


class Habit:
    """Whether a detector's last two calls have had their LLRs read, as in a coded link."""

    def __init__(self) -> None:
        self._read = [False, False]

    def next_call(self) -> bool:
        """Note a new call, and say whether its LLRs are likely to be read too."""
        before, last = self._read
        self._read = [last, False]
        return before and last

    def note_read(self) -> None:
        """Note that LLRs were read."""
        self._read[1] = True


@dataclass(slots=True)
class Call:
    """One compiled call.

    Attributes:
        job: the kernels that it runs at once.
        shape: B, L and K.
        alphabet: the constellation in the input's precision.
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
        return cls(problem.job, (blocks, length, users), points, alphabet_of(points, dtype), prior)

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

        def read(wanted: str) -> Tensor:
            job, out = Job(self.job.count, torch.get_num_threads()), self._output(wanted)
            soften(job, out)
            job.run()
            return torch.from_numpy(getattr(out, wanted)).unflatten(0, self.shape[:2])

        with_prior = len(self.prior) > 0
        return SoftOutput(self.points, lambda: read("logits"), lambda: read("llr"), with_prior)

    def searched(self, statistics: Statistics, search: Search) -> Estimate | None:
        """The estimate of a search. Its soft output searches again, so that no list is kept."""

        def fill(job: Job, out: Output) -> None:
            search(job, statistics, self.alphabet, self.prior, out)

        return self.estimate(fill, fill)

    def searched_by_habit(
        self, statistics: Statistics, search: Search, habit: Habit
    ) -> Estimate | None:
        """Like ``searched``, but LLRs that are likely to be read come from the first search."""
        ready = [self._output("llr").llr] if habit.next_call() else []

        def with_llrs(
            job: Job, given: Statistics, alphabet: Alphabet, prior: Floats, out: Output
        ) -> None:
            both = out._replace(llr=ready[0]) if ready and len(out.symbols) else out
            search(job, given, alphabet, prior, both)

        if (found := self.searched(statistics, with_llrs)) is None:
            return None
        later = found.logits
        assert isinstance(later, SoftOutput)

        def extrinsic() -> Tensor:
            habit.note_read()
            if ready:  # handed out once, since its reader may change it
                return torch.from_numpy(ready.pop()).unflatten(0, self.shape[:2])
            return later.extrinsic()

        return replace(found, logits=replace(later, extrinsic=extrinsic))

    def decided(self, beliefs: Floats) -> Estimate | None:
        """The estimate of ``beliefs``, which the problem's job may have yet to compute."""

        def demap(job: Job, out: Output) -> None:
            soft.demap(job, beliefs, self.alphabet, self.prior, out)

        return self.estimate(demap, demap)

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
            rescaled = calibration.calibrated(job, readout, self.alphabet)
            soft.demap(job, rescaled, self.alphabet, self.prior, out)

        def plain(job: Job, out: Output) -> None:
            soft.demap(job, beliefs, self.alphabet, self.prior, out)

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

    def _output(self, wanted: str) -> Output:
        return Output.of(wanted, self.job.count, self.shape[2], self.alphabet)
