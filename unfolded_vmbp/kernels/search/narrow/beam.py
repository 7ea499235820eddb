"""The kernel: tile after tile, from the statistics to the trees, down, back, and to the LLRs."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.few_users import MOST_INVERTED
from unfolded_vmbp.kernels.few_users.inversion import (
    Given,
    Inverses,
    given_for,
    inverses_for,
    invert,
    read,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.search.chunks import Vectors
from unfolded_vmbp.kernels.search.few_ordering import Levels, levels_for, order
from unfolded_vmbp.kernels.search.narrow import MOST_MARGIN, MOST_POINTS, MOST_SPAN
from unfolded_vmbp.kernels.search.narrow.ascent import (
    Masses,
    ascend_by_axis,
    ascend_by_point,
    masses_for,
)
from unfolded_vmbp.kernels.search.narrow.descent import Work, descend, work_for
from unfolded_vmbp.kernels.search.narrow.state import (
    Points,
    Settings,
    Tile,
    points_for,
    sort_fields,
    split,
    tile_for,
)
from unfolded_vmbp.kernels.search.readout.opinions import Opinions, opinions_for, write_opinions
from unfolded_vmbp.kernels.search.readout.weighing import hidden_units, weigh
from unfolded_vmbp.kernels.search.trees import (
    DEPTH,
    FIT,
    INFLATION,
    LOST,
    MISFIT,
    PRECISION,
    SURPRISE,
    surprise_of,
)
from unfolded_vmbp.kernels.simd.grids import Grid, keep_small, scratch
from unfolded_vmbp.kernels.simd.keys import chosen
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    below,
    count_bits,
    dot,
    if_less,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, store_first, write_columns
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols import marginals as output
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BY_AXIS,
    COLUMNS,
    UserAlphabets,
    points_of,
    size_of,
    write_symbols,
)

DONE, POSTPONED, LEFT = range(3)
"""What became of a vector. One that is postponed had too few like it in its tile."""


class Report(NamedTuple):
    """Of V vectors."""

    fit: Floats  # of those that are done; ``lost`` only tells if the beam was ever full, [FIT, V]
    outcomes: Floats  # [V]


class _Memory(NamedTuple):
    given: Given
    found: Inverses
    levels: Levels
    points: Points
    tile: Tile
    work: Work
    masses: Masses
    soft: output.Tile
    opinions: Opinions
    buffer: Grid  # for a number of each user, and for ``weigh``


@routine
def _trace_back(
    points: Points, alphabets: UserAlphabets, tile: Tile, leaf: Lanes, path: Grid, out: Grid
) -> tuple[Lanes, Lanes]:
    """Write the number of each user's point. Return the leaf's stand-ins' cost and surprise."""
    users, cost, surprise = tile.users.shape[0], zeros(leaf), zeros(leaf)
    for level in range(users - 1, -1, -1):
        path[level] = leaf
        leaf = chosen(tile.children[level], tile.alive[level], split(points, leaf)[0])
    for k in range(users):
        _, row, column = split(points, chosen(path, users, tile.table[DEPTH * users + k]))
        number = out[k] = row * size_of(alphabets, k, COLUMNS) + column
        off, spread = (
            pick(points_of(alphabets, k), number) - points.mean.scalar[k],
            points.spread.scalar[k],
        )
        cost += tile.table[PRECISION * users + k] * (spread - dot(off, off))
        surprise += surprise_of(off, spread)
    return cost, surprise


@helper
def _search_all(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    alphabets: UserAlphabets,
    settings: Settings,
    network: Floats,
    out: Output,
    report: Report,
    single_column: bool | None,
    memory: _Memory,
) -> None:
    given, found, levels, points, tile, work, masses, soft, opinions, buffer = memory
    fit, marginals = levels.fit, soft.marginals
    for first in range(start, stop, WIDTH):
        count = read(statistics, moments, first, stop, given)
        determinant = invert(given, settings.rounding, settings.least_determinant, found)
        outcome = if_less(settings.least_determinant, determinant, POSTPONED, LEFT)
        if count_bits(below(POSTPONED, outcome)) <= settings.most_left:
            order(given, load_first(statistics.energy, first, count), found, levels)
            sort_fields(tile)
            leaf, metric, last_slot = descend(found.inverse, points, settings, tile, work)
            cost, fit[SURPRISE] = _trace_back(points, alphabets, tile, leaf, work.turned[0], buffer)
            fit[MISFIT] = metric - cost
            fit[LOST] = if_less(last_slot, INFINITE_COST, math.inf, -math.inf)
            write_columns(fit, first, count, report.fit)
            write_symbols(alphabets, buffer, first, count, out.symbols)
            span = fit[INFLATION] * (settings.margin * points.rows * points.columns)
            outcome = if_less(span, MOST_SPAN, outcome, LEFT)
            if_full = DONE if settings.is_final else LEFT
            outcome = if_less(outcome, LEFT, if_less(last_slot, INFINITE_COST, if_full, DONE), LEFT)
        store_first(report.outcomes, first, count, outcome)
        if not (below(outcome, POSTPONED) and len(out.llr) + len(out.logits)):
            continue
        if single_column is None:
            ascend_by_axis(points, alphabets, settings, tile, masses, marginals)
        else:
            ascend_by_point(points, alphabets, settings, tile, masses, marginals)
        output.level(alphabets, output.AXIS_RANGE, soft)
        if len(network):
            write_opinions(given, levels.table, alphabets, marginals, soft.peaks, opinions)
            weigh(alphabets, network, buffer, opinions, marginals)
        output.write_soft_output(alphabets, first, count, soft, out)


@kernel
def _search(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    alphabets: UserAlphabets,
    settings: Settings,
    network: Floats,
    out: Output,
    report: Report,
    single_column: bool | None,
) -> bool:
    keep_small()
    users = statistics.users
    levels, points = levels_for(users, moments), points_for(alphabets, moments)
    memory = _Memory(
        given_for(users, moments),
        inverses_for(users, levels.table),
        levels,
        points,
        tile_for(levels, points, moments),
        work_for(users, points, moments),
        masses_for(points, users, moments),
        output.tile_for(alphabets, moments),
        opinions_for(alphabets, moments),
        scratch((users + hidden_units(network) + 4,), moments),
    )
    _search_all(
        start, stop, statistics, moments, alphabets, settings, network, out, report,
        single_column, memory,
    )  # fmt: skip
    return True


def serves(vectors: Vectors, margin: float, soft: bool) -> bool:
    """Whether this kernel can search for such users."""
    alphabets = vectors.alphabets
    if len(vectors.prior) or len(alphabets.sizes) > MOST_INVERTED:
        return False
    if alphabets.indices.shape[1] > MOST_POINTS or margin > MOST_MARGIN:
        return False
    square = alphabets.sizes[:, COLUMNS] > 1
    return bool(not square.any() or (alphabets.sizes[:, BY_AXIS] if soft else square).all())


def search(
    job: Job, work: int, vectors: Vectors, settings: Settings, network: Floats, out: Output
) -> Report:
    """Have ``job`` search the vectors that it can, and fill in their part of ``out``.

    Args:
        network: ``Weighing.snapshot``, or nothing to take the tree's marginals as they are.
    """
    alphabets = vectors.alphabets
    report = Report(np.empty((FIT, job.count), network.dtype), np.empty(job.count, network.dtype))
    # Numba compiles a variant for None, so a call waits only for the way back that it takes.
    single_column = None if alphabets.sizes[0, COLUMNS] > 1 else True
    given = (vectors.statistics, vectors.uniform.moments, alphabets, settings, network)
    job.add(_search, work, *given, out, report, single_column)
    return report
