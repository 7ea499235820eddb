"""The compiled twin of the beam's soft output, ``detectors/search/beam_readout.py``."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.linalg.factorisation import Factors
from unfolded_vmbp.kernels.linalg.inversion import one_hot, product
from unfolded_vmbp.kernels.linalg.statistics import SILENT, Statistics, matched_of
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, routine
from unfolded_vmbp.kernels.search.beam_state import (
    CHILD,
    METRIC,
    RANK,
    Beams,
    Settings,
    centres_before,
    path_groups,
)
from unfolded_vmbp.kernels.simd.functions import decay, exp, log, softplus, tanh
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_scratch, scratch, transpose
from unfolded_vmbp.kernels.simd.groups import groups_of
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    absolute,
    dot,
    if_less,
    lane_numbers,
    least,
    maximum,
    minimum,
    pair,
    total,
    zeros,
)
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet, score
from unfolded_vmbp.kernels.symbols.soft import DemapWorkspace, Output, write_scores

FEATURES, HIDDEN, OUTPUTS = 14, 24, 7
(
    _ENTROPY, _MEAN_ENTROPY, _REACHED, _LEAST_REACHED, _OWN_VARIANCE,
    _ROOT_VARIANCE, _INTERFERENCE, _DEPTH, _MISFIT, _PRIOR_ENTROPY,
    _CLOSING_ENTROPY, _CLOSING_SURPRISE, _LINEAR_ENTROPY, _LINEAR_SURPRISE,
) = range(FEATURES)  # fmt: skip
_CLOSING_ETA, _CLOSING_PRECISION, _LINEAR_ETA, _LINEAR_PRECISION = range(4)


class ReadoutWorkspace(NamedTuple):
    """The workspace for one vector's soft output. Points and users are padded to whole groups."""

    child_mass: Grid  # each child's log-mass beside its parent's metric, [paths, groups of M]
    subtree_mass: Grid  # the same of each path's whole subtree, [groups of paths]
    penalty: Grid  # a user's prior against each point, and infinity beyond them, [groups of M]
    by_path: Grid  # ``child_mass`` of a group of points, [paths]
    by_user: Grid  # the marginals, [K, groups of points]
    searched: Grid  # the same, [groups of users, M]
    relaxed: Grid  # what a Gaussian user adds to the log-mass, [groups of users]
    posterior: Grid  # the tree's, [groups of users, M]
    mean: Grid  # its moments, [groups of users]
    spread: Grid
    beliefs: Grid  # η and ρ of the two Gaussian beliefs, [groups of users, 4]
    features: Grid  # [groups of users, FEATURES]
    units: Grid  # the network's activations, [HIDDEN + OUTPUTS]
    cautious: Grid  # the logits of the mixture's second component, [M]


@allocator
def readout_workspace(
    users: int, paths: int, order: int, like: Floats, group_count: int | None
) -> ReadoutWorkspace:
    """In a kernel: allocate a ``ReadoutWorkspace``."""
    groups, rows, points = groups_of(users), groups_of(paths), groups_of(order)
    return ReadoutWorkspace(
        child_mass=scratch((paths, points), like),
        subtree_mass=scratch((rows,), like, group_count),
        penalty=scratch((points,), like),
        by_path=scratch((paths,), like),
        by_user=scratch((groups * WIDTH, points), like),
        searched=scratch((groups, points * WIDTH), like),
        relaxed=scratch((groups,), like),
        posterior=scratch((groups, order), like),
        mean=complex_scratch((groups,), like, group_count),
        spread=scratch((groups,), like),
        beliefs=complex_scratch((groups, 4), like),
        features=scratch((groups, FEATURES), like),
        units=scratch((HIDDEN + OUTPUTS,), like),
        cautious=scratch((order,), like),
    )


