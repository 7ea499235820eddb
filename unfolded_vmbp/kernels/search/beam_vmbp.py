"""The compiled search of ``beam_vmbp``; ``detectors/search/beam_layer.py`` has the equations.

A child is a path extended by one point. The children within the margin of the best are packed into
a list, which is pruned if it is longer than the beam is wide. A tile of vectors takes each step
together, so that the processor can overlap their work.
"""

import math
from typing import NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.search import look_ahead, way_back
from unfolded_vmbp.kernels.search.beam_layer import (
    advance,
    best_leaf,
    expand,
    list_children,
    list_root,
    pad_list,
    place_in,
    step_of,
)
from unfolded_vmbp.kernels.search.beam_pruning import keep_ranked, shorten
from unfolded_vmbp.kernels.search.beam_state import (
    CANDIDATES,
    CHILD,
    METRIC,
    Beams,
    Found,
    Layer,
    Settings,
    beams_for,
    groups_in,
    layer_of,
    write_costs,
)
from unfolded_vmbp.kernels.search.trees import (
    CENTRE_IMAG,
    CENTRE_REAL,
    COUPLING,
    DEFECT,
    HALF_SHARE,
    INFLATION,
    LOST,
    MISFIT,
    RELAXED,
    SURPRISE,
    Trees,
    field_of,
    fit_of,
    surprise_of,
    threshold_of,
    user_at,
)
from unfolded_vmbp.kernels.search.way_back import Masses, Step
from unfolded_vmbp.kernels.simd.grids import Grid, at, cleared, keep_small, put, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of, groups_or_none
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    absolute,
    first_lane,
    if_less,
    lane_numbers,
    maximum,
    minimum,
    most,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import append
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BY_AXIS,
    FIRST_MARGINAL,
    SPACING,
    UserAlphabets,
    index_of,
    number_of,
    penalty_of,
    shape_of,
    size_of,
)

_TILE = 8


class _Work(NamedTuple):
    """The rest of a tile's workspace."""

    best: Grid  # the bound on a level's children, and at last the best leaf's metric, [vectors]
    outlooks: Grid  # see ``look_ahead``
    prepared: Indices  # whether a vector's outlook is written, [vectors]
    ranks: Grid  # the candidates' metrics with the look-ahead, [groups]
    buffer: Grid  # [1]
    running: Indices  # the rows and the columns that have children in the list, [entries + 2]
    held: Indices  # the slot of the path that is held, [vectors]
    escaped: Grid  # the least final metric expected of a child that was pruned for width, [vectors]


@helper
def _looks_ahead(trees: Trees, vector: int, settings: Settings) -> bool:
    return fit_of(trees, vector, DEFECT) > settings.least_defect


@helper
def _hold(
    layer: Layer,
    number: int,
    penalty: float,
    centres: Grid,
    metrics: Grid,
    slot: int,
    listed: Grid,
    count: int,
) -> tuple[int, int]:
    """Add the child ``number`` of the path in ``slot`` to the list, unless it is there.

    Returns:
        Its place, and the list's length.
    """
    zero = zeros(listed)
    child = zero + ((slot << layer.bits) + number)
    place = place_in(listed[CHILD], count, child)
    if place == count:
        step = step_of(layer, zero + layer.points.scalar[number], centres.scalar[slot])
        append(listed[CHILD], count, child, 1)
        append(listed[METRIC], count, step + (metrics.scalar[slot] + penalty), 1)
        pad_list(listed, count + 1)
    return place, max(count, place + 1)


@helper
def _prune_looking(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    vector: int,
    v: int,
    level: int,
    for_readout: bool,
    beams: Beams,
    work: _Work,
) -> None:
    """Prune a list by metric to the candidates, and then by their rank with the look-ahead."""
    listed, count, outlook = beams.listed[v], beams.alive[v, level + 1], work.outlooks[v]
    if count > CANDIDATES * settings.paths:
        shorten(listed, listed[METRIC], count, CANDIDATES * settings.paths, work.buffer)
        count = CANDIDATES * settings.paths
    if not work.prepared[v]:
        look_ahead.prepare(trees, stand_ins.moments, alphabets, vector, outlook)
        work.prepared[v] = 1
    layer, centres = (
        layer_of(trees, stand_ins, alphabets, vector, level),
        beams.centres[v, level & 1],
    )
    look_ahead.rank(
        layer, trees, vector, level, settings.trend, outlook, centres, listed, count, work.ranks
    )
    if for_readout:
        keep_ranked(listed, work.ranks, count, settings.paths, work.buffer, beams.dropped[v, level])
        beams.dropped_count[v, level] = count - settings.paths
    else:
        shorten(listed, work.ranks, count, settings.paths, work.buffer)


