"""The compiled path of ``beam_vmbp``: its kernels in their order, and again where they must."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.detectors.search.widening import CROWDED, Fit, Widening
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search import beam_vmbp as kernel
from unfolded_vmbp.kernels.search import pairs
from unfolded_vmbp.kernels.search.beam_state import Found, Settings
from unfolded_vmbp.kernels.search.chunks import Vectors
from unfolded_vmbp.kernels.search.narrow import MOST_PATHS
from unfolded_vmbp.kernels.search.narrow import beam as narrow
from unfolded_vmbp.kernels.search.narrow.state import Settings as NarrowSettings
from unfolded_vmbp.kernels.search.readout import kernel as readout
from unfolded_vmbp.kernels.search.trees import DEFECT, Trees
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.symbols import marginals
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.soft import Output

_MOST_LEFT = 3
"""If more of a tile's channels are crowded, its others wait to be searched in fuller tiles."""


class _Task(NamedTuple):
    """Vectors to search, the room for their results, and the job that has yet to run on them."""

    job: Job
    vectors: Vectors
    out: Output

    @contextmanager
    def part(self, some: Indices) -> Iterator["_Task"]:
        """The task of some of the vectors. Its results then replace theirs."""
        found = self.out.like(len(some))
        yield _Task(Job(len(some), self.job.threads), self.vectors.picked(some), found)
        for whole, part in zip(self.out, found, strict=True):
            if len(part):
                whole[some] = part


class CompiledBeam(NamedTuple):
    """A beam's settings and a copy of its weights.

    Attributes:
        network: ``Weighing.snapshot``, or None to take the tree's marginals as they are.
        exact: whether all leaves are summed, as for two users.
        fewer_paths: the first search's width on channels that are not crowded, if they have one.
    """

    settings: Settings
    network: Floats | None
    widening: Widening
    exact: bool
    fewer_paths: int | None

    def fill(self, job: Job, vectors: Vectors, out: Output, held: Indices | None = None) -> None:
        """Run ``job``, and then fill in ``out``. ``held [V, K]`` is as in ``BeamVMBP.holding``."""

        def again(some: Indices, paths: int, noise_factor: Floats | None, hold: bool) -> Fit:
            path = out.symbols if hold and held is None else held
            own = out if noise_factor is None else out._replace(symbols=out.symbols[:0])
            with _Task(job, vectors, own).part(some) as task:
                if noise_factor is not None:
                    task.vectors.statistics.noise[:] *= noise_factor
                return Fit(*self._search(task, paths, None if path is None else path[some]))

        fit = Fit(*self._search(_Task(job, vectors, out), self.settings.paths, held))
        # Once for the call: each round has a fixed cost in Python, which threads cannot share.
        if job.finite and self.widening.applies:
            self.widening._replace(cautious=self.widening.cautious and out.is_soft).run(fit, again)

    def _search(self, task: _Task, paths: int, held: Indices | None) -> Floats:
        """Do the task at this width. Return the rows of ``Fit``.

        The narrow kernel takes the vectors that it can, and the general kernel the rest.
        """
        job, vectors, out = task
        if self.exact:
            fit = pairs.search(job, vectors, out)
            job.run()
            return fit
        is_first = held is None and paths == self.settings.paths
        if not (is_first and narrow.serves(vectors, self.settings.margin, out.is_soft)):
            return self._search_general(task, paths, held)
        fit, outcomes = self._search_narrow(task, _MOST_LEFT)
        if not (job.finite and outcomes.any()):
            return fit
        if len(some := np.flatnonzero(outcomes == narrow.POSTPONED)):
            with task.part(some) as postponed:
                fit[:, some], outcomes[some] = self._search_narrow(postponed, WIDTH - 1)
        if len(some := np.flatnonzero(outcomes)):
            with task.part(some) as left:
                fit[:, some] = self._search_general(left, paths, None)
        return fit

    def _search_narrow(self, task: _Task, most_left: int) -> narrow.Report:
        """Search the channels that are not crowded."""
        job, vectors, out = task
        own = self.settings
        paths = min(self.fewer_paths or own.paths, own.paths)
        settings = NarrowSettings(
            min(paths, MOST_PATHS),
            own.margin,
            own.way_back,
            own.shared_gain,
            vectors.rounding,
            math.exp(-CROWDED),
            most_left,
            is_final=paths <= MOST_PATHS and own.least_defect >= CROWDED,
        )
        network = np.empty(0, vectors.prior.dtype) if self.network is None else self.network
        found = narrow.search(job, _work(vectors, WIDTH), vectors, settings, network, out)
        job.run()
        return found

    def _search_general(self, task: _Task, paths: int, held: Indices | None) -> Floats:
        job, vectors, out = task
        fit = np.empty((len(Fit._fields), job.count), vectors.prior.dtype)

        def run(start: int, stop: int) -> bool:
            for chunk_range, chunk in vectors.picked(slice(start, stop)).chunks():
                some = slice(start + chunk_range.start, start + chunk_range.stop)
                path = None if held is None else held[some]
                fit[:, some] = self._search_chunk(chunk, paths, out.part(some), path)
            return True

        job.add(run, _work(vectors, paths))
        job.run()
        return fit

    def _search_chunk(
        self, vectors: Vectors, paths: int, out: Output, held: Indices | None
    ) -> Floats:
        settings = fewer = self.settings._replace(paths=paths)
        if held is not None:
            settings = fewer = settings._replace(least_defect=np.inf)
        elif paths == self.settings.paths:
            fewer = settings._replace(paths=min(self.fewer_paths or paths, paths))
        stand_ins, alphabets = vectors.stand_ins(), vectors.alphabets
        trees = vectors.trees(stand_ins.moments, vectors.prior.dtype)
        crowded, found = trees.fit[DEFECT] > CROWDED, Found.empty(len(trees.users), alphabets, out)
        for own, wanted in ((settings, crowded.nonzero()[0]), (fewer, (~crowded).nonzero()[0])):
            if len(wanted):
                kernel.search(trees, stand_ins, alphabets, own, wanted, found, held)
        if out.is_soft:
            self._read_out(found.marginals, trees, stand_ins, vectors, out)
        return trees.fit

    def _read_out(
        self, found: Floats, trees: Trees, stand_ins: StandIns, vectors: Vectors, out: Output
    ) -> None:
        if self.network is None:
            marginals.write(found, stand_ins.penalties, vectors.alphabets, vectors.prior, out)
        else:
            given = (trees.table, vectors.statistics, stand_ins, vectors.alphabets)
            readout.write(found, *given, self.network, vectors.prior, out)


def _work(vectors: Vectors, paths: int) -> int:
    """For ``Job.add``."""
    users = vectors.statistics.users
    return users * (12 * users * users + max(paths, WIDTH) * (4 * users + 300))
