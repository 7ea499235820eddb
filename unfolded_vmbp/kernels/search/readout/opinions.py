"""The tree's posterior, the two Gaussian beliefs, and the features that tell which to trust."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.few_users.inversion import Given, gram_at, mean_of
from unfolded_vmbp.kernels.linalg.statistics import SILENT
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.trees import (
    AT_ROOT,
    CENTRE_IMAG,
    CENTRE_REAL,
    DEPTH,
    PRECISION,
    WEIGHT,
)
from unfolded_vmbp.kernels.simd.functions import decay, exp, log
from unfolded_vmbp.kernels.simd.grids import Grid, complex_scratch, part, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    Lanes,
    conj,
    dot,
    if_equal,
    maximum,
    minimum,
    minus_product,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.symbols.marginals import factors_of
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    FIRST_MARGINAL,
    RADIUS,
    SPACING,
    UserAlphabets,
    score_at,
    shape_of,
    size_of,
    value_at,
)

FEATURES = 14
(
    _ENTROPY, _MEAN_ENTROPY, _REACHED, _LEAST_REACHED, _OWN_VARIANCE,
    _ROOT_VARIANCE, _INTERFERENCE, _DEPTH, _MISFIT, PRIOR_ENTROPY,
    _CLOSING_ENTROPY, _CLOSING_SURPRISE, _LINEAR_ENTROPY, _LINEAR_SURPRISE,
) = range(FEATURES)  # fmt: skip
CLOSING, LINEAR = range(2)
_PEAK, _LOG_MASS, ENTROPY, _SCALE = range(4)


class Rows(NamedTuple):
    """Up to four factors of one user, one after the other."""

    logits: Grid  # which ``normalise`` takes from their peak
    weights: Grid  # their exponentials
    sums: Grid  # each row's peak, log Σ weights, entropy and 1/Σ weights, [4, 4]


class Opinions(NamedTuple):
    """Those of 16 vectors."""

    penalties: Grid  # for each place of the marginals; zero without priors
    posterior: Grid  # the tree's, likewise
    mean: Grid  # its moments, [K]
    spread: Grid
    etas: Grid  # of the closing layer and of L-MMSE, [K, 2]
    precisions: Grid
    features: Grid  # [K, FEATURES]
    rows: Rows


@allocator
def opinions_for(alphabets: UserAlphabets, like: Floats) -> Opinions:
    """In a kernel: allocate ``Opinions``."""
    users, twice = len(alphabets.sizes), (2 * alphabets.indices.shape[1],)
    return Opinions(
        scratch((alphabets.marginals,), like),
        scratch((alphabets.marginals,), like),
        complex_scratch((users,), like),
        scratch((users,), like),
        complex_scratch((users, 2), like),
        scratch((users, 2), like),
        scratch((users, FEATURES), like),
        Rows(scratch(twice, like), scratch(twice, like), scratch((4, 4), like)),
    )


@routine
def normalise(rows: Rows, count: int, size: int) -> None:
    """Fill in ``count`` rows from their logits, each step for all, so that their work overlaps."""
    logits, weights, sums = rows
    for r in range(count):
        own, peak = part(logits, r * size), logits[r * size]
        for i in range(1, size):
            peak = maximum(own[i], peak)
        for i in range(size):
            own[i] = maximum(own[i] - peak, -60.0)
        sums[_PEAK, r] = peak
    for r in range(count):
        mass = moment = zeros(sums)
        for i in range(r * size, (r + 1) * size):
            weight = weights[i] = decay(logits[i])
            mass, moment = mass + weight, moment + weight * logits[i]
        sums[_LOG_MASS, r], sums[ENTROPY, r] = mass, moment
    for r in range(count):
        scale = sums[_SCALE, r] = 1.0 / sums[_LOG_MASS, r]
        log_mass = sums[_LOG_MASS, r] = log(sums[_LOG_MASS, r])
        sums[ENTROPY, r] = log_mass - sums[ENTROPY, r] * scale


@helper
def write_probabilities(
    rows: Rows, factors: int, size: int, values: Floats, first: int, out: Grid
) -> tuple[Lanes, Lanes, Lanes]:
    """Normalise a user's logits to ``out[first:]``. Return their mean, variance and entropy."""
    normalise(rows, factors, size)
    spread = entropy = zero = zeros(out)
    mean = pair(zero, zero)
    for f in range(factors):
        moment, start = pair(zero, zero), first + f * size
        for i in range(start, start + size):
            probability = out[i] = rows.weights[i - first] * rows.sums[_SCALE, f]
            moment += probability * value_at(values, i)
        for i in range(start, start + size):
            error = moment - value_at(values, i)
            spread += out[i] * dot(error, error)
        mean, entropy = mean + moment, entropy + rows.sums[ENTROPY, f]
    return mean, spread, entropy


@routine
def _write_posteriors(
    alphabets: UserAlphabets, marginals: Grid, peaks: Grid, out: Opinions
) -> None:
    """Write each user's posterior from the tree, with its moments, entropy and log-mass."""
    for user in range(len(alphabets.sizes)):
        factors, bits = factors_of(alphabets, user)
        first, rows, features = (
            size_of(alphabets, user, FIRST_MARGINAL),
            out.rows,
            out.features[user],
        )
        for i in range(factors << bits):
            rows.logits[i] = marginals[first + i] - out.penalties[first + i]
        out.mean[user], out.spread[user], features[_ENTROPY] = write_probabilities(
            rows, factors, 1 << bits, alphabets.values, first, out.posterior
        )
        features[_REACHED] = rows.sums[_PEAK, 0] + rows.sums[_LOG_MASS, 0] + peaks[user]
        features[PRIOR_ENTROPY] = 1.0


