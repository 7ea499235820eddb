"""The compiled twin of ``gram_vmbp``.

The equations are in ``detectors/message_passing/gram_layer.py``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.constellations.base import TRUST
from unfolded_vmbp.kernels.linalg.statistics import SILENT, Statistics, matched_of, unpack
from unfolded_vmbp.kernels.message_passing.lane_points import (
    ROW,
    LanePoints,
    boxed,
    entries_of,
    in_form,
    numbers_of,
    posterior,
    read_prior,
)
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.functions import midway, phasor, tanh, tanh_ratio
from unfolded_vmbp.kernels.simd.grids import (
    Grid,
    cleared,
    complex_grid,
    complex_scratch,
    empty,
    scratch,
)
from unfolded_vmbp.kernels.simd.groups import groups_or_none
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    dot,
    if_less,
    least,
    maximum,
    minimum,
    pair,
    rounded,
    sqrt,
    total,
    zeros,
)
from unfolded_vmbp.kernels.symbols.alphabet import CIRCLE, ENUMERATED, SQUARE, Alphabet
from unfolded_vmbp.kernels.symbols.soft import (
    ETA,
    PRECISIONS,
    DemapWorkspace,
    demap_workspace,
    new_beliefs,
    rows_of,
    write_nearest,
)

FLOOR_REACH = 1e3
"""The noise floor grows with a user's power up to this many times the weakest user's, or σ².

The floor keeps every estimate a little soft, so that a share of its power is never cancelled. From
a far stronger user, that share would drown the weakest.
"""


class Scalars(NamedTuple):
    """A layer's learned values, in the order of a checkpoint's weights and of the kernel's table.

    Two shares come first, then the positive values, and then those of either sign.
    """

    damping: Any  # d
    pull_weight: Any  # w
    noise_scale: Any  # a
    interference_scale: Any  # b
    noise_floor: Any  # c
    misfit_scale: Any  # e
    step: Any  # s
    pull_sharpness: Any  # γ
    crowding: Any  # q
    onsager: Any  # o
    momentum: Any  # p


_COLUMN = Scalars(*range(len(Scalars._fields)))


class LayerOutput(NamedTuple):
    """The output of the last layer."""

    beliefs: Floats
    diagnostics: Floats  # snr + j·misfit, for the readout
    symbols: Indices  # [V, K]; empty if the decisions are left to a later kernel


class Channels(NamedTuple):
    """The channels of a tile of vectors, each in a slot: ``Coupling``, and G."""

    gram: Grid  # [slots, K (column), groups]
    leak: Grid  # W, likewise
    power: Grid  # g, [slots, groups]
    inverse_power: Grid
    overlap: Grid  # χ
    total_leak: Grid  # W·1
    received: Grid  # g·E|x|²
    weakest: Grid  # in every lane, the least of that among the users who are not silent; [slots]
    slot: Indices  # of each vector


class Tile(NamedTuple):
    """Vectors that are run side by side, because a layer is one long chain of dependent steps.

    Each field is ``[vectors, groups]`` unless said.
    """

    matched: Grid  # z
    floor: Grid  # the power that the noise floor is a share of
    eta: Grid
    inverse_variance: Grid  # 1/V, so that ρ = g/V
    mean: Grid  # m
    mean_before: Grid
    spread: Grid  # v
    residual: Grid  # z - Gm
    smoothed: Grid  # u
    interference: Grid  # I
    pulled: Grid  # on the circle: the choice between the two points beside η
    uncertainty: Grid  # the mean of 1 - tanh²(prior/2) over a user's bits
    priors: Grid  # [vectors, groups, F, m]
    misfit: Floats  # Σ_k |z - Gm|²/g, [vectors]


@helper
def _load_channel(
    statistics: Statistics, block: int, numbers: Grid, channels: Channels, slot: int, buffer: Grid
) -> None:
    """Write a channel's G and its ``Coupling`` to a slot."""
    gram, leak, users = channels.gram[slot], channels.leak[slot], statistics.users
    power, inverse = channels.power[slot], channels.inverse_power[slot]
    unpack(statistics, block, buffer, gram)
    for k in range(users):
        power.scalar[k] = gram.scalar[k, k].real
    weakest = zeros(leak) + math.inf
    for g in range(gram.shape[1]):
        inverse[g] = 1.0 / (power[g] + SILENT)
        received = channels.received[slot, g] = power[g] * numbers[g, ROW.energy]
        weakest = if_less(SILENT, power[g], minimum(weakest, received), weakest)
        for j in range(users):
            leak[j, g] = dot(gram[j, g], gram[j, g]) * inverse[g]
    channels.weakest[slot] = least(weakest)
    for k in range(users):
        leak.scalar[k, k] = 0.0
    for g in range(gram.shape[1]):
        overlap = whole = zeros(leak)
        for j in range(users):
            overlap, whole = overlap + leak[j, g] * inverse.scalar[j], whole + leak[j, g]
        channels.overlap[slot, g], channels.total_leak[slot, g] = overlap, whole


