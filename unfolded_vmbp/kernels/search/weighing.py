"""The compiled twins of ``Opinions`` and ``Weighing``, in ``detectors/search/beam_readout.py``.

The lanes hold vectors. A user's marginal has one factor, or one for each axis.
"""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.few_users.inversion import Given, given_for, gram_at, mean_of, read
from unfolded_vmbp.kernels.linalg.statistics import SILENT, Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.search.trees import (
    AT_ROOT,
    CENTRE_IMAG,
    CENTRE_REAL,
    DEPTH,
    PRECISION,
    WEIGHT,
)
from unfolded_vmbp.kernels.simd.functions import decay, exp, log, logaddexp, tanh
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_scratch, part, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    dot,
    if_equal,
    maximum,
    minimum,
    minus_product,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import read_rows
from unfolded_vmbp.kernels.symbols import marginals as output
from unfolded_vmbp.kernels.symbols.marginals import AXIS_RANGE, Tile, factors_of
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BITS,
    COLUMNS,
    FIRST_MARGINAL,
    FIRST_PENALTY,
    RADIUS,
    SPACING,
    VARIANCE,
    UserAlphabets,
    entries_of,
    points_of,
    shape_of,
    size_of,
)

KNOWN_RATE = 4.0
"""The closing layer's share falls by e^this with each σ² of interference that the priors leave.
With less, ``extrinsic`` knows more than is possible: that layer echoes the prior."""
FEATURES, HIDDEN, OUTPUTS = 14, 24, 7
(
    _ENTROPY, _MEAN_ENTROPY, _REACHED, _LEAST_REACHED, _OWN_VARIANCE,
    _ROOT_VARIANCE, _INTERFERENCE, _DEPTH, _MISFIT, _PRIOR_ENTROPY,
    _CLOSING_ENTROPY, _CLOSING_SURPRISE, _LINEAR_ENTROPY, _LINEAR_SURPRISE,
) = range(FEATURES)  # fmt: skip
_ETA, _PRECISION = range(2)


class _Opinions(NamedTuple):
    table: Grid  # a row of ``Trees.table``
    penalties: Grid  # ``Tile.penalties`` for each place of the marginals
    posterior: Grid  # the tree's, likewise
    mean: Grid  # its moments, [K]
    spread: Grid
    prior_spread: Grid  # the variance that the prior alone leaves, [K]
    beliefs: Grid  # η and ρ of the closing layer and of L-MMSE, [K, 2, 2]
    features: Grid  # [K, FEATURES]
    units: Grid  # the network's activations, [HIDDEN + OUTPUTS + 1]
    terms: Grid  # [M]
    beyond: Grid  # what a user's marginals have below ``-AXIS_RANGE``, [M]


@helper
def _values_of(alphabets: UserAlphabets, user: int, factors: int) -> Grid:
    """What each place of a user's marginals stands for: a level of an axis, or a point."""
    return entries_of(alphabets, user) if factors == 2 else points_of(alphabets, user)


@routine
def _normalise(terms: Grid, count: int, out: Grid) -> tuple[Lanes, Lanes]:
    """Write the probabilities of the logits ``terms``. Return their log-mass and their entropy."""
    peak, mass, moment = terms[0], zeros(terms), zeros(terms)
    for i in range(1, count):
        peak = maximum(terms[i], peak)
    for i in range(count):
        excess = maximum(terms[i] - peak, -60.0)
        weight = out[i] = decay(excess)
        mass, moment = mass + weight, moment + weight * excess
    inverse, log_mass = 1.0 / mass, log(mass)
    for i in range(count):
        out[i] *= inverse
    return peak + log_mass, log_mass - moment * inverse


@helper
def _moments(
    probabilities: Grid, values: Grid, first: int, size: int, spread: Lanes
) -> tuple[Lanes, Lanes]:
    """The mean of a factor whose ``values`` begin at ``first``, and ``spread`` + its variance."""
    mean = pair(zeros(spread), zeros(spread))
    for i in range(size):
        mean += probabilities[i] * values.scalar[first + i]
    for i in range(size):
        error = mean - values.scalar[first + i]
        spread += probabilities[i] * dot(error, error)
    return mean, spread


