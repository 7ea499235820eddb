"""The compiled twin of ``gram_vmbp``.

The equations are in ``detectors/message_passing/gram_layer.py``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.constellations.base import TRUST
from unfolded_vmbp.kernels.linalg.statistics import SILENT, Statistics, matched_of, unpack
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.functions import exp, midway, phasor, tanh, tanh_ratio
from unfolded_vmbp.kernels.simd.grids import Grid, complex_grid, complex_scratch, empty, scratch
from unfolded_vmbp.kernels.simd.groups import groups_or_none
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    dot,
    maximum,
    minimum,
    pair,
    rounded,
    sqrt,
    total,
    zeros,
)
from unfolded_vmbp.kernels.symbols.alphabet import (
    CIRCLE,
    SQUARE,
    Alphabet,
    boxed,
    factor_priors,
    posterior,
    read_prior,
)
from unfolded_vmbp.kernels.symbols.soft import (
    ETA,
    PRECISIONS,
    DemapWorkspace,
    demap_workspace,
    new_beliefs,
    rows_of,
    write_nearest,
)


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
    symbols: Indices  # [V, K]; empty with a prior, when the decisions wait for the readout


class Channels(NamedTuple):
    """The channels of a tile of vectors, each in a slot: ``Coupling``, and G."""

    gram: Grid  # [slots, K (column), groups]
    leak: Grid  # W, likewise
    power: Grid  # g, [slots, groups]
    inverse_power: Grid
    overlap: Grid  # χ
    total_leak: Grid  # W·1
    slot: Indices  # of each vector


class Tile(NamedTuple):
    """Vectors that are run side by side, because a layer is one long chain of dependent steps.

    Each field is ``[vectors, groups]`` unless said.
    """

    matched: Grid  # z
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
    statistics: Statistics, block: int, channels: Channels, slot: int, buffer: Grid
) -> None:
    """Write a channel's G and its ``Coupling`` to a slot."""
    gram, leak, users = channels.gram[slot], channels.leak[slot], statistics.users
    power, inverse = channels.power[slot], channels.inverse_power[slot]
    unpack(statistics, block, buffer, gram)
    for k in range(users):
        power.scalar[k] = gram.scalar[k, k].real
    for g in range(gram.shape[1]):
        inverse[g] = 1.0 / (power[g] + SILENT)
        for j in range(users):
            leak[j, g] = dot(gram[j, g], gram[j, g]) * inverse[g]
    for k in range(users):
        leak.scalar[k, k] = 0.0
    for g in range(gram.shape[1]):
        overlap = whole = zeros(leak)
        for j in range(users):
            overlap, whole = overlap + leak[j, g] * inverse.scalar[j], whole + leak[j, g]
        channels.overlap[slot, g], channels.total_leak[slot, g] = overlap, whole


@helper
def _on_circle(
    tile: Tile, count: int, groups: int, alphabet: Alphabet, weight: float, sharpness: float
) -> None:
    """``PSK.estimate``, in four passes: a processor overlaps short chains, and not long ones."""
    order, sin = len(alphabet.points), alphabet.spacing / 2
    cos = math.sqrt(max(1 - sin * sin, 0.0))
    for v in range(count):
        for g in range(groups):
            tile.pulled[v, g] = midway(tile.eta[v, g], order)
    for v in range(count):
        for g in range(groups):
            tile.pulled[v, g] = phasor(tile.pulled[v, g].real)
    for v in range(count):
        for g in range(groups):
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
def _axis_moments(alphabet: Alphabet, centre: Lanes, precision: Lanes) -> tuple[Lanes, Lanes]:
    """The mean and variance over an axis's two nearest levels: ``SquareQAM._nearby``."""
    spacing, last = alphabet.spacing, alphabet.factors.shape[1] / 2 - 1
    middle = minimum(maximum(rounded(centre * (1 / spacing)), -last), last) * spacing
    lean = tanh(precision * spacing * (centre - middle))
    return middle + spacing / 2 * lean, spacing * spacing / 4 * (1.0 - lean * lean)