@helper
def _on_circle(
    tile: Tile, count: int, groups: int, numbers: Grid, weight: float, sharpness: float
) -> None:
    """``PSK.estimate``, in four passes: a processor overlaps short chains, and not long ones."""
    for g in range(groups):
        order = numbers[g, ROW.order]
        for v in range(count):
            tile.pulled[v, g] = midway(tile.eta[v, g], order)
    for v in range(count):
        for g in range(groups):
            tile.pulled[v, g] = phasor(tile.pulled[v, g].real)
    for g in range(groups):
        cos, sin = numbers[g, ROW.cosine], numbers[g, ROW.half_spacing]
        for v in range(count):
            eta, middle = tile.eta[v, g], tile.pulled[v, g]
            across = eta.imag * middle.real - eta.real * middle.imag
            edge = sqrt(dot(eta, eta) + 1e-12) * (sharpness * sin * sin)
            tile.pulled[v, g] = middle * pair(cos, sin * tanh_ratio(sharpness * sin * across, edge))
    for v in range(count):
        for g in range(groups):
            eta = tile.eta[v, g]
            mean = eta * (1.0 / (0.5 + sqrt(dot(eta, eta) + 2.25)))
            mean += weight * dot(mean, mean) * (tile.pulled[v, g] - mean)
            tile.mean_before[v, g], tile.mean[v, g] = tile.mean[v, g], mean
            tile.spread[v, g] = maximum(1.0 - dot(mean, mean), 0.0)


@helper
def _axis_moments(own: Grid, centre: Lanes, precision: Lanes) -> tuple[Lanes, Lanes]:
    """The mean and variance over an axis's two nearest levels: ``SquareQAM._nearby``."""
    spacing, last = own[ROW.spacing], own[ROW.last_middle]
    middle = minimum(maximum(rounded(centre * own[ROW.inverse_spacing]), -last), last) * spacing
    lean, half = tanh(precision * spacing * (centre - middle)), own[ROW.half_spacing]
    return middle + half * lean, half * half * (1.0 - lean * lean)


