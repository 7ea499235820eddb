"""The compiled path of ``beam_vmbp``: its kernels in their order, and again where they must."""

from typing import NamedTuple

import numpy as np

from unfolded_vmbp.detectors.search.widening import CROWDED, Fit, Widening
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search import beam_vmbp as kernel
from unfolded_vmbp.kernels.search import pairs, weighing
from unfolded_vmbp.kernels.search.beam_state import Found, Settings
from unfolded_vmbp.kernels.search.chunks import Vectors
from unfolded_vmbp.kernels.search.narrow import MOST_PATHS
from unfolded_vmbp.kernels.search.narrow import beam as narrow
from unfolded_vmbp.kernels.search.trees import DEFECT, TOTALS, Trees
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.symbols import marginals
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import UserAlphabets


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
            picked, found = vectors.picked(some), out.like(len(some))
            if noise_factor is not None:
                picked.statistics.noise[:] *= noise_factor
                found = found._replace(symbols=found.symbols[:0])
            own, path = Job(len(some), job.threads), out.symbols if hold and held is None else held
            fit = self._queue(own, picked, paths, found, None if path is None else path[some])
            own.run()
            for whole, part in zip(out, found, strict=True):
                if len(part):
                    whole[some] = part
            return fit

        fit = self._queue(job, vectors, self.settings.paths, out, held)
        # Once for the call: each round has a fixed cost in Python, which threads cannot share.
        if job.run() and self.widening.applies:
            self.widening._replace(cautious=self.widening.cautious and out.is_soft).run(fit, again)

    def _queue(
        self, job: Job, vectors: Vectors, paths: int, out: Output, held: Indices | None
    ) -> Fit:
        """Have ``job`` search at this width, and fill in ``out`` and the result."""
        fit = np.empty((len(Fit._fields), job.count), vectors.prior.dtype)

        def run(start: int, stop: int) -> bool:
            some = slice(start, stop)
            path = None if held is None else held[some]
            self._search(vectors.picked(some), paths, out.part(some), path, fit[:, some])
            return True

        users = vectors.statistics.users
        work = users * (12 * users * users + max(paths, WIDTH) * (4 * users + 300))
        job.add(run, work // (4 if self.exact else 1))
        return Fit(*fit)

    def _search(
        self, vectors: Vectors, paths: int, out: Output, held: Indices | None, fit: Floats
    ) -> None:
        """``fit`` has a row for each field of ``Fit``."""
        if self.exact:
            return _sum_exactly(vectors, out, fit)
        settings, alphabets = self.settings._replace(paths=paths), vectors.alphabets
        if held is not None:
            settings = settings._replace(least_defect=np.inf)
        fewer = settings
        if held is None and paths == self.settings.paths:
            fewer = settings._replace(paths=min(self.fewer_paths or paths, paths))
        is_narrow = held is None and narrow.serves(
            alphabets, vectors.prior, fewer.margin, out.is_soft
        )
        for some, chunk in vectors.chunks():
            stand_ins, own = chunk.stand_ins(), out.part(some)
            trees = chunk.trees(stand_ins.moments, fit.dtype)
            fit[-TOTALS:, some] = trees.totals
            found = Found.empty(fit[:-TOTALS, some], alphabets, own)
            path = None if held is None else held[some]
            _find(trees, stand_ins, alphabets, settings, fewer, is_narrow, found, path)
            if out.is_soft:
                self._read_out(found.marginals, trees, stand_ins, chunk, own)

    def _read_out(
        self, found: Floats, trees: Trees, stand_ins: StandIns, vectors: Vectors, out: Output
    ) -> None:
        if self.network is None:
            marginals.write(found, stand_ins.penalties, vectors.alphabets, vectors.prior, out)
        else:
            given = (trees.table, vectors.statistics, stand_ins, vectors.alphabets)
            weighing.write(found, *given, self.network, vectors.prior, out)


def _sum_exactly(vectors: Vectors, out: Output, fit: Floats) -> None:
    for some, chunk in vectors.chunks():
        own = Fit(*fit[:, some])
        (own.misfit[:], own.surprise[:]), fit[-TOTALS:, some] = pairs.search(chunk, out.part(some))
        own.lost[:] = -np.inf


def _find(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    fewer: Settings,
    is_narrow: bool,
    out: Found,
    held: Indices | None,
) -> None:
    """Search the crowded channels, and the others with ``fewer`` paths.

    Those take the narrow kernel if it serves. A vector that fills its beam is searched again by the
    general kernel if it may be wider or look ahead.
    """
    given, crowded = (trees, stand_ins, alphabets), trees.totals[DEFECT] > CROWDED
    (others,) = (~crowded).nonzero()
    if is_narrow and len(others):
        narrow.search(*given, fewer, others, out)
        may_differ = fewer.paths > MOST_PATHS or settings.least_defect < CROWDED
        others = others[out.lost[others] > 0] if may_differ else others[:0]
    for own, vectors in ((settings, crowded.nonzero()[0]), (fewer, others)):
        if len(vectors):
            kernel.search(*given, own, vectors, out, held)
