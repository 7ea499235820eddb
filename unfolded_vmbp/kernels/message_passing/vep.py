"""The compiled twin of ``vep``, in ``detectors/baselines/vep.py``.

A site is expectation propagation's Gaussian for one prior. Sites and inverses are in double
precision.
"""

from typing import NamedTuple

from unfolded_vmbp.kernels.linalg.inversion import (
    Systems,
    cavity,
    diagonal,
    identity_for,
    invert,
    product,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics, matched_of, unpack
from unfolded_vmbp.kernels.message_passing.lane_points import (
    ROW,
    LanePoints,
    entries_of,
    numbers_of,
    posterior,
    read_prior,
)
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, grid, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import if_less, maximum, pair
from unfolded_vmbp.kernels.symbols.alphabet import SQUARE
from unfolded_vmbp.kernels.symbols.soft import ETA, PRECISIONS, new_beliefs, rows_of

UPDATES = ("skip", "belief", "moments")
_SKIP, _BELIEF, _MOMENTS = range(3)
# Rows of ``Sites.values``, which are complex or real as the sites are, and of ``Sites.widths``.
_MATCHED, _SHIFT, _SITE_MEAN, _RESIDUAL, _CAVITY_SHIFT, _MEAN = range(6)
_PRECISION, _ROUNDING, _CAVITY_PRECISION, _VARIANCE = range(4)
_LEAST_VARIANCE, _LEAST_PRECISION = range(2)  # of ``Settings.limits``


class Settings(NamedTuple):
    """The detector's arguments and constants."""

    iterations: int
    damping: float
    update: int
    rounding: float
    limits: Floats  # a posterior's least variance and a proper site's precision, [site groups, 2]


class Sites(NamedTuple):
    """One vector's sites: a complex one a user, or all the real parts and then the imaginary."""

    systems: Systems
    values: Grid  # means and shifts, [6, groups of sites]
    widths: Grid  # precisions and variances, [4, groups of sites]


class Symbols(NamedTuple):
    """One vector's beliefs and posteriors, by user and not by site."""

    gram: Grid  # [K, groups]
    belief: Grid  # [2, groups], as a row of ``beliefs``
    moments: Grid  # the posterior's mean, and its factors' variances, [2, groups]
    priors: Grid  # [groups, F, m]


@helper
def _project(symbols: Symbols, points: LanePoints, with_prior: bool, buffer: Grid) -> None:
    for g in range(symbols.belief.shape[1]):
        eta, precisions = symbols.belief[ETA, g], symbols.belief[PRECISIONS, g]
        precisions *= numbers_of(points)[g, ROW.off_circle]
        symbols.moments[0, g], symbols.moments[1, g] = posterior(
            entries_of(points)[g], eta, precisions, symbols.priors[g], with_prior, buffer
        )


@helper
def _to_sites(
    symbols: Symbols,
    sites: Sites,
    complex_sites: bool | None,
    real_sites: bool | None,
    limits: Grid,
) -> None:
    """Hand the posterior's moments to the sites."""
    users, moments = symbols.gram.shape[0], symbols.moments
    if complex_sites is not None:
        for g in range(moments.shape[1]):
            sites.values[_MEAN, g] = moments[0, g]
            sites.widths[_VARIANCE, g] = moments[1, g].real + moments[1, g].imag
    if real_sites is not None:
        for k in range(users):
            mean, variances = moments.scalar[0, k], 2 * moments.scalar[1, k]
            sites.values.scalar[_MEAN, k], sites.values.scalar[_MEAN, users + k] = (
                mean.real,
                mean.imag,
            )
            sites.widths.scalar[_VARIANCE, k] = variances.real
            sites.widths.scalar[_VARIANCE, users + k] = variances.imag
    for g in range(sites.widths.shape[1]):
        sites.widths[_VARIANCE, g] = maximum(sites.widths[_VARIANCE, g], limits[g, _LEAST_VARIANCE])


@helper
def _to_symbols(
    sites: Sites, symbols: Symbols, complex_sites: bool | None, real_sites: bool | None
) -> None:
    """Hand the sites' cavities to the symbols."""
    users, shift, precision = (
        symbols.gram.shape[0],
        sites.values[_CAVITY_SHIFT],
        sites.widths[_CAVITY_PRECISION],
    )
    if complex_sites is not None:
        for g in range(symbols.belief.shape[1]):
            symbols.belief[ETA, g] = 2.0 * shift[g]
            symbols.belief[PRECISIONS, g] = pair(precision[g], precision[g])
    if real_sites is not None:
        for k in range(users):
            symbols.belief.scalar[ETA, k] = 2 * complex(shift.scalar[k], shift.scalar[users + k])
            symbols.belief.scalar[PRECISIONS, k] = complex(
                precision.scalar[k], precision.scalar[users + k]
            )


@helper
def _set_up(
    symbols: Symbols,
    sites: Sites,
    complex_sites: bool | None,
    real_sites: bool | None,
    new_channel: bool,
) -> None:
    """Write the sites' G, and their z from the first row of ``symbols.moments``."""
    users, gram, matched = symbols.gram.shape[0], sites.systems.gram[0], symbols.moments[0]
    if complex_sites is not None:
        for g in range(gram.shape[1]):
            sites.values[_MATCHED, g] = matched[g]
            for j in range(users if new_channel else 0):
                gram[j, g] = symbols.gram[j, g]
    if real_sites is not None:
        for k in range(users):
            sites.values.scalar[_MATCHED, k] = matched.scalar[k].real
            sites.values.scalar[_MATCHED, users + k] = matched.scalar[k].imag
            for j in range(users if new_channel else 0):
                entry = symbols.gram.scalar[j, k]
                gram.scalar[j, k] = gram.scalar[users + j, users + k] = entry.real
                gram.scalar[j, users + k], gram.scalar[users + j, k] = entry.imag, -entry.imag


@helper
def _cavities(sites: Sites, noise: float) -> None:
    systems, values, widths = sites
    for g in range(widths.shape[1]):
        systems.load[0, g] = noise * widths[_PRECISION, g] + widths[_ROUNDING, g]
        values[_SITE_MEAN, g] = values[_SHIFT, g] * (1.0 / widths[_PRECISION, g])
    invert(systems, 0, 1)
    for g in range(widths.shape[1]):
        values[_RESIDUAL, g] = values[_MATCHED, g] - product(systems.gram[0], values[_SITE_MEAN], g)
    for g in range(widths.shape[1]):
        precision, scale = cavity(systems, 0, g, 1.0 / widths[_PRECISION, g])
        offset = product(systems.inverse[0], values[_RESIDUAL], g)
        widths[_CAVITY_PRECISION, g] = precision
        values[_CAVITY_SHIFT, g] = precision * values[_SITE_MEAN, g] + scale * offset


@helper
def _update(sites: Sites, settings: Settings, limits: Grid) -> None:
    """Move the sites toward the posterior's moments: the twin of ``VEP._updated``."""
    _, values, widths = sites
    for g in range(widths.shape[1]):
        whole, old_precision = 1.0 / widths[_VARIANCE, g], widths[_PRECISION, g]
        proper = if_less(
            limits[g, _LEAST_PRECISION], whole - widths[_CAVITY_PRECISION, g], 1.0, 0.0
        )
        precision = whole - proper * widths[_CAVITY_PRECISION, g]
        shift = values[_MEAN, g] * whole - proper * values[_CAVITY_SHIFT, g]
        if settings.update == _MOMENTS:
            mean, variance = values[_SITE_MEAN, g], 1.0 / old_precision
            mean += settings.damping * (shift * (1.0 / precision) - mean)
            precision = 1.0 / (variance + settings.damping * (1.0 / precision - variance))
            values[_SHIFT, g], widths[_PRECISION, g] = mean * precision, precision
        else:
            weight = settings.damping * maximum(proper, 1.0 if settings.update == _BELIEF else 0.0)
            values[_SHIFT, g] += weight * (shift - values[_SHIFT, g])
            widths[_PRECISION, g] += weight * (precision - old_precision)


@routine
def _detect_all(
    start: int,
    stop: int,
    statistics: Statistics,
    points: LanePoints,
    prior: Floats,
    settings: Settings,
    beliefs: Floats,
    complex_sites: bool | None,
    real_sites: bool | None,
    sites: Sites,
    symbols: Symbols,
    buffer: Grid,
    square: Grid,
) -> None:
    groups, with_prior = symbols.belief.shape[1], len(prior) > 0
    limits = grid(settings.limits, settings.limits.shape[:2])
    for vector in range(start, stop):
        new_channel = vector == start or statistics.block[vector] != statistics.block[vector - 1]
        if new_channel:
            unpack(statistics, statistics.block[vector], square, symbols.gram)
        for g in range(groups):
            symbols.moments[0, g] = matched_of(statistics, vector, g)
            symbols.belief[ETA, g] = symbols.belief[PRECISIONS, g] = 0.0
            if with_prior:
                read_prior(prior, points.places, vector, g, buffer, symbols.priors[g])
        _set_up(symbols, sites, complex_sites, real_sites, new_channel)
        for t in range(settings.iterations + 1):
            _project(symbols, points, with_prior, buffer)
            _to_sites(symbols, sites, complex_sites, real_sites, limits)
            if t:
                _update(sites, settings, limits)
            for g in range(0 if t else sites.widths.shape[1]):
                precision = sites.widths[_PRECISION, g] = 1.0 / sites.widths[_VARIANCE, g]
                sites.values[_SHIFT, g] = sites.values[_MEAN, g] * precision
                power = diagonal(sites.systems, sites.systems.gram[0], g)
                sites.widths[_ROUNDING, g] = settings.rounding * power
            _cavities(sites, statistics.noise[vector])
            _to_symbols(sites, symbols, complex_sites, real_sites)
        for g in range(groups):
            for row in (ETA, PRECISIONS):
                rows_of(beliefs)[vector, g, row] = symbols.belief[row, g]


@kernel
def _detect(
    start: int,
    stop: int,
    statistics: Statistics,
    points: LanePoints,
    prior: Floats,
    settings: Settings,
    beliefs: Floats,
    complex_sites: bool | None,
    real_sites: bool | None,
) -> bool:
    users, like, (count, entries) = statistics.users, statistics.noise, points.entries.shape[1:3]
    groups = groups_of(users)
    symbols = Symbols(
        gram=complex_scratch((users, groups), like),
        belief=complex_scratch((2, groups), like),
        moments=complex_scratch((2, groups), like),
        priors=scratch((groups, count, entries), like),
    )
    size = users if real_sites is None else 2 * users
    square, two, each = (1, size, groups_of(size)), (1, 2, groups_of(size)), (1, groups_of(size))
    if complex_sites is not None:
        gram, inverse = complex_scratch(square, like), complex_scratch(square, like)
        rows, columns = complex_scratch(two, like), complex_scratch(two, like)
        values = complex_scratch((6, each[1]), like)
    if real_sites is not None:
        gram, inverse = scratch(square, like), scratch(square, like)
        rows, columns = scratch(two, like), scratch(two, like)
        values = scratch((6, each[1]), like)
    systems = Systems(gram, scratch(each, like), inverse, rows, columns, identity_for(like))
    sites, buffer = Sites(systems, values, scratch((4, each[1]), like)), scratch((entries,), like)
    transposed = scratch((16,), beliefs.ravel())
    _detect_all(
        start,
        stop,
        statistics,
        points,
        prior,
        settings,
        beliefs,
        complex_sites,
        real_sites,
        sites,
        symbols,
        buffer,
        transposed,
    )
    return True


def has_real_sites(points: LanePoints) -> bool:
    """Whether all the users have square QAM."""
    return points.forms == 1 << SQUARE


def detect(
    job: Job, statistics: Statistics, points: LanePoints, prior: Floats, settings: Settings
) -> Floats:
    """The last cavities, once ``job`` has run. ``points`` are in double precision."""
    # Numba drops a branch on an argument that is None, so each kind of site has a flag.
    users, kind = statistics.users, (None, True) if has_real_sites(points) else (True, None)
    beliefs = new_beliefs(job.count, users, statistics.matched.dtype)
    work = 16 * users**3 * (settings.iterations + 1)
    job.add(_detect, work, statistics, points, prior, settings, beliefs, *kind)
    return beliefs
