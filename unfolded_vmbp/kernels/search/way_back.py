"""The compiled twin of ``marginals``, in ``detectors/search/beam_readout.py``.

Masses here are absolute: a child's includes its parent's metric. A marginal is written as a
mass and the logarithm of its scale, so that all of a vector's logarithms are taken at once.
"""

import math
from typing import NamedTuple

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper
from unfolded_vmbp.kernels.search.beam_state import (
    CANDIDATES,
    CHILD,
    METRIC,
    SHIFT,
    Layer,
    groups_in,
    write_costs,
    write_steps,
)
from unfolded_vmbp.kernels.search.trees import MOST_LOSS
from unfolded_vmbp.kernels.simd.functions import decay, log
from unfolded_vmbp.kernels.simd.grids import Grid, at, scratch
from unfolded_vmbp.kernels.simd.groups import groups_of, padded
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    copysign,
    first_lane,
    floor,
    greatest,
    if_equal,
    if_less,
    least,
    maximum,
    minimum,
    most,
    total,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import store
from unfolded_vmbp.kernels.simd.shuffles import pick
from unfolded_vmbp.kernels.symbols.user_alphabets import UserAlphabets

MASS, SCALE = range(2)
_ROW, _COLUMN, _PARENT, _ESTIMATE, _FOUND, _CHANGE, _LARGER, _TERM = range(8)
"""The rows of ``changes``. Only priors need the last two."""
_FACTOR, _LOWEST, _SUM, _WHOLE = 0, 2, 4, 6
"""The rows of ``by_path``. The first three have one for each axis."""
_TINY = 1e-30


class Masses(NamedTuple):
    """The workspace of the way back, for a tile of vectors."""

    pruned: Grid  # ``Step.pruned`` of each vector, [1]
    estimates: Grid  # the same, with its share of the kept children's gain
    below: Grid  # the log-mass of each path's subtree, [vectors, groups of paths]
    marginals: Grid  # [vectors, 2, groups of marginals]
    children: Grid  # each child's log-mass without its penalty, [M, groups of paths]
    by_point: Grid  # penalties, [groups of M]
    by_path: Grid  # [7, groups of paths]
    changes: Grid  # to the kept and the dropped children's masses, [8, groups]


@allocator
def masses_for(
    size: int, paths: int, alphabets: UserAlphabets, like: Floats, group_count: int | None
) -> Masses:
    """In a kernel: allocate ``Masses``."""
    groups, order = groups_of(paths), alphabets.indices.shape[1]
    return Masses(
        scratch((1,), like),
        scratch((1,), like),
        scratch((size, groups), like, group_count),
        scratch((size, 2, groups_of(alphabets.marginals)), like),
        scratch((order, groups), like, group_count),
        scratch((groups_of(order),), like),
        scratch((7, groups), like, group_count),
        scratch((8, CANDIDATES * groups + 2), like),
    )


class Step(NamedTuple):
    """What the search left of one level. Without the way back, nothing is kept or dropped."""

    centres: Grid  # of the level's user, [groups of paths]
    metrics: Grid
    alive: int
    is_root: bool
    kept: Grid  # [2, groups]
    kept_count: int
    dropped: Grid  # [3, groups]
    dropped_count: int
    pruned: float  # what the later users add to a child's log-mass if they are taken for Gaussian


@helper
def gain_of(kept: Grid, count: int, below: Grid, pruned: float) -> float:
    """By how much the kept children's subtrees together exceed their estimate, in log-mass."""
    metrics, groups = kept[METRIC], groups_in(below, count)
    found = estimated = zeros(below)
    top, best = found - math.inf, found + math.inf
    for q in range(groups):
        below[q] = if_less(metrics[q], INFINITE_COST, below[q], -INFINITE_COST)
        top, best = maximum(below[q], top), minimum(metrics[q], best)
    top, best = most(top), least(best)
    for q in range(groups):
        found, estimated = found + decay(below[q] - top), estimated + decay(best - metrics[q])
    ratio = zeros(below) + total(found) / total(estimated)
    return first_lane(log(ratio) + (top + best - pruned))