@helper
def _pulled(
    alphabet: Alphabet, eta: Lanes, precision: Lanes, weight: float, nearby: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """``Constellation.estimate``, given the moments of the points ``nearby``."""
    variance = 1.0 / (precision + 1 / alphabet.variance)
    mean = boxed(alphabet, (eta * 0.5 + alphabet.mean / alphabet.variance) * variance)
    sure = precision * alphabet.spacing**2
    sure = weight * sure * sure
    share = sure / (sure + ((1 - weight) * TRUST + 1e-30))
    return mean + share * (nearby[0] - mean), variance + share * (nearby[1] - variance)


@routine
def _enumerate(
    tile: Tile,
    v: int,
    g: int,
    precision: Lanes,
    alphabet: Alphabet,
    values: Floats,
    with_prior: bool,
    buffer: Grid,
) -> None:
    """The parts of ``GramLayer.estimate`` that sum over the points."""
    eta, sharpness, priors = tile.eta[v, g], values[_COLUMN.pull_sharpness], tile.priors[v, g]
    sharp = (eta * sharpness, pair(precision, precision) * sharpness)
    flat_mean, flat = posterior(alphabet, sharp[0], sharp[1], priors, False, buffer)
    if alphabet.form != CIRCLE and alphabet.form != SQUARE:
        tile.mean[v, g], tile.spread[v, g] = _pulled(
            alphabet, eta, precision, values[_COLUMN.pull_weight], (flat_mean, flat.real)
        )
    if with_prior:
        mean, variances = posterior(alphabet, sharp[0], sharp[1], priors, True, buffer)
        excess = tile.spread[v, g] - flat.real - flat.imag
        tile.mean[v, g] = mean + tile.uncertainty[v, g] * (tile.mean[v, g] - flat_mean)
        tile.spread[v, g] = maximum(
            variances.real + variances.imag + tile.uncertainty[v, g] * excess, 0.0
        )


@helper
def _estimate(
    tile: Tile,
    count: int,
    groups: int,
    channels: Channels,
    alphabet: Alphabet,
    values: Floats,
    with_prior: bool,
    buffer: Grid,
) -> None:
    """``GramLayer.estimate`` for a tile."""
    weight, sharpness = values[_COLUMN.pull_weight], values[_COLUMN.pull_sharpness]
    if alphabet.form == CIRCLE:
        _on_circle(tile, count, groups, alphabet, weight, sharpness)
    for v in range(0 if alphabet.form == CIRCLE else count):
        for g in range(groups):
            eta, tile.mean_before[v, g] = tile.eta[v, g], tile.mean[v, g]
            precision = channels.power[channels.slot[v], g] * tile.inverse_variance[v, g]
            if alphabet.form == SQUARE:
                centre = eta * (1.0 / (2.0 * precision + 1e-30))
                re, re_variance = _axis_moments(alphabet, centre.real, precision * sharpness)
                im, im_variance = _axis_moments(alphabet, centre.imag, precision * sharpness)
                nearby = (pair(re, im), re_variance + im_variance)
                tile.mean[v, g], tile.spread[v, g] = _pulled(
                    alphabet, eta, precision, weight, nearby
                )
    if with_prior or (alphabet.form != CIRCLE and alphabet.form != SQUARE):
        for v in range(count):
            for g in range(groups):
                precision = channels.power[channels.slot[v], g] * tile.inverse_variance[v, g]
                _enumerate(tile, v, g, precision, alphabet, values, with_prior, buffer)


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
    floor: float,
    first: bool,
) -> None:
    """``GramLayer.believe`` for one group of one vector.

    ``shared`` is the part of V that all users share, and ``floor`` is c·E|x|².
    """
    power, interference = channels.power[channels.slot[v], g], tile.interference[v, g]
    variance = shared + values[_COLUMN.interference_scale] * interference + floor * power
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
    tile: Tile,
    v: int,
    g: int,
    alphabet: Alphabet,
    prior: Floats,
    vector: int,
    workspace: DemapWorkspace,
) -> None:
    """Start from the prior's moments."""
    bits, flat_belief = workspace.bit_priors, pair(zeros(tile.spread), 0.0)
    read_prior(prior, vector, g, bits)
    factor_priors(bits, tile.priors[v, g])
    mean, variances = posterior(
        alphabet, flat_belief, flat_belief, tile.priors[v, g], True, workspace.terms
    )
    tile.mean[v, g], tile.spread[v, g] = mean, variances.real + variances.imag
    uncertainty = flat_belief.real
    for bit in range(alphabet.bits):
        uncertainty += exp(bits[bit, 0] + bits[bit, 1])
    tile.uncertainty[v, g] = uncertainty * (4 / alphabet.bits)