@routine
def _descend(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    held: Indices,
    vectors: Indices,
    for_readout: bool,
    beams: Beams,
    work: _Work,
) -> None:
    """Search the tile's ``vectors``, down to the last level's steps."""
    users, paths, penalties = trees.users.shape[1], settings.paths, stand_ins.penalties
    count, alive, zero, margin = len(vectors), beams.alive, zeros(work.ranks), settings.margin
    for v in range(count):
        for level in range(users):
            user = user_at(trees, at(vectors, v), level)
            real = field_of(trees, at(vectors, v), CENTRE_REAL, user)
            imag = field_of(trees, at(vectors, v), CENTRE_IMAG, user)
            beams.centres[v, 0, level, 0] = pair(zero + real, imag)
        beams.paths[v, 0, METRIC, 0] = if_less(lane_numbers(zero), 1.0, 0.0, INFINITE_COST)
        alive[v, 0], work.prepared[v], work.held[v], work.escaped[v] = 1, 0, 0, math.inf
    for level in range(users):
        is_root = level == 0 and users > 1
        for v in range(0 if is_root else count):
            layer, before = (
                layer_of(trees, stand_ins, alphabets, at(vectors, v), level),
                alive[v, level],
            )
            centres, metrics = beams.centres[v, level & 1, level], beams.paths[v, level, METRIC]
            write_costs(layer, penalties, len(penalties) > 0, beams.costs)
            best, worst = expand(
                layer, beams.costs, centres, metrics, before, beams.steps[v], beams.lowest[v]
            )
            bound = threshold_of(best, fit_of(trees, at(vectors, v), INFLATION), level, margin)
            if before >= paths and not _looks_ahead(trees, at(vectors, v), settings):
                # The paths' best children alone would fill the beam.
                bound = minimum(worst + 1e-5 * absolute(worst) + 1e-20, bound)
            work.best[v] = bound if level + 1 < users else best
        for v in range(count if level + 1 < users else 0):
            layer, listed = (
                layer_of(trees, stand_ins, alphabets, at(vectors, v), level),
                beams.listed[v],
            )
            if is_root:
                centre = beams.centres.scalar[v, 0, 0, 0]
                inflation = fit_of(trees, at(vectors, v), INFLATION)
                found = list_root(layer, centre, penalties, inflation, margin, listed)
            else:
                steps, lowest, before = beams.steps[v], beams.lowest[v], alive[v, level]
                found = list_children(
                    layer, steps, lowest, before, work.best[v], work.running, listed
                )
            pad_list(listed, found)
            alive[v, level + 1] = max(found, 1)  # none only where the metrics overflowed
        for v in range(count if level + 1 < users else 0):
            beams.dropped_count[v, level] = 0
            if alive[v, level + 1] <= paths:
                continue
            if _looks_ahead(trees, at(vectors, v), settings):
                given = (trees, stand_ins, alphabets, settings, at(vectors, v))
                _prune_looking(*given, v, level, for_readout, beams, work)
            else:
                shorten(
                    beams.listed[v],
                    beams.listed[v, METRIC],
                    alive[v, level + 1],
                    paths,
                    work.buffer,
                )
            alive[v, level + 1] = paths
        for v in range(count if level + 1 < users else 0):
            layer = layer_of(trees, stand_ins, alphabets, at(vectors, v), level)
            found, listed, centres = alive[v, level + 1], beams.listed[v], beams.centres[v]
            escaped = work.escaped[v] - field_of(trees, at(vectors, v), RELAXED, layer.user)
            if found == paths and alive[v, level] << layer.bits > paths:
                worst = zero - math.inf
                for p in range(groups_in(centres[0, 0], paths)):
                    metric = listed[METRIC, p]
                    worst = maximum(if_less(metric, INFINITE_COST, metric, worst), worst)
                escaped = minimum(most(worst), escaped)
            work.escaped[v] = escaped
            if len(held):
                number = number_of(alphabets, layer.user, held[at(vectors, v), layer.user])
                penalty = penalty_of(alphabets, penalties, at(vectors, v), layer.user, number)
                own, metrics = centres[level & 1, level], beams.paths[v, level, METRIC]
                work.held[v], found = _hold(
                    layer, number, penalty, own, metrics, work.held[v], listed, found
                )
                alive[v, level + 1] = found
            advance(
                layer,
                trees,
                at(vectors, v),
                level,
                listed,
                found,
                centres,
                beams.paths[v, level + 1],
            )


@helper
def _trace_back(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    vector: int,
    v: int,
    beams: Beams,
    work: _Work,
    out: Found,
) -> None:
    """Write the best leaf, and how it fits."""
    users, best, child, misfit = trees.users.shape[1], work.best[v], 0, 0.0
    zero = surprise = zeros(best)  # `surprise_of` takes lanes, which here are all alike
    for level in range(users - 1, -1, -1):
        layer = layer_of(trees, stand_ins, alphabets, vector, level)
        if level + 1 == users:
            child = best_leaf(layer, beams.steps[v], beams.lowest[v], beams.alive[v, level], best)
            relaxed = field_of(trees, vector, RELAXED, layer.user)
            trees.fit[LOST, vector] = first_lane(best - (work.escaped[v] - relaxed))
        parent, number = child >> layer.bits, child & ((1 << layer.bits) - 1)
        put(out.symbols, vector * users + layer.user, index_of(alphabets, layer.user, number))
        point, centre = (
            layer.points.scalar[number],
            beams.centres.scalar[v, level & 1, level, parent],
        )
        across, up = point.real - centre.real, point.imag - centre.imag
        misfit += layer.weight * (across * across + up * up)
        off = (zero + point) - complex(layer.mean_real, layer.mean_imag)
        surprise += surprise_of(off, zero + layer.spread)
        child = int(beams.paths.scalar[v, level, CHILD, parent])
    trees.fit[MISFIT, vector], trees.fit[SURPRISE, vector] = misfit, first_lane(surprise)


