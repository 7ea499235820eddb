"""The compiled twin of ``vmbp``; ``detectors/message_passing/vmbp.py`` has the equations."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.linalg.statistics import SILENT, bounded_noise, noise_at, safe_gain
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
from unfolded_vmbp.kernels.runtime.job import KernelInput, run
from unfolded_vmbp.kernels.simd.functions import bessel_ratio
from unfolded_vmbp.kernels.simd.grids import (
    Grid,
    at,
    complex_grid,
    complex_scratch,
    empty,
    load,
    scratch,
)
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    below,
    conj,
    dot,
    evens,
    odds,
    pair,
    plus_product,
    sqrt,
    total,
    zeros,
)
from unfolded_vmbp.kernels.symbols.soft import (
    ETA,
    PRECISIONS,
    new_beliefs,
    rows_of,
)

_DAMPING, _NOISE_SCALE, _NOISE_FLOOR = range(3)


class Graph(NamedTuple):
    """One vector's messages, on the unit circle."""

    h: Grid  # [N, groups]
    messages: Grid  # to the symbols, [N, groups]
    contributions: Grid  # h·m₁ on a strip of antennas, [strip, groups]
    belief: Grid  # the sum of the messages, [groups]
    total_belief: Grid  # the last belief with the prior
    prior: Grid  # η₀
    means: Grid  # m₁ of the last belief
    point_priors: Grid  # of one group, [F, m]
    buffer: Grid  # [m]


@helper
def _moment(eta: Lanes) -> Lanes:
    return eta * bessel_ratio(dot(eta, eta))


