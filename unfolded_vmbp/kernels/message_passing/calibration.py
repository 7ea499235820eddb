"""The compiled twin of the readout that calibrates beliefs: ``detectors/core/calibration.py``."""

from typing import NamedTuple

from unfolded_vmbp.kernels.message_passing.lane_points import (
    ROW,
    LanePoints,
    boxed,
    entries_of,
    in_form,
    numbers_of,
    score,
)
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.functions import cosine, exp, log, tanh, turns
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_grid, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    dot,
    floor,
    if_less,
    lane_numbers,
    maximum,
    minimum,
    pair,
    sqrt,
    total,
    zeros,
)
from unfolded_vmbp.kernels.symbols.alphabet import CIRCLE, ENUMERATED
from unfolded_vmbp.kernels.symbols.soft import ETA, PRECISIONS, new_beliefs, rows_of

FEATURES, HIDDEN = 7, 24
_TILE = 8


class Readout(NamedTuple):
    """The readout's input: a detector's last beliefs, and how well they explain y."""

    beliefs: Floats
    diagnostics: Floats  # snr + j·misfit, a complex grid [V, groups]
    weights: Floats  # ``Calibration.snapshot``
    users: int


@helper
def _nearest(entries: Grid, eta: Lanes, precisions: Lanes) -> Lanes:
    """The most probable point of ``entries [F, m]``."""
    point = pair(zeros(eta), 0.0)
    for f in range(entries.shape[0]):
        entry, best = entries[f, 0], zeros(eta) - 3e38
        for i in range(entries.shape[1]):
            value = score(entries[f, i], eta, precisions)
            entry, best = if_less(best, value, entries[f, i], entry), maximum(best, value)
        point += entry
    return point


@helper
def _alignment(points: LanePoints, g: int, eta: Lanes, precision: Lanes) -> Lanes:
    own, alignment = numbers_of(points)[g], zeros(eta)
    if points.forms != 1 << CIRCLE:
        inside, scale = (
            boxed(own, eta * (1.0 / (2.0 * precision + 1e-30))),
            own[ROW.inverse_spacing],
        )
        cell = pair(floor(inside.real * scale), floor(inside.imag * scale))
        point = (cell + (0.5 + 0.5j)) * own[ROW.spacing]
        if points.forms & 1 << ENUMERATED:
            found = _nearest(entries_of(points)[g], eta, pair(precision, precision))
            point = in_form(own, ENUMERATED, found, point)
        nearness = 1.0 / (1.0 + 8.0 * scale * scale * dot(inside - point, inside - point))
        alignment = 2.0 * nearness * nearness - 1.0
    if points.forms & 1 << CIRCLE:
        in_phase = cosine(turns(pair(eta.real + 1e-12, eta.imag)) * own[ROW.order])
        alignment = in_form(own, CIRCLE, in_phase, alignment)
    return alignment


@helper
def _features(readout: Readout, points: LanePoints, vector: int, out: Grid) -> None:
    """Write a vector's features, before they are bounded, to ``out [groups, FEATURES]``."""
    rows, diagnostics = (
        rows_of(readout.beliefs),
        complex_grid(readout.diagnostics, readout.diagnostics.shape[:2]),
    )
    misfits = relative = alignments = zeros(out)
    for g in range(out.shape[0]):
        eta, precision = rows[vector, g, ETA], rows[vector, g, PRECISIONS].real
        own = numbers_of(points)[g]
        spacing = own[ROW.squared_spacing] / (4.0 * own[ROW.energy])
        snr, misfit = spacing * diagnostics[vector, g].real, diagnostics[vector, g].imag
        concentration = 2.0 * own[ROW.energy] * precision
        if points.forms & 1 << CIRCLE:
            kappa = sqrt(minimum(dot(eta, eta), 1e38) + 1e-12)
            concentration = in_form(own, CIRCLE, kappa, concentration)
        alignment = _alignment(points, g, eta, precision)
        out[g, 0] = log(1.0 + spacing * concentration) - 2.0
        out[g, 1], out[g, 2], out[g, 5] = log(1.0 + snr) - 2.0, log(1.0 + misfit), 2.0 * alignment
        misfits, relative = misfits + misfit, relative + misfit / (1e-3 + snr)
        alignments += if_less(lane_numbers(out), readout.users - g * WIDTH, alignment, 0.0)
    share = 1 / readout.users
    for g in range(out.shape[0]):
        out[g, 3] = log(zeros(out) + (0.1 + total(misfits) * share))
        out[g, 4] = log(zeros(out) + (0.01 + total(relative) * share)) + 2.0
        out[g, 6] = 4 * total(alignments) * share - 2


@helper
def _log_gain(x: Grid, weights: Floats) -> Lanes:
    """The network on bounded features ``x [FEATURES]``."""
    biases = HIDDEN * FEATURES
    result = zeros(x) + at(weights, biases + 2 * HIDDEN)
    for unit in range(HIDDEN):
        value = zeros(x) + at(weights, biases + unit)
        for i in range(FEATURES):
            value += at(weights, unit * FEATURES + i) * x[i]
        result += at(weights, biases + HIDDEN + unit) * value / (1.0 + exp(-value))
    return result


@helper
def _calibrate_all(
    start: int, stop: int, readout: Readout, points: LanePoints, out: Floats, features: Grid
) -> None:
    uncalibrated, rows = rows_of(readout.beliefs), rows_of(out)
    for first in range(start, stop, _TILE):
        count = min(_TILE, stop - first)
        for v in range(count):
            _features(readout, points, first + v, features[v])
        for v in range(count):
            for g in range(rows.shape[1]):
                for i in range(FEATURES):
                    features[v, g, i] = 4.0 * tanh(features[v, g, i] * 0.25)
        for v in range(count):
            for g in range(rows.shape[1]):
                features[v, g, 0] = _log_gain(features[v, g], readout.weights)
        for v in range(count):
            for g in range(rows.shape[1]):
                gain = exp(6.0 * tanh(features[v, g, 0] * (1 / 12)))
                for row in (ETA, PRECISIONS):
                    rows[first + v, g, row] = uncalibrated[first + v, g, row] * gain


@kernel
def _calibrate(start: int, stop: int, readout: Readout, points: LanePoints, out: Floats) -> bool:
    features = scratch((_TILE, out.shape[1], FEATURES), readout.weights)
    _calibrate_all(start, stop, readout, points, out, features)
    return True


def calibrated(job: Job, readout: Readout, points: LanePoints) -> Floats:
    """The calibrated beliefs, once ``job`` has run."""
    out = new_beliefs(job.count, readout.users, readout.weights.dtype)
    job.add(_calibrate, 1000 * WIDTH * out.shape[1], readout, points, out)
    return out