@helper
def _write_child_masses(
    beams: Beams, factors: Factors, v: int, level: int, noise: float, pruned: float, out: Grid
) -> None:
    """Write each child's log-mass as if it were pruned. The lanes hold points: paths are fewer."""
    slot, weight = factors.slot[v], beams.weight.scalar[v, level]
    user, centres = factors.sequence[slot, level], centres_before(beams, v, level)
    precision = factors.systems.load.scalar[slot, user] * (1 / noise)
    for g in range(out.shape[1]):
        off = beams.points[g] - factors.mean.scalar[slot, user]
        start = pruned - precision * (factors.variance.scalar[slot, user] - dot(off, off))
        for p in range(beams.alive[v, level]):
            error = beams.points[g] - centres.scalar[level, p]
            out[p, g] = start - weight * dot(error, error)


@helper
def _sum_children(paths: int, readout: ReadoutWorkspace) -> None:
    """Write ``readout.subtree_mass``: each path's log-mass, with the prior."""
    groups, peaks = readout.penalty.shape[0], zeros(readout.subtree_mass)
    for row in range(groups_of(paths)):
        masses = zeros(peaks) + 1.0
        for p in range(row * WIDTH, min(paths, (row + 1) * WIDTH)):
            lowest, mass = readout.penalty[0] - readout.child_mass[p, 0], zeros(peaks)
            for g in range(1, groups):
                lowest = minimum(readout.penalty[g] - readout.child_mass[p, g], lowest)
            lowest, lane = least(lowest), p - row * WIDTH
            for g in range(groups):
                mass += decay(lowest - (readout.penalty[g] - readout.child_mass[p, g]))
            peaks = if_less(lane_numbers(peaks), lane, peaks, -lowest)
            masses = if_less(lane_numbers(peaks), lane, masses, total(mass))
        readout.subtree_mass[row] = peaks + log(masses)


@helper
def _penalty(beams: Beams, v: int, alphabet: Alphabet, m: int, g: int) -> Lanes:
    penalty = beams.penalty[v, 0, alphabet.entries[m, 0], g]
    for f in range(1, alphabet.factors.shape[0]):
        penalty += beams.penalty[v, f, alphabet.entries[m, f], g]
    return penalty


@helper
def _log_sum(terms: Grid, count: int) -> Lanes:
    """log Σ exp over the first ``count`` of ``terms``."""
    peak, mass = terms[0], zeros(terms)
    for i in range(1, count):
        peak = maximum(peak, terms[i])
    for i in range(count):
        mass += decay(terms[i] - peak)
    return peak + log(mass)


@helper
def _log_total(metrics: Grid, count: int) -> Lanes:
    """log Σ exp(-metric) over a list, in every lane."""
    lowest, mass = metrics[0], zeros(metrics)
    for i in range(1, groups_of(count)):
        lowest = minimum(metrics[i], lowest)
    lowest = least(lowest)
    for i in range(groups_of(count)):
        mass += decay(lowest - metrics[i])
    return log(zeros(mass) + total(mass)) - lowest


@helper
def _add_subtree_masses(
    beams: Beams, v: int, level: int, pruned: float, bits: int, readout: ReadoutWorkspace
) -> None:
    """Correct the children's masses: kept ones by their subtrees, ranked ones by ``_reweighed``."""
    mask, count, ranked = (1 << bits) - 1, beams.ranked_count[v, level], beams.ranked[v, level]
    for p in range(path_groups(beams, v, level + 1)):
        readout.subtree_mass[p] -= pruned
    for q in range(beams.alive[v, level + 1]):
        child = int(beams.child.scalar[v, level + 1, q])
        readout.subtree_mass.scalar[q] += readout.child_mass.scalar[child >> bits, child & mask]
    if count:
        offset = _log_total(ranked[METRIC], count) - _log_total(ranked[RANK], count)
        for i in range(groups_of(count)):
            beams.rank[i] = (ranked[METRIC, i] - ranked[RANK, i]) + offset
        for q in range(count):
            child = int(ranked.scalar[CHILD, q])
            readout.child_mass.scalar[child >> bits, child & mask] += beams.rank.scalar[q]
    for q in range(beams.alive[v, level + 1]):
        child = int(beams.child.scalar[v, level + 1, q])
        readout.child_mass.scalar[child >> bits, child & mask] = readout.subtree_mass.scalar[q]


