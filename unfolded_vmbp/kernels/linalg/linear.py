"""The compiled twin of ``lmmse``, in ``detectors/baselines/linear.py``."""

from unfolded_vmbp.kernels.linalg.factorisation import (
    Factors,
    factorise,
    factors_for,
    is_ill_conditioned,
)
from unfolded_vmbp.kernels.linalg.inversion import cavity
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch
from unfolded_vmbp.kernels.simd.groups import groups_of, groups_or_none
from unfolded_vmbp.kernels.simd.lanes import pair
from unfolded_vmbp.kernels.symbols.soft import ETA, PRECISIONS, new_beliefs, rows_of


@helper
def _detect_all(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
    factors: Factors,
    exact: Factors,
    cavities: Grid,
) -> None:
    (size, groups), rows = factors.offsets.shape, rows_of(beliefs)
    for first in range(start, stop, size):
        count = min(size, stop - first)
        first_new, new = factorise(factors, statistics, first, count, moments, rounding)
        for slot in range(first_new, first_new + new):
            for g in range(groups):
                cavities[slot, g] = pair(
                    *cavity(factors.systems, slot, g, factors.variance[slot, g])
                )
        for v in range(count):
            if is_ill_conditioned(factors, factors.slot[v]):
                factorise(exact, statistics, first + v, 1, moments, rounding)
                for g in range(groups):
                    factors.offsets[v, g] = exact.offsets[0, g]
                    cavities[factors.slot[v], g] = pair(
                        *cavity(exact.systems, 0, g, exact.variance[0, g])
                    )
            for g in range(groups):
                precision, scale = (
                    cavities[factors.slot[v], g].real,
                    cavities[factors.slot[v], g].imag,
                )
                shift = precision * factors.mean[factors.slot[v], g] + scale * factors.offsets[v, g]
                rows[first + v, g, ETA] = 2.0 * shift
                rows[first + v, g, PRECISIONS] = pair(precision, precision)


@kernel
def _detect(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
    group_count: int | None,
) -> bool:
    like, size = statistics.energy, min(stop - start, 4 if group_count is None else 1)
    factors = factors_for(size, statistics, like, group_count)
    exact = factors_for(1, statistics, statistics.noise, group_count)
    cavities = complex_scratch(
        (len(factors.ill_conditioned), groups_of(statistics.users)), like, group_count
    )
    _detect_all(start, stop, statistics, moments, rounding, beliefs, factors, exact, cavities)
    return True


def detect(job: Job, statistics: Statistics, moments: Floats, rounding: float) -> Floats:
    """The beliefs, once ``job`` has run. The arguments are those of ``factorise``."""
    users = statistics.users
    beliefs = new_beliefs(job.count, users, moments.dtype)
    group_count = groups_or_none(users, moments)
    job.add(_detect, 8 * users**3, statistics, moments, rounding, beliefs, group_count)
    return beliefs