@helper
def _layers(
    tile: Tile,
    count: int,
    groups: int,
    channels: Channels,
    alphabet: Alphabet,
    table: Floats,
    noise: Floats,
    with_prior: bool,
    buffer: Grid,
) -> None:
    """Run every layer on a tile, each step for all its vectors before the next."""
    for t in range(len(table)):
        values = table[t]
        if t:
            _estimate(tile, count, groups, channels, alphabet, values, with_prior, buffer)
        uniform = t == 0 and not with_prior and alphabet.mean == 0
        for v in range(count):
            _cancel(tile, v, groups, channels, alphabet.variance if uniform else 0.0)
        floor = values[_COLUMN.noise_floor] * alphabet.energy
        misfit_scale = values[_COLUMN.misfit_scale] / channels.gram.shape[1]
        for v in range(count):
            shared = values[_COLUMN.noise_scale] * noise[v] + misfit_scale * tile.misfit[v]
            for g in range(groups):
                _believe(tile, v, g, channels, values, shared, floor, t == 0)


@helper
def _write_beliefs(
    tile: Tile,
    v: int,
    channels: Channels,
    noise: float,
    energy: float,
    rows: Grid,
    diagnostics: Grid,
) -> None:
    """Write a vector's beliefs, and g·E|x|²/σ² + j·|z - Gm|²/(g·σ²) for the readout."""
    for g in range(rows.shape[0]):
        power, residual = channels.power[channels.slot[v], g], tile.residual[v, g]
        precision = power * tile.inverse_variance[v, g]
        rows[g, ETA], rows[g, PRECISIONS] = tile.eta[v, g], pair(precision, precision)
        misfit = dot(residual, residual) * channels.inverse_power[channels.slot[v], g]
        diagnostics[g] = pair(power * energy, misfit) * (1 / noise)


@kernel
def _detect(
    start: int,
    stop: int,
    statistics: Statistics,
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
        np.zeros(size, np.int64),
    )
    factors, entries = alphabet.factors.shape
    tile = Tile(
        matched=complex_scratch(each, like),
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
        misfit=np.zeros(size, like.dtype),
    )
    workspace = demap_workspace(alphabet, entries, like)
    out = LayerOutput(beliefs, diagnostics, symbols)
    _detect_all(start, stop, statistics, alphabet, prior, table, out, channels, tile, workspace)
    return True


@helper
def _detect_all(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    table: Floats,
    out: LayerOutput,
    channels: Channels,
    tile: Tile,
    workspace: DemapWorkspace,
) -> None:
    (size, groups), block, slot = tile.eta.shape, -1, 0
    rows, diagnostic_rows = (
        rows_of(out.beliefs),
        complex_grid(out.diagnostics, out.diagnostics.shape[:2]),
    )
    for first in range(start, stop, size):
        count, noise = min(size, stop - first), statistics.noise[first:]
        for v in range(count):
            if statistics.block[first + v] != block:
                block, slot = statistics.block[first + v], (slot + 1) % size
                _load_channel(statistics, block, channels, slot, workspace.square)
            channels.slot[v] = slot
            for g in range(groups):
                tile.matched[v, g] = matched_of(statistics, first + v, g)
                tile.mean[v, g], tile.spread[v, g] = alphabet.mean, alphabet.variance
                if len(prior):
                    _begin(tile, v, g, alphabet, prior, first + v, workspace)
        _layers(
            tile, count, groups, channels, alphabet, table, noise, len(prior) > 0, workspace.terms
        )
        for v in range(count):
            _write_beliefs(
                tile,
                v,
                channels,
                noise[v],
                alphabet.energy,
                rows[first + v],
                diagnostic_rows[first + v],
            )
        for vector in range(first, first + count if len(out.symbols) else first):
            for g in range(groups):
                write_nearest(alphabet, rows[vector, g], False, vector, g, workspace, out.symbols)


def detect(
    job: Job, statistics: Statistics, alphabet: Alphabet, prior: Floats, table: Floats
) -> LayerOutput:
    """The last layer's output, once ``job`` has run.

    Args:
        table: each layer's ``Scalars``.
    """
    beliefs = new_beliefs(job.count, statistics.users, table.dtype)
    diagnostics = empty((*beliefs.shape[:2], 2), table.dtype)
    symbols = np.empty((0 if len(prior) else job.count, statistics.users), np.int64)
    work = beliefs.shape[1] * WIDTH * len(table) * (5 * statistics.users + 150)
    job.add(
        _detect,
        work,
        statistics,
        alphabet,
        prior,
        table,
        beliefs,
        diagnostics,
        symbols,
        groups_or_none(statistics.users, table),
    )
    return LayerOutput(beliefs, diagnostics, symbols)