@helper
def _marginals(
    beams: Beams,
    factors: Factors,
    v: int,
    way_back: bool,
    alphabet: Alphabet,
    with_prior: bool,
    noise: float,
    readout: ReadoutWorkspace,
) -> None:
    """Write ``readout.searched``: the twin of ``marginals``."""
    slot, users, order, pruned = (
        factors.slot[v],
        factors.systems.gram.shape[1],
        len(alphabet.points),
        0.0,
    )
    for points in range(groups_of(order)):
        number = lane_numbers(readout.penalty) + points * WIDTH
        readout.penalty[points] = if_less(number, order, 0.0, math.inf)
    for level in range(users - 1, -1, -1):
        user, paths = factors.sequence[slot, level], beams.alive[v, level]
        _write_child_masses(beams, factors, v, level, noise, pruned, readout.child_mass)
        if way_back and level + 1 < users:
            _add_subtree_masses(beams, v, level, pruned, alphabet.bits, readout)
        if way_back and level:
            for m in range(order if with_prior else 0):
                penalty = beams.penalty.scalar[v, 0, alphabet.entries[m, 0], user]
                for f in range(1, alphabet.factors.shape[0]):
                    penalty += beams.penalty.scalar[v, f, alphabet.entries[m, f], user]
                readout.penalty.scalar[m] = penalty
            _sum_children(paths, readout)
        for points in range(groups_of(order)):
            for p in range(paths):
                readout.by_path[p] = (
                    readout.child_mass[p, points] - beams.metric.scalar[v, level, p]
                )
            readout.by_user[user, points] = _log_sum(readout.by_path, paths)
        pruned += readout.relaxed.scalar[user]
    for g in range(groups_of(users)):
        for points in range(groups_of(order)):
            transpose(readout.by_user, g * WIDTH, points, readout.searched[g], points * WIDTH)


@helper
def _normalise(logits: Grid, order: int) -> tuple[Lanes, Lanes]:
    """Turn ``logits`` into probabilities. Return their log-mass and their entropy."""
    log_mass, entropy = _log_sum(logits, order), zeros(logits)
    for m in range(order):
        floored = maximum(logits[m] - log_mass, -60.0)
        probability = logits[m] = decay(floored)
        entropy -= probability * floored
    return log_mass, entropy


@helper
def _posterior(
    beams: Beams,
    v: int,
    g: int,
    alphabet: Alphabet,
    with_prior: bool,
    readout: ReadoutWorkspace,
    buffer: Grid,
) -> None:
    """Write a group's moments, entropies and log-mass."""
    order, features = len(alphabet.points), readout.features[g]
    features[_PRIOR_ENTROPY] = 1.0
    if with_prior:
        for m in range(order):
            buffer[m] = -_penalty(beams, v, alphabet, m, g)
        features[_PRIOR_ENTROPY] = _normalise(buffer, order)[1] * (1 / math.log(order))
    for m in range(order):
        buffer[m] = readout.searched[g, m] - _penalty(beams, v, alphabet, m, g)
    features[_REACHED], features[_ENTROPY] = _normalise(buffer, order)
    mean, spread = pair(zeros(buffer), 0.0), zeros(buffer)
    for m in range(order):
        mean += buffer[m] * alphabet.points[m]
    for m in range(order):
        spread += buffer[m] * dot(alphabet.points[m] - mean, alphabet.points[m] - mean)
    readout.mean[g], readout.spread[g] = mean, spread