@helper
def _read_channel(h: Floats, block: int, out: Grid) -> float:
    """Copy a channel to ``out`` at a mean column power of one. Return the gain, or NaN."""
    antennas, users, gain, energy = h.shape[1], h.shape[2] // 2, 1.0, 1.0
    for rescaled in (False, True):
        squares = zeros(out)
        for n in range(antennas):
            row = (block * antennas + n) * 2 * users
            for g in range(users // WIDTH):
                low, high = load(h, row + 2 * g * WIDTH), load(h, row + (2 * g + 1) * WIDTH)
                out[n, g] = pair(evens(low, high), odds(low, high))
            for k in range(users // WIDTH * WIDTH, users):
                out.scalar[n, k] = complex(at(h, row + 2 * k), at(h, row + 2 * k + 1))
            for g in range(out.shape[1]):
                entries = out[n, g] = out[n, g] * gain
                squares += dot(entries, entries)
        energy = total(squares)
        if rescaled or 1e-16 < energy < 1e16:
            break
        gain = safe_gain(h, block)
    scale = math.sqrt(users / energy) if energy else 1.0
    for n in range(antennas):
        for g in range(out.shape[1]):
            out[n, g] *= scale
    return gain * scale


@routine
def _read_prior(points: LanePoints, prior: Floats, vector: int, graph: Graph) -> None:
    """Write each user's prior as a von Mises parameter η₀: the twin of ``prior_message``."""
    out, priors, buffer = graph.prior, graph.point_priors, graph.buffer
    flat_belief = pair(zeros(out), 0.0)
    for g in range(out.shape[0]):
        entries, energy = entries_of(points)[g], numbers_of(points)[g, ROW.energy]
        read_prior(prior, points.places, vector, g, buffer, priors)
        out[g] = flat_belief
        for with_prior in range(int(points.uniform_variance > 0), 2):
            mean, variances = posterior(
                entries, flat_belief, flat_belief, priors, with_prior == 1, buffer
            )
            variance = (variances.real + variances.imag) / energy
            out[g] = mean * ((1.0 + variance) / (sqrt(energy) * (variance + 1e-15))) - out[g]


@helper
def _update(
    graph: Graph,
    y: Floats,
    vector: int,
    gain: float,
    first: int,
    last: int,
    keep: float,
    weight: float,
) -> None:
    """message ← keep·message + weight·h*·(y - the others' contributions), and sum them up."""
    antennas, groups = graph.h.shape
    for n in range(first, last):
        expected = graph.contributions[n - first, 0]
        for g in range(1, groups):
            expected += graph.contributions[n - first, g]
        sample = 2 * (vector * antennas + n)
        residual = complex(
            at(y, sample) * gain - total(expected.real),
            at(y, sample + 1) * gain - total(expected.imag),
        )
        for g in range(groups):
            cleaned = graph.contributions[n - first, g] + residual
            message = plus_product(
                keep * graph.messages[n, g], conj(graph.h[n, g]) * weight, cleaned
            )
            graph.messages[n, g] = message
            graph.belief[g] += message


@helper
def _moved(graph: Graph, tolerance: float) -> bool:
    """Whether a belief's mean is further than ``tolerance`` from ``means``, which it replaces."""
    moved = 0
    for g in range(graph.belief.shape[0]):
        mean = _moment(graph.belief[g])
        moved |= below(tolerance * tolerance, dot(mean - graph.means[g], mean - graph.means[g]))
        graph.means[g] = mean
    return moved != 0


@helper
def _iterate(
    graph: Graph,
    y: Floats,
    vector: int,
    gain: float,
    noise: float,
    table: Floats,
    tolerance: float,
) -> None:
    (antennas, groups), strip = graph.h.shape, graph.contributions.shape[0]
    for t in range(len(table)):
        damping = table[t, _DAMPING] if t else 1.0
        weight = 2 * damping / (table[t, _NOISE_SCALE] * noise + table[t, _NOISE_FLOOR])
        for g in range(groups):
            graph.total_belief[g] = (
                graph.prior[g] + graph.belief[g] if t else _moment(graph.prior[g])
            )
            graph.belief[g] = 0.0
        # Antennas go in strips that stay in the first-level cache between the two half-steps.
        for first in range(0, antennas, strip):
            last = min(antennas, first + strip)
            for g in range(groups):
                total_belief = graph.total_belief[g]
                for n in range(first, last):
                    mean = _moment(total_belief - graph.messages[n, g]) if t else total_belief
                    graph.contributions[n - first, g] = mean * graph.h[n, g]
            _update(graph, y, vector, gain, first, last, 1 - damping, weight)
        if tolerance >= 0 and not _moved(graph, tolerance) and t:
            break


@routine
def _write_diagnostics(
    graph: Graph, y: Floats, vector: int, gain: float, noise: float, diagnostics: Grid
) -> None:
    """Write g/σ² + j·|Hᴴ(y - Hm)|²/(g·σ²) for the readout, with m the last beliefs' means."""
    (antennas, groups), means, matched = graph.h.shape, graph.total_belief, graph.means
    for g in range(groups):
        means[g] = _moment(graph.prior[g] + graph.belief[g])
        matched[g], diagnostics[g] = 0.0, 0.0
    for n in range(antennas):
        expected = means[0] * graph.h[n, 0]
        for g in range(1, groups):
            expected += means[g] * graph.h[n, g]
        sample = 2 * (vector * antennas + n)
        residual = complex(
            at(y, sample) * gain - total(expected.real),
            at(y, sample + 1) * gain - total(expected.imag),
        )
        for g in range(groups):
            matched[g] += conj(graph.h[n, g]) * residual
            diagnostics[g] += pair(dot(graph.h[n, g], graph.h[n, g]), 0.0)
    for g in range(groups):
        power = diagnostics[g].real
        diagnostics[g] = pair(power, dot(matched[g], matched[g]) / (power + SILENT)) * (1 / noise)


@helper
def _detect_all(
    start: int,
    stop: int,
    inputs: KernelInput,
    points: LanePoints,
    prior: Floats,
    table: Floats,
    tolerance: float,
    beliefs: Floats,
    diagnostics: Floats,
    graph: Graph,
) -> bool:
    rows, noise_var, gain = rows_of(beliefs), inputs.noise_var, 1.0
    scale = 1 / math.sqrt(numbers_of(points).scalar[0, ROW.energy, 0])
    for vector in range(start, stop):
        block, position = divmod(vector, inputs.y.shape[1])
        if position == 0 or vector == start:
            gain = _read_channel(inputs.h, block, graph.h)
        noise = noise_at(noise_var, block, position)
        noise = bounded_noise(noise * gain * gain, inputs.noise_floor) * scale * scale
        if len(prior):
            _read_prior(points, prior, vector, graph)
        _iterate(graph, inputs.y, vector, gain * scale, noise, table, tolerance)
        for g in range(rows.shape[1]):
            eta = graph.belief[g]
            if below(absolute(eta.real) + absolute(eta.imag), math.inf) != 2**WIDTH - 1:
                return False
            # Any precision describes the same belief on a circle.
            rows[vector, g, ETA], rows[vector, g, PRECISIONS] = eta * scale, 1 + 1j
            if len(diagnostics):  # the readout asks for the one that centres it on the circle
                precision = (sqrt(dot(eta, eta)) + 1e-12) * (scale * scale / 2)
                rows[vector, g, PRECISIONS] = pair(precision, precision)
        if len(diagnostics):
            own = complex_grid(diagnostics, diagnostics.shape[:2])[vector]
            _write_diagnostics(graph, inputs.y, vector, gain * scale, noise, own)
    return True


@kernel
def _detect(
    start: int,
    stop: int,
    inputs: KernelInput,
    points: LanePoints,
    prior: Floats,
    table: Floats,
    tolerance: float,
    beliefs: Floats,
    diagnostics: Floats,
) -> bool:
    groups, like = groups_of(inputs.h.shape[2] // 2), table.ravel()
    edges, each = (inputs.h.shape[1], groups), (groups,)
    graph = Graph(
        h=complex_scratch(edges, like),
        messages=complex_scratch(edges, like),
        contributions=complex_scratch((max(1, 64 // groups), groups), like),
        belief=complex_scratch(each, like),
        total_belief=complex_scratch(each, like),
        prior=complex_scratch(each, like),
        means=complex_scratch(each, like),
        point_priors=scratch(points.entries.shape[1:3], like),
        buffer=scratch(points.entries.shape[2:3], like),
    )
    return _detect_all(
        start, stop, inputs, points, prior, table, tolerance, beliefs, diagnostics, graph
    )


def detect(
    inputs: KernelInput,
    points: LanePoints,
    prior: Floats,
    table: Floats,
    tolerance: float | None,
    with_diagnostics: bool,
) -> tuple[Floats, Floats] | None:
    """The beliefs and the readout's diagnostics; None if the input is not finite.

    Args:
        table: each layer's damping, noise scale and noise floor.
        with_diagnostics: without it, the diagnostics are empty.
    """
    blocks, length, antennas, users = inputs.sizes
    beliefs = new_beliefs(blocks * length, users, table.dtype)
    diagnostics = empty((len(beliefs) * with_diagnostics, beliefs.shape[1], 2), table.dtype)
    work, stop_at = 80 * antennas * users * len(table), -1.0 if tolerance is None else tolerance
    finite = run(_detect, inputs, work, points, prior, table, stop_at, beliefs, diagnostics)
    return (beliefs, diagnostics) if finite else None
