"""The compiled twin of ``gram_vmbp``; ``detectors/gram_layer.py`` has the equations."""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.constellations.base import TRUST
from unfolded_vmbp.kernels.linalg.statistics import SILENT, Statistics, matched_of, unpack
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.functions import exp, midway, phasor, tanh, tanh_ratio
from unfolded_vmbp.kernels.simd.grids import (
    Floats,
    Grid,
    Indices,
    complex_grid,
    complex_scratch,
    empty,
    scratch,
)
from unfolded_vmbp.kernels.simd.groups import wide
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
    Spare,
    new_beliefs,
    rows_of,
    spare_for,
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


class Found(NamedTuple):
    """What the layers leave."""

    beliefs: Floats
    signs: Floats  # for the readout
    symbols: Indices  # [V, K]; empty with a prior, when the decisions wait for the readout


class Channels(NamedTuple):
    """The channels of a tile of vectors, each in a slot: ``Coupling``, and G."""

    gram: Grid  # [slots, K (column), groups]
    leak: Grid  # W, likewise
    power: Grid  # g, [slots, groups]
    inverse_power: Grid
    overlap: Grid  # κ
    whole_leak: Grid  # W·1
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
    doubt: Grid  # the mean of 1 - tanh²(prior/2) over a user's bits
    priors: Grid  # [vectors, groups, F, m]
    misfit: Floats  # Σ_k |z - Gm|²/g, [vectors]


@helper
def _couple(statistics: Statistics, block: int, channels: Channels, slot: int, spare: Grid) -> None:
    gram, leak, users = channels.gram[slot], channels.leak[slot], statistics.users
    power, inverse = channels.power[slot], channels.inverse_power[slot]
    unpack(statistics, block, spare, gram)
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
        channels.overlap[slot, g], channels.whole_leak[slot, g] = overlap, whole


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
def _stair(alphabet: Alphabet, centre: Lanes, precision: Lanes) -> tuple[Lanes, Lanes]:
    """One axis of ``SquareQAM._nearby``."""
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
    spare: Grid,
) -> None:
    """The parts of ``GramLayer.estimate`` that sum over the points."""
    eta, sharpness, priors = tile.eta[v, g], values[_COLUMN.pull_sharpness], tile.priors[v, g]
    sharp = (eta * sharpness, pair(precision, precision) * sharpness)
    flat_mean, flat = posterior(alphabet, sharp[0], sharp[1], priors, False, spare)
    if alphabet.form != CIRCLE and alphabet.form != SQUARE:
        tile.mean[v, g], tile.spread[v, g] = _pulled(
            alphabet, eta, precision, values[_COLUMN.pull_weight], (flat_mean, flat.real)
        )
    if with_prior:
        mean, variances = posterior(alphabet, sharp[0], sharp[1], priors, True, spare)
        excess = tile.spread[v, g] - flat.real - flat.imag
        tile.mean[v, g] = mean + tile.doubt[v, g] * (tile.mean[v, g] - flat_mean)
        tile.spread[v, g] = maximum(
            variances.real + variances.imag + tile.doubt[v, g] * excess, 0.0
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
    spare: Grid,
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
                re, re_variance = _stair(alphabet, centre.real, precision * sharpness)
                im, im_variance = _stair(alphabet, centre.imag, precision * sharpness)
                stair = (pair(re, im), re_variance + im_variance)
                tile.mean[v, g], tile.spread[v, g] = _pulled(
                    alphabet, eta, precision, weight, stair
                )
    if with_prior or (alphabet.form != CIRCLE and alphabet.form != SQUARE):
        for v in range(count):
            for g in range(groups):
                precision = channels.power[channels.slot[v], g] * tile.inverse_variance[v, g]
                _enumerate(tile, v, g, precision, alphabet, values, with_prior, spare)


@helper
def _cancel(tile: Tile, v: int, groups: int, channels: Channels, variance: float) -> None:
    """Write z - Gm, I = Wv and the misfit. A positive ``variance`` says that m = 0 and v is it."""
    slot, users = channels.slot[v], channels.gram.shape[1]
    gram, leak, mean, spread = (
        channels.gram[slot],
        channels.leak[slot],
        tile.mean[v],
        tile.spread[v],
    )
    misfit = none = zeros(leak)
    for g in range(groups):
        # Both products in one loop: five independent sums keep the multipliers busy.
        by_real = by_imag = pair(none, none)
        interference = channels.whole_leak[slot, g] * variance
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
    smoothed, ahead = tile.residual[v, g], tile.mean[v, g]
    if not first:
        overlap, old = channels.overlap[channels.slot[v], g], tile.smoothed[v, g]
        damping = values[_COLUMN.damping] / (1.0 + values[_COLUMN.crowding] * overlap)
        echo = values[_COLUMN.onsager] * minimum(interference * tile.inverse_variance[v, g], 2.0)
        smoothed = old + damping * (smoothed + echo * old - old)
        ahead += values[_COLUMN.momentum] * (ahead - tile.mean_before[v, g])
    inverse = tile.inverse_variance[v, g] = 1.0 / variance
    tile.smoothed[v, g] = smoothed
    tile.eta[v, g] = (power * ahead + values[_COLUMN.step] * smoothed) * (2.0 * inverse)


@routine
def _begin(
    tile: Tile, v: int, g: int, alphabet: Alphabet, prior: Floats, vector: int, spare: Spare
) -> None:
    """Start from the prior's moments."""
    bits, nothing = spare.bit_priors, pair(zeros(tile.spread), 0.0)
    read_prior(prior, vector, g, bits)
    factor_priors(bits, tile.priors[v, g])
    mean, variances = posterior(alphabet, nothing, nothing, tile.priors[v, g], True, spare.terms)
    tile.mean[v, g], tile.spread[v, g] = mean, variances.real + variances.imag
    doubt = nothing.real
    for bit in range(alphabet.bits):
        doubt += exp(bits[bit, 0] + bits[bit, 1])
    tile.doubt[v, g] = doubt * (4 / alphabet.bits)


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
    spare: Grid,
) -> None:
    """Run every layer on a tile, each step for all its vectors before the next."""
    for t in range(len(table)):
        values = table[t]
        if t:
            _estimate(tile, count, groups, channels, alphabet, values, with_prior, spare)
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
def _report(
    tile: Tile, v: int, channels: Channels, noise: float, energy: float, rows: Grid, signs: Grid
) -> None:
    """Write a vector's beliefs, and g·E|x|²/σ² + j·|z - Gm|²/(g·σ²) for the readout."""
    for g in range(rows.shape[0]):
        power, residual = channels.power[channels.slot[v], g], tile.residual[v, g]
        precision = power * tile.inverse_variance[v, g]
        rows[g, ETA], rows[g, PRECISIONS] = tile.eta[v, g], pair(precision, precision)
        misfit = dot(residual, residual) * channels.inverse_power[channels.slot[v], g]
        signs[g] = pair(power * energy, misfit) * (1 / noise)