@helper
def _write_posterior(
    alphabets: UserAlphabets, user: int, with_prior: bool, tile: Tile, out: _Opinions
) -> None:
    """Write a user's posterior from the tree, with its moments, entropies and log-mass."""
    (factors, bits), first = factors_of(alphabets, user), size_of(alphabets, user, FIRST_MARGINAL)
    size, values, zero = 1 << bits, _values_of(alphabets, user, factors), zeros(out.terms)
    given, columns = (
        part(tile.penalties, size_of(alphabets, user, FIRST_PENALTY)),
        size_of(alphabets, user, COLUMNS),
    )
    for i in range(factors * size if with_prior else 0):
        joined = factors == 1 and columns > 1
        row, column = i >> (bits >> 1), columns + (i & (columns - 1))
        out.penalties[first + i] = given[row] + given[column] if joined else given[i]
    mean, spread, entropy, prior_entropy = pair(zero, zero), zero, zero, zero
    out.prior_spread[user] = zero
    for f in range(factors):
        start = first + f * size
        posterior = part(out.posterior, start)
        if with_prior:
            for i in range(size):
                out.terms[i] = -out.penalties[start + i]
            prior_entropy += _normalise(out.terms, size, posterior)[1]
            out.prior_spread[user] += _moments(posterior, values, f * size, size, zero)[1]
        for i in range(size):
            out.terms[i] = tile.marginals[start + i] - out.penalties[start + i]
        log_mass, own_entropy = _normalise(out.terms, size, posterior)
        if f == 0:
            out.features[user, _REACHED] = log_mass + tile.peaks[user]
        moment, spread = _moments(posterior, values, f * size, size, spread)
        mean, entropy = mean + moment, entropy + own_entropy
    out.mean[user], out.spread[user], out.features[user, _ENTROPY] = mean, spread, entropy
    share = prior_entropy * (1 / (math.log(2) * size_of(alphabets, user, BITS)))
    out.features[user, _PRIOR_ENTROPY] = share if with_prior else zero + 1.0


@helper
def _write_beliefs(given: Given, alphabets: UserAlphabets, out: _Opinions) -> None:
    """Write the two Gaussian beliefs, and the features that concern the whole vector."""
    users, table, zero = out.mean.shape[0], out.table, zeros(out.table)
    noise, whole, entropy, misfit, least = zero + given.noise[0], zero, zero, zero, zero + math.inf
    inverse_noise = 1.0 / noise
    for k in range(users):
        whole = if_equal(table[DEPTH * users + k], 0.0, out.features[k, _REACHED], whole)
    for k in range(users):
        features, power = out.features[k], given.gram[k * users + k]
        cleaned, leak = pair(given.matched[k], given.matched[users + k]), zero
        for j in range(users):
            if j != k:
                coupling = gram_at(given.gram, users, k, j, zero)
                cleaned = minus_product(cleaned, coupling, out.mean[j])
                leak += dot(coupling, coupling) * out.spread[j]
        residual, inverse_power = cleaned - power * out.mean[k], 1.0 / (power + SILENT)
        inverse = 1.0 / (noise + leak * inverse_power)
        at_root, precision = 1.0 / table[AT_ROOT * users + k], table[PRECISION * users + k]
        centre = pair(table[CENTRE_REAL * users + k], table[CENTRE_IMAG * users + k])
        curved = 0.0 if shape_of(alphabets, k, RADIUS) > 0 else 1.0  # on a circle, ρ drops out
        out.beliefs[k, 0, _ETA] = cleaned * (2.0 * inverse)
        out.beliefs[k, 0, _PRECISION] = power * inverse * curved
        out.beliefs[k, 1, _ETA] = 2.0 * (centre * at_root - precision * mean_of(given, users, k))
        out.beliefs[k, 1, _PRECISION] = maximum(at_root - precision, 0.0) * curved
        spacing = shape_of(alphabets, k, SPACING) * shape_of(alphabets, k, SPACING)
        features[_REACHED] = exp(features[_REACHED] - whole)
        features[_OWN_VARIANCE] = -0.5 * log(table[WEIGHT * users + k] * spacing)
        features[_ROOT_VARIANCE] = -0.5 * log(at_root * spacing)
        features[_INTERFERENCE] = log(1.0 + leak * inverse_power * inverse_noise)
        features[_DEPTH] = table[DEPTH * users + k] * (1 / users)
        entropy, least = entropy + features[_ENTROPY], minimum(features[_REACHED], least)
        misfit += dot(residual, residual) * inverse_power * inverse
    misfit = log(1.0 + misfit * (1 / users))
    for k in range(users):
        out.features[k, _MEAN_ENTROPY] = entropy * (1 / users)
        out.features[k, _LEAST_REACHED], out.features[k, _MISFIT] = least, misfit


@helper
def _score(x: complex, eta: Lanes, precision: Lanes) -> Lanes:
    return dot(eta, x) - precision * (x.real * x.real + x.imag * x.imag)


