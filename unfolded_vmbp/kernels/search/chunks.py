"""Taking a range of vectors through a search's kernels, a chunk at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.kernels.few_users import MOST_INVERTED
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search import few_ordering, ordering
from unfolded_vmbp.kernels.search.trees import LEAST_STAND_IN, Trees
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.symbols import priors
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.user_alphabets import UserAlphabets

_CHUNK_FLOATS = 2**18


class Vectors(NamedTuple):
    """All that a search is given."""

    statistics: Statistics
    prior: Floats  # [V or 0, K, bits]
    alphabets: UserAlphabets
    uniform: StandIns  # those without a prior
    rounding: float  # G is loaded with this share of its own diagonal

    def picked(self, vectors: Indices | slice) -> "Vectors":
        """Some of the vectors."""
        prior = self.prior[vectors] if len(self.prior) else self.prior
        return Vectors(self.statistics.picked(vectors), prior, *self[2:])

    def chunks(self) -> Iterator[tuple[slice, "Vectors"]]:
        """Runs of vectors whose trees and marginals fit the cache."""
        users, alphabets, count = self.statistics.users, self.alphabets, len(self.statistics.noise)
        floats = users * (2 * users + 16) + alphabets.marginals + alphabets.penalties
        size = max(1, _CHUNK_FLOATS // floats // WIDTH) * WIDTH
        for start in range(0, count, size):
            some = slice(start, min(start + size, count))
            yield some, self if size >= count else self.picked(some)

    def stand_ins(self) -> StandIns:
        """Each user's stand-in and penalties."""
        if not len(self.prior):
            return self.uniform
        job = Job(len(self.prior), threads=1)
        found = priors.describe(job, self.prior, self.alphabets, LEAST_STAND_IN)
        job.run()
        return found

    def trees(self, moments: Floats, dtype: Any) -> Trees:
        """The trees in ``dtype``. Where single precision cannot factorise, double does it."""
        statistics = self.statistics
        trees = Trees.empty(len(statistics.noise), statistics.users, dtype)
        layout = few_ordering if statistics.users <= MOST_INVERTED else ordering
        doubtful = layout.write_trees(statistics, moments, self.rounding, trees)
        if dtype == np.float32 and doubtful.any():
            again = np.flatnonzero(doubtful)
            own = moments[again] if len(moments) > 1 else moments
            trees.replace(again, self.picked(again).trees(own, np.float64))
        return trees