@helper
def by_point(
    layer: Layer,
    step: Step,
    penalties: Floats,
    costs: Grid,
    steps: Grid,
    masses: Masses,
    v: int,
    first: int,
) -> None:
    """Write a level's marginals from ``first`` on, and its paths' subtree masses."""
    rows, columns, groups = layer.rows, layer.columns, groups_in(step.metrics, step.alive)
    order, children, penalty, below = (
        rows * columns,
        masses.children,
        masses.by_point,
        masses.below[v],
    )
    write_costs(layer, penalties, False, costs)
    for p in range(groups):
        write_steps(layer, costs, step.centres[p], step.metrics[p], p, steps)
        for i in range(rows):
            for j in range(columns):
                children[i * columns + j, p] = step.pruned - (steps[i, p] + steps[rows + j, p])
    for i in range(rows if len(penalties) else 0):
        for j in range(columns):
            column = at(penalties, layer.first_penalty + rows + j) if columns > 1 else 0
            penalty.scalar[i * columns + j] = at(penalties, layer.first_penalty + i) + column
    for q in range(step.dropped_count):
        child = int(step.dropped.scalar[CHILD, q])
        children.scalar[child & (order - 1), child >> layer.bits] += step.dropped.scalar[SHIFT, q]
    for q in range(step.kept_count):
        child = int(step.kept.scalar[CHILD, q])
        number = child & (order - 1)
        children.scalar[number, child >> layer.bits] = below.scalar[q] + penalty.scalar[number]
    for p in range(0 if step.is_root else groups):
        peak, mass = zeros(steps) - math.inf, zeros(steps)
        for n in range(order):
            peak = maximum(children[n, p] - penalty.scalar[n], peak)
        for n in range(order):
            mass += decay((children[n, p] - penalty.scalar[n]) - peak)
        below[p] = peak + log(mass)
    for n in range(order):
        peak, mass = children[n, 0], zeros(steps)
        for p in range(1, groups):
            peak = maximum(children[n, p], peak)
        top = greatest(peak)
        for p in range(groups):
            mass += decay(children[n, p] - top)
        masses.marginals.scalar[v, MASS, first + n] = total(mass)
        masses.marginals.scalar[v, SCALE, first + n] = top


@helper
def _write_child(
    layer: Layer, child: Lanes, estimate: Lanes, found: Lanes, q: int, out: Grid
) -> None:
    """Write a group of children's log-masses, as estimated and as found, and where they belong."""
    per_row = 1.0 / (zeros(out) + layer.rows)
    line = floor(child * per_row)
    parent = floor(line * per_row)
    out[_COLUMN, q], out[_ROW, q] = child - line * layer.rows, line - parent * layer.rows
    found = if_less(-INFINITE_COST / 2, estimate, maximum(found, estimate - MOST_LOSS), estimate)
    out[_PARENT, q], out[_ESTIMATE, q], out[_FOUND, q] = parent, estimate, found


@helper
def _list_children(layer: Layer, step: Step, below: Grid, out: Grid) -> int:
    """Write the kept and then the dropped children. Return their groups."""
    kept, dropped = groups_of(step.kept_count), groups_of(step.dropped_count)
    for q in range(kept):
        estimate = step.pruned - step.kept[METRIC, q]
        _write_child(layer, step.kept[CHILD, q], estimate, below[q], q, out)
    for q in range(dropped):
        estimate = step.pruned - step.dropped[METRIC, q]
        found = estimate + step.dropped[SHIFT, q]
        _write_child(layer, step.dropped[CHILD, q], estimate, found, kept + q, out)
    return kept + dropped


@helper
def _place(step: Step, n: int) -> int:
    """Where ``_list_children`` has put its nth child."""
    return n if n < step.kept_count else n + padded(step.kept_count) - step.kept_count