@helper
def _compare_beliefs(alphabets: UserAlphabets, user: int, buffer: Grid, out: _Opinions) -> None:
    """Write each Gaussian belief's entropy, and its cross-entropy with the tree's posterior."""
    (factors, bits), first = factors_of(alphabets, user), size_of(alphabets, user, FIRST_MARGINAL)
    size, values = 1 << bits, _values_of(alphabets, user, factors)
    for which in range(2):
        eta, precision = out.beliefs[user, which, _ETA], out.beliefs[user, which, _PRECISION].real
        entropy = surprise = zeros(buffer)
        for start in range(0, factors * size, size):
            for i in range(size):
                value = _score(values.scalar[start + i], eta, precision)
                out.terms[i] = value - out.penalties[first + start + i]
            log_mass, own_entropy = _normalise(out.terms, size, buffer)
            for i in range(size):
                surprise -= out.posterior[first + start + i] * maximum(
                    out.terms[i] - log_mass, -30.0
                )
            entropy += own_entropy
        out.features[user, _CLOSING_ENTROPY + 2 * which] = entropy
        out.features[user, _CLOSING_SURPRISE + 2 * which] = log(1.0 + surprise)


@routine
def _dense(x: Grid, inputs: int, weights: Floats, start: int, outputs: int, out: Grid) -> None:
    """A linear layer, whose matrix and then bias begin at ``start``. ``out`` has room for fours."""
    for unit in range(0, outputs, 4):
        # Four sums, or each term would wait for the last. Units past the end repeat it.
        last, bias = outputs - 1, start + outputs * inputs
        u1, u2, u3 = min(unit + 1, last), min(unit + 2, last), min(unit + 3, last)
        s0, s1 = zeros(x) + at(weights, bias + unit), zeros(x) + at(weights, bias + u1)
        s2, s3 = zeros(x) + at(weights, bias + u2), zeros(x) + at(weights, bias + u3)
        for i in range(inputs):
            value = x[i]
            s0 += at(weights, start + unit * inputs + i) * value
            s1 += at(weights, start + u1 * inputs + i) * value
            s2 += at(weights, start + u2 * inputs + i) * value
            s3 += at(weights, start + u3 * inputs + i) * value
        out[unit], out[unit + 1], out[unit + 2], out[unit + 3] = s0, s1, s2, s3


@helper
def _network(x: Grid, weights: Floats, units: Grid) -> None:
    """Overwrite the features ``x`` with the bounded outputs of ``Weighing``."""
    hidden = (len(weights) - OUTPUTS) // (FEATURES + 1 + OUTPUTS)
    for i in range(FEATURES):
        x[i] = 4.0 * tanh(x[i] * 0.25)
    _dense(x, FEATURES, weights, 0, hidden, units)
    for unit in range(hidden):
        units[unit] = units[unit] / (1.0 + exp(-units[unit]))
    _dense(units, hidden, weights, hidden * (FEATURES + 1), OUTPUTS, x)
    for i in range(OUTPUTS):
        x[i] = 4.0 * tanh(x[i] * 0.25)


@helper
def _mix(alphabets: UserAlphabets, user: int, tile: Tile, out: _Opinions) -> None:
    """Overwrite a user's marginals with the mixture of ``Weighing``."""
    (factors, bits), first = factors_of(alphabets, user), size_of(alphabets, user, FIRST_MARGINAL)
    size, values, raw = 1 << bits, _values_of(alphabets, user, factors), out.features[user]
    beliefs, searched, odds = out.beliefs[user], part(tile.marginals, first), 2.0 * raw[6] - 3.0
    for cautious in range(2):
        scale = exp(raw[0])
        closing, linear = (exp(absolute(raw[1])) - 1.0) * 0.25, (exp(absolute(raw[2])) - 1.0) * 0.25
        eta = closing * beliefs[0, _ETA] + linear * beliefs[1, _ETA]
        precision = closing * beliefs[0, _PRECISION].real + linear * beliefs[1, _PRECISION].real
        summed = out.terms if cautious else tile.buffer
        for start in range(0, factors * size, size):
            peak = zeros(raw) - math.inf
            for i in range(start, start + size):
                value = summed[i] = searched[i] + _score(values.scalar[i], eta, precision)
                peak = maximum(value, peak)
            for i in range(start, start + size):
                summed[i] = (summed[i] - peak) * scale
        for i in range(3):
            raw[i] += raw[3 + i]
    lowest = -AXIS_RANGE if factors == 2 else -math.inf
    for i in range(factors * size):
        searched[i] = maximum(logaddexp(tile.buffer[i], out.terms[i] + odds), lowest)


