"""One layer of ``beam_vmbp``: from the paths to a list of their children, and on to new paths."""

import math

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.search.beam_state import (
    CHILD,
    METRIC,
    Layer,
    groups_in,
    parents_and_errors,
    write_steps,
)
from unfolded_vmbp.kernels.search.trees import Trees, slope_at, threshold_of
from unfolded_vmbp.kernels.simd.grids import Grid, at, put
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    below,
    count_bits,
    dot,
    if_equal,
    if_less,
    lane_numbers,
    least,
    lowest_bit,
    maximum,
    minimum,
    most,
    plus_product,
    zeros,
)
from unfolded_vmbp.kernels.simd.shuffles import append, pick


@helper
def step_of(layer: Layer, point: Lanes, centre: complex) -> Lanes:
    """What points add to a path with this ``centre``, but for their penalties."""
    error, off = point - centre, point - complex(layer.mean_real, layer.mean_imag)
    return layer.precision * (layer.spread - dot(off, off)) + layer.weight * dot(error, error)


@helper
def list_root(
    layer: Layer, centre: complex, penalties: Floats, inflation: float, margin: float, out: Grid
) -> int:
    """List the root's children within the margin. There is one path, so the lanes hold points."""
    order, metrics = layer.rows * layer.columns, out[METRIC]
    for g in range(groups_of(order)):
        step = step_of(layer, layer.points[g], centre)
        metrics[g] = if_less(lane_numbers(out), order - g * WIDTH, step, math.inf)
    for i in range(layer.rows if len(penalties) else 0):
        for j in range(layer.columns):
            column = at(penalties, layer.first_penalty + layer.rows + j) if layer.columns > 1 else 0
            metrics.scalar[i * layer.columns + j] += at(penalties, layer.first_penalty + i) + column
    best, count = metrics[0], 0
    for g in range(1, groups_of(order)):
        best = minimum(metrics[g], best)
    threshold = threshold_of(least(best), inflation, 0, margin)
    for g in range(groups_of(order)):
        metric = metrics[g]
        chosen = below(metric, threshold)
        append(metrics, count, metric, chosen)
        append(out[CHILD], count, lane_numbers(out) + g * WIDTH, chosen)
        count += count_bits(chosen)
    return count


@helper
def expand(
    layer: Layer, costs: Grid, centres: Grid, metrics: Grid, alive: int, steps: Grid, lowest: Grid
) -> tuple[Lanes, Lanes]:
    """Write the paths' steps. Return the best and the worst of the paths' best children."""
    best = zeros(steps) + math.inf
    worst = -best
    for p in range(groups_in(metrics, alive)):
        row, column = write_steps(layer, costs, centres[p], metrics[p], p, steps)
        lowest[0, p], lowest[1, p] = row, column
        best, worst = minimum(row + column, best), maximum(row + column, worst)
    return least(best), most(worst)


@helper
def _list(metric: Lanes, child: Lanes, bound: Lanes, count: int, out: Grid) -> int:
    """Add the children below ``bound`` to a list of ``count``. Return its new length."""
    chosen = below(metric, bound)
    append(out[METRIC], count, metric, chosen)
    append(out[CHILD], count, child, chosen)
    return count + count_bits(chosen)


@helper
def list_children(
    layer: Layer, steps: Grid, lowest: Grid, alive: int, bound: Lanes, running: Indices, out: Grid
) -> int:
    """Pack the children below ``bound`` into a list. Return their number.

    Of a large constellation few rows and columns have any, so those are found first.
    """
    rows, columns, count = layer.rows, layer.columns, 0
    for p in range(groups_in(lowest[0], alive)):
        found, first_child = 0, (lane_numbers(out) + p * WIDTH) * (rows * columns)
        if rows * columns <= WIDTH:  # loops that end unpredictably would cost more than they save
            for i in range(rows):
                for j in range(columns):
                    count = _list(steps[i, p] + steps[rows + j, p], first_child, bound, count, out)
                    first_child += 1.0
            continue
        for i in range(rows):
            put(running, found, i)
            found += below(steps[i, p] + lowest[1, p], bound) != 0
        last_row = found
        for j in range(columns):
            put(running, found, j)
            found += below(lowest[0, p] + steps[rows + j, p], bound) != 0
        for row in range(last_row):
            i = at(running, row)
            for column in range(last_row, found):
                j = at(running, column)
                child = first_child + (i * columns + j)
                count = _list(steps[i, p] + steps[rows + j, p], child, bound, count, out)
    return count


@helper
def pad_list(listed: Grid, count: int) -> None:
    """Pad the list's last group with children of infinite cost."""
    append(listed[METRIC], count, zeros(listed) + INFINITE_COST, EVERY_LANE)
    append(listed[CHILD], count, zeros(listed), EVERY_LANE)


@helper
def place_in(values: Grid, count: int, wanted: Lanes) -> int:
    """The place of the first of ``count`` values that is ``wanted``; ``count`` if none is."""
    for g in range(groups_in(values, count)):
        lane = lowest_bit(below(if_equal(values[g], wanted, 0.0, 1.0), 0.5))
        if lane < WIDTH:
            return min(g * WIDTH + lane, count)
    return count


@helper
def advance(
    layer: Layer,
    trees: Trees,
    vector: int,
    level: int,
    listed: Grid,
    count: int,
    centres: Grid,
    out: Grid,
) -> None:
    """Make the listed children the paths ``out``, and move their undecided users' centres.

    Levels write to the two copies of the centres in turn. So a decided level's own centres stay.
    """
    old, new = centres[level & 1], centres[1 - (level & 1)]
    for p in range(groups_in(out[CHILD], count)):
        child = out[CHILD, p] = listed[CHILD, p]
        out[METRIC, p] = listed[METRIC, p]
        parent, error = parents_and_errors(layer, old[level], child)
        for later in range(level + 1, old.shape[0]):
            slope = slope_at(trees, vector, level, later)
            new[later, p] = plus_product(pick(old[later], parent), error, slope)


@helper
def best_leaf(layer: Layer, steps: Grid, lowest: Grid, alive: int, best: Lanes) -> int:
    """The last level's child that has the ``best`` metric."""
    for p in range(groups_in(lowest[0], alive)):
        lowest[1, p] += lowest[0, p]
    parent = min(place_in(lowest[1], alive, best), alive - 1)
    row = column = 0
    for i in range(1, layer.rows):
        row = i if steps.scalar[i, parent] < steps.scalar[row, parent] else row
    for j in range(1, layer.columns):
        better = steps.scalar[layer.rows + j, parent] < steps.scalar[layer.rows + column, parent]
        column = j if better else column
    return (parent * layer.rows + row) * layer.columns + column