@helper
def _write_gaussian_beliefs(
    factors: Factors,
    v: int,
    statistics: Statistics,
    vector: int,
    alphabet: Alphabet,
    readout: ReadoutWorkspace,
) -> None:
    """Write the two Gaussian beliefs and the features: the rest of ``Opinions.of``."""
    slot, users, noise = factors.slot[v], statistics.users, statistics.noise[vector]
    gram, first, scale = (
        factors.systems.gram[slot],
        factors.sequence[slot, 0],
        noise / alphabet.spacing**2,
    )
    whole = readout.features.scalar[first // WIDTH, _REACHED, first % WIDTH]
    entropies = misfits = zeros(gram)
    reached = entropies + math.inf
    for g in range(gram.shape[1]):
        features, beliefs, power = readout.features[g], readout.beliefs[g], factors.power[slot, g]
        residual = matched_of(statistics, vector, g) - product(gram, readout.mean, g)
        leak, inverse_power = zeros(gram), 1.0 / (power + SILENT)
        for j in range(users):
            coupling = if_less(
                one_hot(factors.systems, j, g), 0.5, dot(gram[j, g], gram[j, g]), 0.0
            )
            leak += coupling * readout.spread.scalar[j]
        inverse = 1.0 / (noise + leak * inverse_power)
        beliefs[_CLOSING_ETA] = (power * readout.mean[g] + residual) * (2.0 * inverse)
        beliefs[_CLOSING_PRECISION] = power * inverse
        at_root = maximum(factors.variances[slot, 0, g], 1e-20)
        at_root_inverse, precision = (
            1.0 / (at_root * noise),
            factors.systems.load[slot, g] * (1 / noise),
        )
        shift = factors.centres[v, g] * at_root_inverse - precision * factors.mean[slot, g]
        beliefs[_LINEAR_ETA] = 2.0 * shift
        beliefs[_LINEAR_PRECISION] = maximum(at_root_inverse - precision, 0.0)
        features[_REACHED] = exp(features[_REACHED] - whole)
        features[_OWN_VARIANCE] = 0.5 * log(features[_OWN_VARIANCE] * scale)
        features[_ROOT_VARIANCE] = 0.5 * log(at_root * scale)
        features[_INTERFERENCE] = log(1.0 + leak * inverse_power * (1 / noise))
        number = lane_numbers(gram) + g * WIDTH
        entropies += if_less(number, users, features[_ENTROPY], 0.0)
        misfits += if_less(number, users, dot(residual, residual) * inverse_power * inverse, 0.0)
        reached = minimum(reached, if_less(number, users, features[_REACHED], math.inf))
    for g in range(gram.shape[1]):
        readout.features[g, _MEAN_ENTROPY] = total(entropies) / users
        readout.features[g, _LEAST_REACHED] = least(reached)
        readout.features[g, _MISFIT] = log(zeros(gram) + (1 + total(misfits) / users))


@helper
def _compare_beliefs(
    beams: Beams, v: int, g: int, alphabet: Alphabet, readout: ReadoutWorkspace, buffer: Grid
) -> None:
    """Write each Gaussian belief's entropy, and its cross-entropy with the tree's posterior."""
    order = len(alphabet.points)
    for eta, feature in ((_CLOSING_ETA, _CLOSING_ENTROPY), (_LINEAR_ETA, _LINEAR_ENTROPY)):
        precision, expected = readout.beliefs[g, eta + 1].real, zeros(buffer)
        for m in range(order):
            value = score(
                alphabet, alphabet.points[m], readout.beliefs[g, eta], pair(precision, precision)
            )
            buffer[m] = value - _penalty(beams, v, alphabet, m, g)
        log_mass = _log_sum(buffer, order)
        entropy = zeros(buffer)
        for m in range(order):
            floored = maximum(buffer[m] - log_mass, -30.0)
            entropy, expected = (
                entropy - decay(floored) * floored,
                expected - readout.posterior[g, m] * floored,
            )
        readout.features[g, feature], readout.features[g, feature + 1] = (
            entropy,
            log(1.0 + expected),
        )


@helper
def _network(x: Grid, weights: Floats, units: Grid) -> None:
    """Write the bounded outputs of ``Weighing`` to ``units[HIDDEN:]``."""
    for i in range(FEATURES):
        x[i] = 4.0 * tanh(x[i] * 0.25)
    for unit in range(HIDDEN):
        value = zeros(x) + at(weights, HIDDEN * FEATURES + unit)
        for i in range(FEATURES):
            value += at(weights, unit * FEATURES + i) * x[i]
        units[unit] = value
    for unit in range(HIDDEN):
        units[unit] = units[unit] / (1.0 + exp(-units[unit]))
    start = HIDDEN * (FEATURES + 1)
    for output in range(OUTPUTS):
        value = zeros(x) + at(weights, start + OUTPUTS * HIDDEN + output)
        for unit in range(HIDDEN):
            value += at(weights, start + output * HIDDEN + unit) * units[unit]
        units[HIDDEN + output] = value
    for output in range(HIDDEN, HIDDEN + OUTPUTS):
        units[output] = 4.0 * tanh(units[output] * 0.25)


@helper
def _summed(
    searched: Grid, beliefs: Grid, raw: tuple[Lanes, Lanes, Lanes], alphabet: Alphabet, out: Grid
) -> Lanes:
    """Write the logits of ``Weighing._summed`` by label, and return the largest."""
    scale = exp(raw[0])
    closing, linear = (
        scale * (exp(absolute(raw[1])) - 1.0) * 0.25,
        scale * (exp(absolute(raw[2])) - 1.0) * 0.25,
    )
    eta = closing * beliefs[_CLOSING_ETA] + linear * beliefs[_LINEAR_ETA]
    precision = (
        closing * beliefs[_CLOSING_PRECISION].real + linear * beliefs[_LINEAR_PRECISION].real
    )
    peak = zeros(out) - math.inf
    for m in range(len(alphabet.points)):
        value = scale * searched[m] + score(
            alphabet, alphabet.points[m], eta, pair(precision, precision)
        )
        out[alphabet.labels[m]], peak = value, maximum(peak, value)
    return peak


@routine
def read_out(
    beams: Beams,
    factors: Factors,
    v: int,
    statistics: Statistics,
    vector: int,
    settings: Settings,
    alphabet: Alphabet,
    prior: Floats,
    readout: ReadoutWorkspace,
    workspace: DemapWorkspace,
    out: Output,
) -> None:
    """Write the logits or LLRs of the tile's vector ``v``, which is ``vector`` of the call."""
    slot, users, order, with_prior = (
        factors.slot[v],
        statistics.users,
        len(alphabet.points),
        len(prior) > 0,
    )
    for g in range(groups_of(users)):
        readout.features[g, _OWN_VARIANCE], readout.features[g, _DEPTH] = 1.0, 0.0
    for level in range(users):
        user = factors.sequence[slot, level]
        g, lane = user // WIDTH, user % WIDTH
        readout.features.scalar[g, _OWN_VARIANCE, lane] = max(
            factors.variances.scalar[slot, level, user], 1e-20
        )
        readout.features.scalar[g, _DEPTH, lane] = level / users
    for g in range(groups_of(users)):
        kept = readout.features[g, _OWN_VARIANCE] * factors.systems.load[slot, g]
        stated = (
            factors.systems.load[slot, g] * factors.variance[slot, g] / statistics.noise[vector]
        )
        readout.relaxed[g] = log(kept) + (beams.rarity[v, g] - stated)
    noise = statistics.noise[vector]
    _marginals(beams, factors, v, settings.way_back, alphabet, with_prior, noise, readout)
    if settings.weighing:
        for g in range(groups_of(users)):
            _posterior(beams, v, g, alphabet, with_prior, readout, readout.posterior[g])
        _write_gaussian_beliefs(factors, v, statistics, vector, alphabet, readout)
    for g in range(groups_of(users)):
        searched, peak = readout.searched[g], readout.searched[g, 0]
        for m in range(1, order):
            peak = maximum(peak, searched[m])
        for m in range(order):
            workspace.scores[alphabet.labels[m]] = searched[m] = searched[m] - peak
        if settings.weighing:
            x = readout.units
            _compare_beliefs(beams, v, g, alphabet, readout, workspace.terms)
            _network(readout.features[g], settings.network, x)
            first = (x[HIDDEN], x[HIDDEN + 1], x[HIDDEN + 2])
            second = (first[0] + x[HIDDEN + 3], first[1] + x[HIDDEN + 4], first[2] + x[HIDDEN + 5])
            peak = _summed(searched, readout.beliefs[g], first, alphabet, workspace.scores)
            offset = _summed(searched, readout.beliefs[g], second, alphabet, readout.cautious)
            offset -= 2.0 * x[HIDDEN + 6] - 3.0
            for label in range(order):
                sure = workspace.scores[label] - peak
                cautious = readout.cautious[label] - offset
                workspace.scores[label] = maximum(sure, cautious) + softplus(
                    minimum(sure, cautious) - maximum(sure, cautious)
                )
        write_scores(alphabet, prior, vector, g, workspace, out)