@kernel
def _detect(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    table: Floats,
    beliefs: Floats,
    signs: Floats,
    symbols: Indices,
    many: int | None,
) -> bool:
    users, like = statistics.users, table.ravel()
    groups = 1 if many is None else many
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
        doubt=scratch(each, like),
        priors=scratch((size, groups, factors, entries * min(len(prior), 1)), like),
        misfit=np.zeros(size, like.dtype),
    )
    spare = spare_for(alphabet, entries, like)
    found = Found(beliefs, signs, symbols)
    _detect_all(start, stop, statistics, alphabet, prior, table, found, channels, tile, spare)
    return True


@helper
def _detect_all(
    start: int,
    stop: int,
    statistics: Statistics,
    alphabet: Alphabet,
    prior: Floats,
    table: Floats,
    found: Found,
    channels: Channels,
    tile: Tile,
    spare: Spare,
) -> None:
    (size, groups), block, slot = tile.eta.shape, -1, 0
    rows, sign_rows = rows_of(found.beliefs), complex_grid(found.signs, found.signs.shape[:2])
    for first in range(start, stop, size):
        count, noise = min(size, stop - first), statistics.noise[first:]
        for v in range(count):
            if statistics.block[first + v] != block:
                block, slot = statistics.block[first + v], (slot + 1) % size
                _couple(statistics, block, channels, slot, spare.square)
            channels.slot[v] = slot
            for g in range(groups):
                tile.matched[v, g] = matched_of(statistics, first + v, g)
                tile.mean[v, g], tile.spread[v, g] = alphabet.mean, alphabet.variance
                if len(prior):
                    _begin(tile, v, g, alphabet, prior, first + v, spare)
        _layers(tile, count, groups, channels, alphabet, table, noise, len(prior) > 0, spare.terms)
        for v in range(count):
            _report(
                tile, v, channels, noise[v], alphabet.energy, rows[first + v], sign_rows[first + v]
            )
        for vector in range(first, first + count if len(found.symbols) else first):
            for g in range(groups):
                write_nearest(alphabet, rows[vector, g], False, vector, g, spare, found.symbols)


def detect(
    job: Job, statistics: Statistics, alphabet: Alphabet, prior: Floats, table: Floats
) -> Found:
    """What the layers find, once ``job`` has run.

    Args:
        table: each layer's ``Scalars``.
    """
    beliefs = new_beliefs(job.count, statistics.users, table.dtype)
    signs = empty((*beliefs.shape[:2], 2), table.dtype)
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
        signs,
        symbols,
        wide(statistics.users, table),
    )
    return Found(beliefs, signs, symbols)