@helper
def _add_to_parents(step: Step, changes: Grid, row: int, out: Grid) -> None:
    """Add each listed child's value in ``changes[row]`` to its parent's in ``out``."""
    for n in range(step.kept_count + step.dropped_count if not step.is_root else 0):
        q = _place(step, n)
        out.scalar[int(changes.scalar[_PARENT, q])] += changes.scalar[row, q]


@helper
def _write_weights(
    layer: Layer, step: Step, penalties: Floats, costs: Grid, out: Grid, sums: Grid
) -> None:
    """Write each entry's weight beside the path's best on its axis, that best, and their sum."""
    rows = layer.rows
    write_costs(layer, penalties, len(penalties) > 0, costs)
    for p in range(groups_in(step.metrics, step.alive)):
        low_row, low_column = write_steps(layer, costs, step.centres[p], step.metrics[p], p, out)
        across = up = zeros(out)
        for i in range(rows):
            row = out[i, p] = decay(low_row - out[i, p])
            column = out[rows + i, p] = decay(low_column - out[rows + i, p])
            across, up = across + row, up + column
        sums[_LOWEST, p], sums[_LOWEST + 1, p] = low_row, low_column
        sums[_SUM, p], sums[_SUM + 1, p] = across, up


@helper
def _write_subtrees(step: Step, changed: int, masses: Masses, out: Grid) -> None:
    """Write each path's log-mass, and each child's change beside the larger of its two masses."""
    groups, by_path, changes = groups_in(step.metrics, step.alive), masses.by_path, masses.changes
    for q in range(changed):
        gain = changes[_FOUND, q] - changes[_ESTIMATE, q]
        changes[_CHANGE, q] = copysign(1.0 - decay(-absolute(gain)), gain)
        larger = maximum(changes[_FOUND, q], changes[_ESTIMATE, q])
        changes[_LARGER, q] = if_less(-INFINITE_COST / 2, larger, larger, -math.inf)
    if step.is_root:
        return
    for p in range(groups):
        out[p] = step.pruned - (by_path[_LOWEST, p] + by_path[_LOWEST + 1, p])
    for q in range(step.kept_count):
        parent = int(changes.scalar[_PARENT, q])
        out.scalar[parent] = max(changes.scalar[_LARGER, q], out.scalar[parent])
    for p in range(groups):
        share = decay(step.pruned - (by_path[_LOWEST, p] + by_path[_LOWEST + 1, p]) - out[p])
        by_path[_WHOLE, p] = share * by_path[_SUM, p] * by_path[_SUM + 1, p]
    for q in range(changed):
        share = decay(changes[_LARGER, q] - pick(out, changes[_PARENT, q]))
        changes[_TERM, q] = changes[_CHANGE, q] * share
    _add_to_parents(step, changes, _TERM, by_path[_WHOLE])
    for p in range(groups):
        out[p] += log(maximum(by_path[_WHOLE, p], _TINY))


@helper
def _write_without_penalties(
    layer: Layer,
    step: Step,
    penalties: Floats,
    changed: int,
    costs: Grid,
    steps: Grid,
    masses: Masses,
    v: int,
    first: int,
) -> None:
    """Write the marginals, each axis without its own penalties."""
    rows, groups = layer.rows, groups_in(step.metrics, step.alive)
    by_path, changes = masses.by_path, masses.changes
    write_costs(layer, penalties, False, costs)
    for p in range(groups):
        write_steps(layer, costs, step.centres[p], step.metrics[p], p, steps)
        for axis in range(2):
            other = log(by_path[_SUM + 1 - axis, p]) - by_path[_LOWEST + 1 - axis, p]
            by_path[_FACTOR + axis, p] = step.pruned + other
    out = masses.marginals[v]
    for axis in range(2):
        start, place = axis * rows, first + axis * rows
        for i in range(rows):
            top = zeros(steps) - math.inf
            for p in range(groups):
                top = maximum(by_path[_FACTOR + axis, p] - steps[start + i, p], top)
            out.scalar[SCALE, place + i] = greatest(top)
        for n in range(step.kept_count + step.dropped_count):
            q = _place(step, n)
            i = int(changes.scalar[axis, q])
            term = changes.scalar[_LARGER, q] + at(penalties, layer.first_penalty + start + i)
            changes.scalar[_TERM, q] = term
            out.scalar[SCALE, place + i] = max(term, out.scalar[SCALE, place + i])
        for i in range(rows):
            mass, scale = zeros(steps), out.scalar[SCALE, place + i]
            for p in range(groups):
                mass += decay((by_path[_FACTOR + axis, p] - steps[start + i, p]) - scale)
            out.scalar[MASS, place + i] = total(mass)
        for q in range(changed):
            scale_of = pick(out[SCALE], changes[axis, q] + place)
            changes[_TERM, q] = changes[_CHANGE, q] * decay(changes[_TERM, q] - scale_of)
        for n in range(step.kept_count + step.dropped_count):
            q = _place(step, n)
            out.scalar[MASS, place + int(changes.scalar[axis, q])] += changes.scalar[_TERM, q]


