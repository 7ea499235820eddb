"""Inverting each vector's loaded G, with the users in the lanes.

Each step depends on the last, so a tile of vectors takes it together. Vectors that share their
channel, noise and stand-ins share a slot.
"""

from typing import NamedTuple

from unfolded_vmbp.kernels.linalg.inversion import Systems, diagonal, identity_for, invert, product
from unfolded_vmbp.kernels.linalg.statistics import (
    MAX_GROWTH,
    UNREFINED_RANGE,
    Statistics,
    matched_of,
    unpack,
)
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.simd.grids import Grid, cleared, complex_scratch, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    below,
    dot,
    if_less,
    lane_numbers,
    pair,
    total,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first
from unfolded_vmbp.kernels.symbols.priors import MEAN_IMAG, MEAN_REAL, SPREAD


class Factors(NamedTuple):
    """A tile's inverses. Matrices are ``[slots, K (column), groups]``."""

    systems: Systems  # G, the load and P
    ill_conditioned: Indices  # 1 if the precision was too low for the slot's matrix, [slots]
    power: Grid  # g, [slots, groups]
    mean: Grid  # the stand-ins' μ
    variance: Grid  # and v
    at_root: Grid  # diag P
    slot: Indices  # of each vector
    offsets: Grid  # P(z - Gμ), [vectors, groups]
    explained: Floats  # ‖y‖² less (y - Hμ)ᴴ(I - HPHᴴ)(y - Hμ), [vectors]
    last: Floats  # the newest slot, and its block and noise
    square: Grid  # for transposing, [16]


@allocator
def factors_for(
    size: int, statistics: Statistics, like: Floats, group_count: int | None
) -> Factors:
    """In a kernel: allocate ``Factors`` for ``size`` vectors, in the precision of ``like``."""
    groups = groups_of(statistics.users)
    slots = 2 * size - 1  # so that a tile's new ones fit side by side, before or after the last one
    each, square = (slots, groups), (slots, statistics.users, groups)
    systems = Systems(
        gram=complex_scratch(square, like, group_count),
        load=scratch(each, like, group_count),
        inverse=complex_scratch(square, like, group_count),
        rows=complex_scratch((slots, 2, groups), like, group_count),
        columns=complex_scratch((slots, 2, groups), like, group_count),
        identity=identity_for(like),
    )
    last = cleared(3, 0.0)
    last[1] = -1
    return Factors(
        systems=systems,
        ill_conditioned=cleared(slots, 0),
        power=scratch(each, like, group_count),
        mean=complex_scratch(each, like, group_count),
        variance=scratch(each, like, group_count),
        at_root=scratch(each, like, group_count),
        slot=cleared(size, 0),
        offsets=complex_scratch((size, groups), like, group_count),
        explained=cleared(size, 0.0),
        last=last,
        square=scratch((WIDTH,), statistics.energy),
    )


@helper
def _check_conditioning(factors: Factors, slot: int) -> None:
    """Write the variances at the root, and whether they show an ill-conditioned matrix."""
    systems, doubtful = factors.systems, 0
    for g in range(systems.load.shape[1]):
        variance = factors.at_root[slot, g] = diagonal(systems, systems.inverse[slot], g)
        padding = below(systems.gram.shape[1] - 1 - g * WIDTH, lane_numbers(variance))
        growth = variance * (factors.power[slot, g] + systems.load[slot, g])
        doubtful |= ~(below(0.5, growth) & below(growth, MAX_GROWTH) | padding) & EVERY_LANE
    factors.ill_conditioned[slot] = doubtful != 0


@helper
def is_ill_conditioned(factors: Factors, slot: int) -> bool:
    """Whether single precision cannot be trusted with the slot's matrix.

    The caller then factorises the vector again in double precision. That is rare below 30 dB.
    """
    return factors.ill_conditioned[slot] != 0


@routine
def factorise(
    factors: Factors,
    statistics: Statistics,
    first: int,
    count: int,
    moments: Floats,
    rounding: float,
) -> tuple[int, int]:
    """Invert and find the offsets of ``count`` vectors from ``first`` on.

    Args:
        moments: those of ``StandIns``.
        rounding: G is loaded with σ²/v, and with this share of its own diagonal.

    Returns:
        The first of the slots that are new, and their number.
    """
    (size, groups), users, systems = factors.offsets.shape, statistics.users, factors.systems
    slot, first_new, new = int(factors.last[0]), 0, 0
    for v in range(count):
        block, noise = statistics.block[first + v], statistics.noise[first + v]
        if len(moments) > 1 or block != factors.last[1] or noise != factors.last[2]:
            if v and not new and slot + 1 < size:  # the last tile's slot is still in use
                first_new = slot + 1
            slot, new = first_new + new, new + 1
            factors.last[0], factors.last[1], factors.last[2] = slot, block, noise
            unpack(statistics, block, factors.square, systems.gram[slot])
            for g in range(groups):
                start = min(first + v, len(moments) - 1) * moments.shape[1] + g * WIDTH
                left = users - g * WIDTH
                factors.mean[slot, g] = pair(
                    load_first(moments, start + MEAN_REAL * users, left),
                    load_first(moments, start + MEAN_IMAG * users, left),
                )
                variance = load_first(moments, start + SPREAD * users, left)
                factors.variance[slot, g] = if_less(0.0, variance, variance, 1.0)
                power = factors.power[slot, g] = diagonal(systems, systems.gram[slot], g)
                systems.load[slot, g] = noise / factors.variance[slot, g] + rounding * power
        factors.slot[v] = slot
    invert(systems, first_new, new)
    for slot in range(first_new, first_new + new):
        _check_conditioning(factors, slot)
    for v in range(count):
        slot, explained, centred = factors.slot[v], zeros(factors.power), True
        residual, mean = systems.columns[slot, 0], factors.mean[slot]
        for g in range(groups):
            centred &= not below(0.0, dot(mean[g], mean[g]))
        for g in range(groups):
            residual[g] = matched_of(statistics, first + v, g)
            if not centred:
                shift = product(systems.gram[slot], mean, g)
                explained += dot(mean[g], 2.0 * residual[g] - shift)
                residual[g] -= shift
        for g in range(groups):
            offset = factors.offsets[v, g] = product(systems.inverse[slot], residual, g)
            explained += dot(offset, residual[g])
        factors.explained[v] = total(explained)
    return first_new, new


@routine
def refine(factors: Factors, statistics: Statistics, vector: int) -> None:
    """Give a tile of one ``vector`` a step of iterative refinement, if ‖y‖² is far above σ²."""
    if statistics.energy[vector] <= UNREFINED_RANGE * statistics.noise[vector]:
        return
    slot, systems, offsets = factors.slot[0], factors.systems, factors.offsets[0]
    gram, residual, left = systems.gram[slot], systems.columns[slot, 0], systems.columns[slot, 1]
    for g in range(offsets.shape[0]):
        residual[g] = matched_of(statistics, vector, g) - product(gram, factors.mean[slot], g)
        left[g] = residual[g] - product(gram, offsets, g) - systems.load[slot, g] * offsets[g]
    for g in range(offsets.shape[0]):
        correction = product(systems.inverse[slot], left, g)
        offsets[g] += correction
        factors.explained[0] += total(dot(correction, residual[g]))