@routine
def _write_closing(given: Given, out: Opinions) -> Lanes:
    """Write the closing layer's beliefs and interference. Return the sum of its misfits."""
    users, misfit = out.mean.shape[0], zeros(out.spread)
    noise, etas, leaks = misfit + given.noise[0], out.etas, out.precisions
    for k in range(users):
        cleaned, leak = pair(given.matched[k], given.matched[users + k]), zeros(noise)
        for j in range(k):
            coupling = gram_at(given.gram, users, k, j, zeros(noise))
            cleaned, size = minus_product(cleaned, coupling, out.mean[j]), dot(coupling, coupling)
            etas[j, CLOSING] = minus_product(etas[j, CLOSING], conj(coupling), out.mean[k])
            leak += size * out.spread[j]
            leaks[j, CLOSING] += size * out.spread[k]
        etas[k, CLOSING], leaks[k, CLOSING] = cleaned, leak
    for k in range(users):
        power, cleaned = given.gram[k * users + k], etas[k, CLOSING]
        residual, inverse_power = cleaned - power * out.mean[k], 1.0 / (power + SILENT)
        variance = noise + leaks[k, CLOSING] * inverse_power
        inverse, out.features[k, _INTERFERENCE] = 1.0 / variance, variance * (1.0 / noise)
        etas[k, CLOSING], out.precisions[k, CLOSING] = cleaned * (2.0 * inverse), power * inverse
        misfit += dot(residual, residual) * inverse_power * inverse
    return misfit


@routine
def _write_beliefs(given: Given, table: Grid, alphabets: UserAlphabets, out: Opinions) -> None:
    """Write the two Gaussian beliefs, and the features that concern the whole vector."""
    users, whole = out.mean.shape[0], zeros(table)
    entropy, least = whole, whole + math.inf
    misfit = log(1.0 + _write_closing(given, out) * (1 / users))
    for k in range(users):
        whole = if_equal(table[DEPTH * users + k], 0.0, out.features[k, _REACHED], whole)
        entropy += out.features[k, _ENTROPY]
    for k in range(users):
        features = out.features[k]
        at_root, precision = 1.0 / table[AT_ROOT * users + k], table[PRECISION * users + k]
        centre = pair(table[CENTRE_REAL * users + k], table[CENTRE_IMAG * users + k])
        curved = 0.0 if shape_of(alphabets, k, RADIUS) > 0 else 1.0  # on a circle, ρ drops out
        out.etas[k, LINEAR] = 2.0 * (centre * at_root - precision * mean_of(given, users, k))
        out.precisions[k, LINEAR] = maximum(at_root - precision, 0.0) * curved
        out.precisions[k, CLOSING] *= curved
        spacing = shape_of(alphabets, k, SPACING) * shape_of(alphabets, k, SPACING)
        features[_REACHED] = exp(features[_REACHED] - whole)
        features[_OWN_VARIANCE] = -0.5 * log(table[WEIGHT * users + k] * spacing)
        features[_ROOT_VARIANCE] = -0.5 * log(at_root * spacing)
        features[_INTERFERENCE] = log(features[_INTERFERENCE])
        features[_DEPTH] = table[DEPTH * users + k] * (1 / users)
        features[_MEAN_ENTROPY], features[_MISFIT] = entropy * (1 / users), misfit
        least = minimum(features[_REACHED], least)
    for k in range(users):
        out.features[k, _LEAST_REACHED] = least


@routine
def _compare_beliefs(alphabets: UserAlphabets, out: Opinions) -> None:
    """Write each Gaussian belief's entropy, and its cross-entropy with the tree's posterior."""
    rows, features = out.rows, out.features
    for user in range(len(alphabets.sizes)):
        factors, bits = factors_of(alphabets, user)
        first, size = size_of(alphabets, user, FIRST_MARGINAL), factors << bits
        for which in range(2):
            eta, precision = out.etas[user, which], out.precisions[user, which]
            for i in range(size):
                score = score_at(alphabets.values, first + i, eta, precision)
                rows.logits[which * size + i] = score - out.penalties[first + i]
        normalise(rows, 2 * factors, 1 << bits)
        for which in range(2):
            entropy, surprise = zeros(features), zeros(features) + 1.0
            for f in range(factors):
                entropy += rows.sums[ENTROPY, which * factors + f]
                log_mass = rows.sums[_LOG_MASS, which * factors + f]
                for i in range(f << bits, (f + 1) << bits):
                    term = maximum(rows.logits[which * size + i] - log_mass, -30.0)
                    surprise -= out.posterior[first + i] * term
            features[user, _CLOSING_ENTROPY + 2 * which] = entropy
            features[user, _CLOSING_SURPRISE + 2 * which] = surprise
    for user in range(len(alphabets.sizes)):
        features[user, _CLOSING_SURPRISE] = log(features[user, _CLOSING_SURPRISE])
        features[user, _LINEAR_SURPRISE] = log(features[user, _LINEAR_SURPRISE])


@helper
def write_opinions(
    given: Given, table: Grid, alphabets: UserAlphabets, marginals: Grid, peaks: Grid, out: Opinions
) -> None:
    """Fill in ``out``, but for its ``penalties``. The prior's entropy is that of no prior.

    Args:
        table: a row of ``Trees.table``.
        marginals, peaks: the tree's, after ``level``.
    """
    _write_posteriors(alphabets, marginals, peaks, out)
    _write_beliefs(given, table, alphabets, out)
    _compare_beliefs(alphabets, out)