@helper
def by_axis(
    layer: Layer,
    step: Step,
    penalties: Floats,
    costs: Grid,
    steps: Grid,
    masses: Masses,
    v: int,
    first: int,
) -> None:
    """``by_point`` for the marginals of a square QAM's two axes.

    A path's estimated masses are a product of its rows' and its columns' weights, so their sums
    take √M terms. What the search has learned of single children is then added as a change.

    Without priors, all masses share one scale. But a prior can favour an entry that lies any
    distance below the others, so with priors each path, change and entry has a scale of its own.
    """
    rows, groups = layer.rows, groups_in(step.metrics, step.alive)
    by_path, changes, below = masses.by_path, masses.changes, masses.below[v]
    _write_weights(layer, step, penalties, costs, steps, by_path)
    changed = _list_children(layer, step, below, changes)
    if len(penalties):
        _write_subtrees(step, changed, masses, below)
        _write_without_penalties(layer, step, penalties, changed, costs, steps, masses, v, first)
        return
    peak = zeros(steps) - math.inf
    for p in range(groups):
        peak = maximum(step.pruned - (by_path[_LOWEST, p] + by_path[_LOWEST + 1, p]), peak)
    for q in range(groups_of(step.kept_count)):
        peak = maximum(if_less(step.kept[METRIC, q], INFINITE_COST, below[q], peak), peak)
    peak = most(peak)
    for q in range(changed):
        change = decay(changes[_FOUND, q] - peak) - decay(changes[_ESTIMATE, q] - peak)
        changes[_CHANGE, q] = if_less(-INFINITE_COST / 2, changes[_ESTIMATE, q], change, 0.0)
    for p in range(groups):
        share = decay(step.pruned - (by_path[_LOWEST, p] + by_path[_LOWEST + 1, p]) - peak)
        by_path[_FACTOR, p] = share * by_path[_SUM + 1, p]
        by_path[_FACTOR + 1, p] = share * by_path[_SUM, p]
        by_path[_WHOLE, p] = by_path[_FACTOR, p] * by_path[_SUM, p]
    _add_to_parents(step, changes, _CHANGE, by_path[_WHOLE])
    for axis in range(2):
        for entry in range(axis * rows, (axis + 1) * rows):
            mass = zeros(steps)
            for q in range(changed):
                mass += if_equal(changes[axis, q], entry - axis * rows, changes[_CHANGE, q], 0.0)
            mass += _TINY
            for p in range(groups):
                mass += steps[entry, p] * by_path[_FACTOR + axis, p]
            masses.marginals.scalar[v, MASS, first + entry] = total(mass)
            masses.marginals.scalar[v, SCALE, first + entry] = first_lane(peak)
    for p in range(groups):
        below[p] = log(maximum(by_path[_WHOLE, p], _TINY)) + peak


@helper
def write_marginals(marginals: Grid, vector: int, out: Floats) -> None:
    """Write a vector's log-marginals to its row of ``out``, which has whole groups."""
    for g in range(marginals.shape[1]):
        value = log(maximum(marginals[MASS, g], _TINY)) + marginals[SCALE, g]
        store(out, vector * out.shape[1] + g * WIDTH, value)