@helper
def _pulled(
    own: Grid, eta: Lanes, precision: Lanes, weight: float, nearby: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """``Constellation.estimate``, given the moments of the points ``nearby``."""
    variance = 1.0 / (precision + own[ROW.precision])
    shift = pair(own[ROW.shift_real], own[ROW.shift_imag])
    mean = boxed(own, (eta * 0.5 + shift) * variance)
    sure = precision * own[ROW.squared_spacing]
    sure = weight * sure * sure
    share = sure / (sure + ((1 - weight) * TRUST + 1e-30))
    return mean + share * (nearby[0] - mean), variance + share * (nearby[1] - variance)


@routine
def _enumerate(
    tile: Tile,
    v: int,
    g: int,
    precision: Lanes,
    points: LanePoints,
    values: Floats,
    with_prior: bool,
    buffer: Grid,
) -> None:
    """The parts of ``GramLayer.estimate`` that sum over the points."""
    eta, sharpness, priors = tile.eta[v, g], values[_COLUMN.pull_sharpness], tile.priors[v, g]
    own, entries = numbers_of(points)[g], entries_of(points)[g]
    sharp = (eta * sharpness, pair(precision, precision) * (sharpness * own[ROW.off_circle]))
    flat_mean, flat = posterior(entries, sharp[0], sharp[1], priors, False, buffer)
    mean, spread = tile.mean[v, g], tile.spread[v, g]
    if points.forms & 1 << ENUMERATED:
        nearby = (flat_mean, flat.real + flat.imag)
        pulled = _pulled(own, eta, precision, values[_COLUMN.pull_weight], nearby)
        mean = in_form(own, ENUMERATED, pulled[0], mean)
        spread = in_form(own, ENUMERATED, pulled[1], spread)
    if with_prior:
        informed, variances = posterior(entries, sharp[0], sharp[1], priors, True, buffer)
        excess, uncertainty = spread - flat.real - flat.imag, tile.uncertainty[v, g]
        mean = informed + uncertainty * (mean - flat_mean)
        spread = maximum(variances.real + variances.imag + uncertainty * excess, 0.0)
    tile.mean[v, g], tile.spread[v, g] = mean, spread


@helper
def _estimate(
    tile: Tile,
    count: int,
    groups: int,
    channels: Channels,
    points: LanePoints,
    values: Floats,
    with_prior: bool,
    buffer: Grid,
) -> None:
    """``GramLayer.estimate`` for a tile. Each form that is in use has its turn."""
    weight, sharpness = values[_COLUMN.pull_weight], values[_COLUMN.pull_sharpness]
    numbers, forms = numbers_of(points), points.forms
    if forms & 1 << CIRCLE:
        _on_circle(tile, count, groups, numbers, weight, sharpness)
    for v in range(0 if forms & 1 << CIRCLE else count):
        for g in range(groups):
            tile.mean_before[v, g] = tile.mean[v, g]
    for v in range(count if forms & 1 << SQUARE else 0):
        for g in range(groups):
            eta, own = tile.eta[v, g], numbers[g]
            precision = channels.power[channels.slot[v], g] * tile.inverse_variance[v, g]
            centre = eta * (1.0 / (2.0 * precision + 1e-30))
            re, re_variance = _axis_moments(own, centre.real, precision * sharpness)
            im, im_variance = _axis_moments(own, centre.imag, precision * sharpness)
            nearby = (pair(re, im), re_variance + im_variance)
            mean, spread = _pulled(own, eta, precision, weight, nearby)
            if forms & 1 << CIRCLE:
                mean = in_form(own, SQUARE, mean, tile.mean[v, g])
                spread = in_form(own, SQUARE, spread, tile.spread[v, g])
            tile.mean[v, g], tile.spread[v, g] = mean, spread
    for v in range(count if with_prior or forms & 1 << ENUMERATED else 0):
        for g in range(groups):
            precision = channels.power[channels.slot[v], g] * tile.inverse_variance[v, g]
            _enumerate(tile, v, g, precision, points, values, with_prior, buffer)


@helper
def _cancel(tile: Tile, v: int, groups: int, channels: Channels, variance: float) -> None:
    """Cancel the interference: write z - Gm, I = Wv and the misfit.

    A positive ``variance`` says that every mean is zero and every v has that value, as in the
    first layer, which saves the products.
    """
    slot, users = channels.slot[v], channels.gram.shape[1]
    gram, leak, mean, spread = (
        channels.gram[slot],
        channels.leak[slot],
        tile.mean[v],
        tile.spread[v],
    )
    misfit = zero = zeros(leak)
    for g in range(groups):
        # Both products in one loop: five independent sums keep the multipliers busy.
        by_real = by_imag = pair(zero, zero)
        interference = channels.total_leak[slot, g] * variance
        for first in range(0 if variance else groups):
            for lane in range(min(WIDTH, users - first * WIDTH)):
                j, m = first * WIDTH + lane, mean.scalar[first, lane]
                by_real, by_imag = by_real + gram[j, g] * m.real, by_imag + gram[j, g] * m.imag
                interference += leak[j, g] * spread.scalar[first, lane]
        residual = tile.matched[v, g] - (by_real + pair(-by_imag.imag, by_imag.real))
        tile.residual[v, g], tile.interference[v, g] = residual, interference
        misfit += dot(residual, residual) * channels.inverse_power[slot, g]
    tile.misfit[v] = total(misfit)


@helper
def _believe(
    tile: Tile,
    v: int,
    g: int,
    channels: Channels,
    values: Floats,
    shared: float,
    first: bool,
) -> None:
    """``GramLayer.believe`` for one group of one vector.

    ``shared`` is the part of V that all users share.
    """
    power, interference = channels.power[channels.slot[v], g], tile.interference[v, g]
    variance = shared + values[_COLUMN.interference_scale] * interference
    variance += values[_COLUMN.noise_floor] * tile.floor[v, g]
    smoothed, extrapolated = tile.residual[v, g], tile.mean[v, g]
    if not first:
        overlap, old = channels.overlap[channels.slot[v], g], tile.smoothed[v, g]
        damping = values[_COLUMN.damping] / (1.0 + values[_COLUMN.crowding] * overlap)
        onsager = values[_COLUMN.onsager] * minimum(interference * tile.inverse_variance[v, g], 2.0)
        smoothed = old + damping * (smoothed + onsager * old - old)
        extrapolated += values[_COLUMN.momentum] * (extrapolated - tile.mean_before[v, g])
    inverse = tile.inverse_variance[v, g] = 1.0 / variance
    tile.smoothed[v, g] = smoothed
    tile.eta[v, g] = (power * extrapolated + values[_COLUMN.step] * smoothed) * (2.0 * inverse)


@routine
def _begin(
    tile: Tile, v: int, g: int, points: LanePoints, prior: Floats, vector: int, buffer: Grid
) -> None:
    """Start from the prior's moments."""
    priors, flat_belief = tile.priors[v, g], pair(zeros(buffer), 0.0)
    doubt = read_prior(prior, points.places, vector, g, buffer, priors)
    tile.uncertainty[v, g] = 4.0 * doubt / numbers_of(points)[g, ROW.bits]
    mean, variances = posterior(
        entries_of(points)[g], flat_belief, flat_belief, priors, True, buffer
    )
    tile.mean[v, g], tile.spread[v, g] = mean, variances.real + variances.imag


@helper
def _layers(
    tile: Tile,
    count: int,
    groups: int,
    channels: Channels,
    points: LanePoints,
    table: Floats,
    noise: Floats,
    with_prior: bool,
    buffer: Grid,
) -> None:
    """Run every layer on a tile, each step for all its vectors before the next."""
    for t in range(len(table)):
        values = table[t]
        if t:
            _estimate(tile, count, groups, channels, points, values, with_prior, buffer)
        variance = 0.0 if t or with_prior else points.uniform_variance
        for v in range(count):
            _cancel(tile, v, groups, channels, variance)
        misfit_scale = values[_COLUMN.misfit_scale] / channels.gram.shape[1]
        for v in range(count):
            shared = values[_COLUMN.noise_scale] * noise[v] + misfit_scale * tile.misfit[v]
            for g in range(groups):
                _believe(tile, v, g, channels, values, shared, t == 0)


@helper
def _write_beliefs(
    tile: Tile,
    v: int,
    channels: Channels,
    noise: float,
    rows: Grid,
    diagnostics: Grid,
) -> None:
    """Write a vector's beliefs, and g·E|x|²/σ² + j·|z - Gm|²/(g·σ²) for the readout."""
    for g in range(rows.shape[0]):
        power, residual = channels.power[channels.slot[v], g], tile.residual[v, g]
        precision = power * tile.inverse_variance[v, g]
        rows[g, ETA], rows[g, PRECISIONS] = tile.eta[v, g], pair(precision, precision)
        misfit = dot(residual, residual) * channels.inverse_power[channels.slot[v], g]
        diagnostics[g] = pair(channels.received[channels.slot[v], g], misfit) * (1 / noise)


@kernel
def _detect(
    start: int,
    stop: int,
    statistics: Statistics,
    points: LanePoints,
    alphabet: Alphabet,
    prior: Floats,
    table: Floats,
    beliefs: Floats,
    diagnostics: Floats,
    symbols: Indices,
    group_count: int | None,
) -> bool:
    users, like = statistics.users, table.ravel()
    groups = 1 if group_count is None else group_count
    size = min(stop - start, max(1, 8 // groups))
    each, square = (size, groups), (size, users, groups)
    channels = Channels(
        complex_scratch(square, like),
        scratch(square, like),
        scratch(each, like),
        scratch(each, like),
        scratch(each, like),
        scratch(each, like),
        scratch(each, like),
        scratch((size,), like),
        cleared(size, 0),
    )
    factors, entries = points.entries.shape[1:3]
    tile = Tile(
        matched=complex_scratch(each, like),
        floor=scratch(each, like),
        eta=complex_scratch(each, like),
        inverse_variance=scratch(each, like),
        mean=complex_scratch(each, like),
        mean_before=complex_scratch(each, like),
        spread=scratch(each, like),
        residual=complex_scratch(each, like),
        smoothed=complex_scratch(each, like),
        interference=scratch(each, like),
        pulled=complex_scratch(each, like),
        uncertainty=scratch(each, like),
        priors=scratch((size, groups, factors, entries * min(len(prior), 1)), like),
        misfit=cleared(size, like),
    )
    workspace = demap_workspace(alphabet, entries, like)
    out = LayerOutput(beliefs, diagnostics, symbols)
    _detect_all(
        start, stop, statistics, points, alphabet, prior, table, out, channels, tile, workspace
    )
    return True


@helper
def _detect_all(
    start: int,
    stop: int,
    statistics: Statistics,
    points: LanePoints,
    alphabet: Alphabet,
    prior: Floats,
    table: Floats,
    out: LayerOutput,
    channels: Channels,
    tile: Tile,
    workspace: DemapWorkspace,
) -> None:
    (size, groups), block, slot = tile.eta.shape, -1, 0
    numbers, buffer = numbers_of(points), workspace.terms
    rows, diagnostic_rows = (
        rows_of(out.beliefs),
        complex_grid(out.diagnostics, out.diagnostics.shape[:2]),
    )
    for first in range(start, stop, size):
        count, noise = min(size, stop - first), statistics.noise[first:]
        for v in range(count):
            if statistics.block[first + v] != block:
                block, slot = statistics.block[first + v], (slot + 1) % size
                _load_channel(statistics, block, numbers, channels, slot, workspace.square)
            channels.slot[v] = slot
            reach = FLOOR_REACH * maximum(channels.weakest[slot], noise[v])
            for g in range(groups):
                tile.floor[v, g] = minimum(channels.received[slot, g], reach)
                tile.matched[v, g] = matched_of(statistics, first + v, g)
                tile.mean[v, g] = pair(numbers[g, ROW.mean_real], numbers[g, ROW.mean_imag])
                tile.spread[v, g] = numbers[g, ROW.variance]
                if len(prior):
                    _begin(tile, v, g, points, prior, first + v, buffer)
        _layers(tile, count, groups, channels, points, table, noise, len(prior) > 0, buffer)
        for v in range(count):
            vector = first + v
            _write_beliefs(tile, v, channels, noise[v], rows[vector], diagnostic_rows[vector])
        for vector in range(first, first + count if len(out.symbols) else first):
            for g in range(groups):
                write_nearest(alphabet, rows[vector, g], False, vector, g, workspace, out.symbols)


def detect(
    job: Job,
    statistics: Statistics,
    points: LanePoints,
    alphabet: Alphabet,
    prior: Floats,
    table: Floats,
    decides: bool,
) -> LayerOutput:
    """The last layer's output, once ``job`` has run.

    Args:
        table: each layer's ``Scalars``.
        decides: whether to decide too, with no prior and with ``alphabet`` for every user.
    """
    beliefs = new_beliefs(job.count, statistics.users, table.dtype)
    diagnostics = empty((*beliefs.shape[:2], 2), table.dtype)
    symbols = np.empty((job.count * decides, statistics.users), np.int64)
    work = beliefs.shape[1] * WIDTH * len(table) * (5 * statistics.users + 150)
    job.add(
        _detect,
        work,
        statistics,
        points,
        alphabet,
        prior,
        table,
        beliefs,
        diagnostics,
        symbols,
        groups_or_none(statistics.users, table),
    )
    return LayerOutput(beliefs, diagnostics, symbols)