@helper
def _others_known(given: Given, alphabets: UserAlphabets, user: int, out: _Opinions) -> Lanes:
    """From 0 without priors to 1 if they leave the user no interference."""
    users, zero = out.mean.shape[0], zeros(out.table)
    left = whole = zero
    for j in range(users):
        if j != user:
            coupling = gram_at(given.gram, users, user, j, zero)
            leak = dot(coupling, coupling)
            left += leak * out.prior_spread[j]
            whole += leak * shape_of(alphabets, j, VARIANCE)
    rate = -KNOWN_RATE / (given.gram[user * users + user] + SILENT) / (zero + given.noise[0])
    return maximum(decay(rate * left) - decay(rate * whole), 0.0)


@helper
def _hold_back(alphabets: UserAlphabets, user: int, tile: Tile, out: _Opinions) -> None:
    """Move what a user's two axes have below ``-AXIS_RANGE`` to ``out.beyond``."""
    own = part(tile.marginals, size_of(alphabets, user, FIRST_MARGINAL))
    for i in range(2 * size_of(alphabets, user, COLUMNS)):
        within = maximum(own[i], -AXIS_RANGE)
        out.beyond[i], own[i] = own[i] - within, within


@routine
def _close(given: Given, alphabets: UserAlphabets, user: int, tile: Tile, out: _Opinions) -> None:
    """Give back what was held back, and the closing layer its share."""
    own = part(tile.marginals, size_of(alphabets, user, FIRST_MARGINAL))
    known, closing = _others_known(given, alphabets, user, out), out.beliefs[user, 0]
    for i in range(2 * size_of(alphabets, user, COLUMNS)):
        value, mixed = entries_of(alphabets, user).scalar[i], own[i] + out.beyond[i]
        own[i] = mixed + known * (_score(value, closing[_ETA], closing[_PRECISION].real) - mixed)


@helper
def _weigh_all(
    marginals: Floats,
    table: Floats,
    statistics: Statistics,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    weights: Floats,
    prior: Floats,
    out: Output,
    given: Given,
    tile: Tile,
    opinions: _Opinions,
) -> None:
    for first in range(0, len(marginals), WIDTH):
        count = output.read_marginals(marginals, stand_ins.penalties, alphabets, first, tile)
        read(statistics, stand_ins.moments, first, len(marginals), given)
        read_rows(table, tile.vectors, table.shape[1], opinions.table)
        for user in range(statistics.users):
            _write_posterior(alphabets, user, len(prior) > 0, tile, opinions)
        _write_beliefs(given, alphabets, opinions)
        for user in range(statistics.users):
            _compare_beliefs(alphabets, user, tile.buffer, opinions)
            _network(opinions.features[user], weights, opinions.units)
            axes_with_prior = len(prior) > 0 and factors_of(alphabets, user)[0] == 2
            if axes_with_prior:
                _hold_back(alphabets, user, tile, opinions)
            _mix(alphabets, user, tile, opinions)
            if axes_with_prior:
                _close(given, alphabets, user, tile, opinions)
        output.write_soft_output(alphabets, prior, tile.vectors, count, tile, out)


@kernel
def _weigh(
    marginals: Floats,
    table: Floats,
    statistics: Statistics,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    weights: Floats,
    prior: Floats,
    out: Output,
) -> bool:
    users = statistics.users
    opinions = _Opinions(
        table=scratch((padded(table.shape[1]),), table),
        penalties=scratch((alphabets.marginals,), table),
        posterior=scratch((alphabets.marginals,), table),
        mean=complex_scratch((users,), table),
        spread=scratch((users,), table),
        prior_spread=scratch((users,), table),
        beliefs=complex_scratch((users, 2, 2), table),
        features=scratch((users, FEATURES), table),
        units=scratch((len(weights) // FEATURES + 4,), table),
        terms=scratch((alphabets.indices.shape[1],), table),
        beyond=scratch((alphabets.indices.shape[1],), table),
    )
    given, tile = given_for(users, stand_ins.moments), output.tile_for(alphabets, table)
    _weigh_all(
        marginals,
        table,
        statistics,
        stand_ins,
        alphabets,
        weights,
        prior,
        out,
        given,
        tile,
        opinions,
    )
    return True


def write(
    marginals: Floats,
    table: Floats,
    statistics: Statistics,
    stand_ins: StandIns,
    alphabets: UserAlphabets,
    weights: Floats,
    prior: Floats,
    out: Output,
) -> None:
    """Fill in the soft output of ``out``, with the ``weights`` of ``Weighing.snapshot``."""
    _weigh(
        marginals, table, statistics, stand_ins, alphabets, weights, output.by_vector(prior), out
    )
