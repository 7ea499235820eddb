"""From the kernels' arrays to an ``Estimate`` whose soft output is computed when it is read.

Nothing that is read late belongs to the caller: it is the kernels' own copy of the input.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.constellations import Belief, Constellation
from unfolded_vmbp.detectors.calibration import Calibration
from unfolded_vmbp.detectors.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.kernels import calibration, soft
from unfolded_vmbp.kernels.alphabet import Alphabet
from unfolded_vmbp.kernels.grids import Floats
from unfolded_vmbp.kernels.runtime import Job
from unfolded_vmbp.kernels.soft import Output
from unfolded_vmbp.kernels.statistics import Statistics

Fill = Callable[[Job, Output], None]
"""Queues the kernels that fill in an output."""
Search = Callable[[Job, Statistics, Alphabet, Floats, Output], None]
"""Likewise, from the statistics and the prior."""


class Call:
    """One compiled call on ``problem``.

    Attributes:
        alphabet: the constellation in the problem's precision.
        prior: ``[V, K, bits]``, or ``[0, K, bits]`` for none.
    """

    def __init__(self, problem: Problem, points: Constellation) -> None:
        self._job, self._points, self._given_prior = problem.job, points, problem.prior
        self._shape = (*problem.y.shape[:2], problem.h.shape[-1])
        dtype = np.float32 if problem.y.dtype == torch.complex64 else np.float64
        self.alphabet, shape = Alphabet.of(points, dtype), (self._shape[2], points.bits)
        if problem.prior is None:
            self.prior: Floats = np.empty((0, *shape), dtype)
        else:
            prior = np.require(problem.prior.numpy(force=True), dtype, ["C", "W"])
            self.prior = prior.reshape(-1, *shape)

    def estimate(self, decide: Fill, soften: Fill) -> Estimate | None:
        """Decide now, and keep ``soften`` for later. None if the input is not finite."""
        out = self._output("symbols")
        decide(self._job, out)
        if not self._job.run():
            return None
        return Estimate(torch.from_numpy(out.symbols.reshape(self._shape)), self.later(soften))

    def later(self, soften: Fill) -> SoftOutput:
        """The soft output that ``soften`` computes."""

        def read(wanted: str) -> Tensor:
            job, out = Job(self._job.count, torch.get_num_threads()), self._output(wanted)
            soften(job, out)
            job.run()
            return torch.from_numpy(getattr(out, wanted)).unflatten(0, self._shape[:2])

        with_prior = self._given_prior is not None
        return SoftOutput(self._points, lambda: read("logits"), lambda: read("llr"), with_prior)

    def decided(self, beliefs: Floats) -> Estimate | None:
        """The estimate of ``beliefs``, which the problem's job may have yet to compute."""

        def demap(job: Job, out: Output) -> None:
            soft.demap(job, beliefs, self.alphabet, self.prior, out)

        return self.estimate(demap, demap)

    def calibrated(
        self, beliefs: Floats, signs: Floats, network: Calibration, weights: Floats
    ) -> Estimate | None:
        """The estimate of ``beliefs`` through a Gram detector's readout, with these weights."""

        def plain(job: Job, out: Output) -> None:
            soft.demap(job, beliefs, self.alphabet, self.prior, out)

        def read_out(job: Job, out: Output) -> None:
            readout = calibration.Readout(beliefs, signs, weights, self._shape[2])
            rescaled = calibration.calibrated(job, readout, self.alphabet)
            soft.demap(job, rescaled, self.alphabet, self.prior, out)

        estimate = self.estimate(read_out if len(self.prior) else plain, read_out)
        if estimate is None or not network.output.requires_grad:
            return estimate
        snapshot = network.snapshot()

        def in_torch() -> Belief:
            eta, precision = (self._by_user(beliefs[:, :, row]) for row in range(2))
            given = self._by_user(signs)
            return network(Belief(eta, precision.real), given.real, given.imag, snapshot)

        # The readout is being fitted, and needs its gradient.
        fitted = SoftOutput.of_belief(in_torch, self._points, self._given_prior)
        return Estimate(estimate.symbols, fitted)

    def _by_user(self, lanes: Floats) -> Tensor:
        """A complex grid ``[V, groups]`` as ``[B, L, K]``."""
        parts = torch.from_numpy(lanes).transpose(1, 2).flatten(2)[..., : self._shape[2]]
        return torch.complex(parts[:, 0], parts[:, 1]).reshape(self._shape)

    def _output(self, wanted: str) -> Output:
        return Output.of(wanted, self._job.count, self._shape[2], self.alphabet)


def searched(problem: Problem, points: Constellation, search: Search) -> Estimate | None:
    """The estimate of a search. Its soft output searches again, so that no list has to be kept."""
    call, statistics = Call(problem, points), problem.statistics

    def fill(job: Job, out: Output) -> None:
        search(job, statistics, call.alphabet, call.prior, out)

    return call.estimate(fill, fill)