@routine
def _ascend(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    vectors: Indices,
    beams: Beams,
    masses: Masses,
    out: Floats,
) -> None:
    """Write the tile's marginals, from the leaves to the root."""
    users, penalties, pruned = trees.users.shape[1], stand_ins.penalties, masses.pruned
    pruned[0], estimates, count = 0.0, masses.estimates, len(vectors)
    for level in range(users - 1, -1, -1):
        searched = settings.way_back and level + 1 < users
        estimates[0] = pruned[0]
        for v in range(count if searched and settings.shared_gain else 0):
            user, kept = user_at(trees, at(vectors, v), level), beams.paths[v, level + 1]
            spacing = shape_of(alphabets, user, SPACING)
            coupling = max(field_of(trees, at(vectors, v), COUPLING, user), 0) * spacing * spacing
            share = HALF_SHARE / (HALF_SHARE + coupling)
            estimates.scalar[v] += share * way_back.gain_of(
                kept, beams.alive[v, level + 1], masses.below[v], pruned.scalar[v]
            )
        for v in range(count):
            layer = layer_of(trees, stand_ins, alphabets, at(vectors, v), level)
            step = Step(
                beams.centres[v, level & 1, level],
                beams.paths[v, level, METRIC],
                beams.alive[v, level],
                level == 0,
                beams.paths[v, level + 1],
                beams.alive[v, level + 1] if searched else 0,
                beams.dropped[v, level],
                beams.dropped_count[v, level] if searched else 0,
                estimates.scalar[v],
            )
            place, steps = size_of(alphabets, layer.user, FIRST_MARGINAL), beams.steps[0]
            if size_of(alphabets, layer.user, BY_AXIS):
                way_back.by_axis(layer, step, penalties, beams.costs, steps, masses, v, place)
            else:
                way_back.by_point(layer, step, penalties, beams.costs, steps, masses, v, place)
            pruned.scalar[v] += field_of(trees, at(vectors, v), RELAXED, layer.user)
    for v in range(count):
        way_back.write_marginals(masses.marginals[v], at(vectors, v), out)


@helper
def _search_all(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    held: Indices,
    wanted: Indices,
    out: Found,
    beams: Beams,
    masses: Masses,
    work: _Work,
) -> None:
    size, soft = len(work.held), len(out.marginals) > 0
    for first in range(0, len(wanted), size):
        vectors = wanted[first : first + size]
        _descend(trees, stand_ins, alphabets, settings, held, vectors, soft, beams, work)
        for v in range(len(vectors)):
            _trace_back(trees, stand_ins, alphabets, at(vectors, v), v, beams, work, out)
        if soft:
            _ascend(trees, stand_ins, alphabets, settings, vectors, beams, masses, out.marginals)


@kernel
def _search(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    held: Indices,
    wanted: Indices,
    out: Found,
    group_count: int | None,
) -> bool:
    keep_small()
    users, like = trees.users.shape[1], trees.table
    room = settings.paths + (len(held) > 0)
    # As many vectors side by side as the first-level cache holds.
    size = min(len(wanted), _TILE if users * room <= 2 * WIDTH * WIDTH else 1)
    work = _Work(
        best=scratch((size,), like),
        outlooks=look_ahead.outlooks_for(size, users, like),
        prepared=cleared(size, 0),
        ranks=scratch((CANDIDATES * groups_of(room) + 1,), like),
        buffer=scratch((1,), like),
        running=cleared(alphabets.entries.shape[1] * WIDTH + 2, 0),
        held=cleared(size, 0),
        escaped=scratch((size,), like),
    )
    beams = beams_for(size, users, room, alphabets, like, group_count)
    masses = way_back.masses_for(
        size, room if len(out.marginals) else 1, alphabets, like, group_count
    )
    _search_all(trees, stand_ins, alphabets, settings, held, wanted, out, beams, masses, work)
    return True


def search(
    trees: Trees,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    settings: Settings,
    wanted: Indices,
    out: Found,
    held: Indices | None = None,
) -> None:
    """Fill in ``out`` for the ``wanted`` vectors.

    Args:
        held: for each vector, the symbols ``[V, K]`` of a path that is kept beside the others.
    """
    held = out.symbols[:0] if held is None else held
    group_count = groups_or_none(settings.paths + bool(len(held)), trees.table)
    _search(trees, stand_ins, alphabets, settings, held, wanted, out, group_count)
