"""The compiled twin of the beam's soft output; ``detectors/beam_readout.py`` has the method."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.linalg.factorisation import Factors
from unfolded_vmbp.kernels.linalg.inversion import one_hot, product
from unfolded_vmbp.kernels.linalg.statistics import SILENT, Statistics, matched_of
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
from unfolded_vmbp.kernels.simd.grids import Floats, Grid, at, complex_scratch, scratch, transpose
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
from unfolded_vmbp.kernels.symbols.soft import Output, Spare, write_scores

FEATURES, HIDDEN, OUTPUTS = 14, 24, 7
(
    _ENTROPY, _MEAN_ENTROPY, _REACHED, _LEAST_REACHED, _OWN_VARIANCE,
    _ROOT_VARIANCE, _INTERFERENCE, _DEPTH, _MISFIT, _PRIOR_ENTROPY,
    _CLOSING_ENTROPY, _CLOSING_SURPRISE, _LINEAR_ENTROPY, _LINEAR_SURPRISE,
) = range(FEATURES)  # fmt: skip
_CLOSING_ETA, _CLOSING_PRECISION, _LINEAR_ETA, _LINEAR_PRECISION = range(4)


class Room(NamedTuple):
    """Room for one vector's soft output. Points and users are padded to whole groups."""

    worth: Grid  # each child's log-mass beside its parent's metric, [paths, groups of M]
    below: Grid  # the same of each path's whole subtree, [groups of paths]
    penalty: Grid  # a user's prior against each point, and infinity beyond them, [groups of M]
    by_path: Grid  # ``worth`` of a group of points, [paths]
    by_user: Grid  # the marginals, [K, groups of points]
    searched: Grid  # the same, [groups of users, M]
    relaxed: Grid  # what a Gaussian user adds to the log-mass, [groups of users]
    posterior: Grid  # the tree's, [groups of users, M]
    mean: Grid  # its moments, [groups of users]
    spread: Grid
    beliefs: Grid  # [groups of users, 4]
    features: Grid  # [groups of users, FEATURES]
    units: Grid  # [HIDDEN + OUTPUTS]
    cautious: Grid  # [M]


@allocator
def room_for(users: int, paths: int, order: int, like: Floats, many: int | None) -> Room:
    """In a kernel: a ``Room``."""
    groups, rows, points = groups_of(users), groups_of(paths), groups_of(order)
    return Room(
        worth=scratch((paths, points), like),
        below=scratch((rows,), like, many),
        penalty=scratch((points,), like),
        by_path=scratch((paths,), like),
        by_user=scratch((groups * WIDTH, points), like),
        searched=scratch((groups, points * WIDTH), like),
        relaxed=scratch((groups,), like),
        posterior=scratch((groups, order), like),
        mean=complex_scratch((groups,), like, many),
        spread=scratch((groups,), like),
        beliefs=complex_scratch((groups, 4), like),
        features=scratch((groups, FEATURES), like),
        units=scratch((HIDDEN + OUTPUTS,), like),
        cautious=scratch((order,), like),
    )


@helper
def _worth(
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
            miss = beams.points[g] - centres.scalar[level, p]
            out[p, g] = start - weight * dot(miss, miss)


@helper
def _sum_children(paths: int, room: Room) -> None:
    """Write ``room.below``: each path's log-mass, with the prior."""
    groups, peaks = room.penalty.shape[0], zeros(room.below)
    for row in range(groups_of(paths)):
        masses = zeros(peaks) + 1.0
        for p in range(row * WIDTH, min(paths, (row + 1) * WIDTH)):
            lowest, mass = room.penalty[0] - room.worth[p, 0], zeros(peaks)
            for g in range(1, groups):
                lowest = minimum(room.penalty[g] - room.worth[p, g], lowest)
            lowest, lane = least(lowest), p - row * WIDTH
            for g in range(groups):
                mass += decay(lowest - (room.penalty[g] - room.worth[p, g]))
            peaks = if_less(lane_numbers(peaks), lane, peaks, -lowest)
            masses = if_less(lane_numbers(peaks), lane, masses, total(mass))
        room.below[row] = peaks + log(masses)


@helper
def _penalty(beams: Beams, v: int, alphabet: Alphabet, m: int, g: int) -> Lanes:
    found = beams.penalty[v, 0, alphabet.entries[m, 0], g]
    for f in range(1, alphabet.factors.shape[0]):
        found += beams.penalty[v, f, alphabet.entries[m, f], g]
    return found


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
def _learn_from_below(
    beams: Beams, v: int, level: int, pruned: float, bits: int, room: Room
) -> None:
    """Give the kept children their subtrees' mass, and the ranked ones ``_reweighed``."""
    mask, count, ranked = (1 << bits) - 1, beams.ranked_count[v, level], beams.ranked[v, level]
    for p in range(path_groups(beams, v, level + 1)):
        room.below[p] -= pruned
    for q in range(beams.alive[v, level + 1]):
        child = int(beams.child.scalar[v, level + 1, q])
        room.below.scalar[q] += room.worth.scalar[child >> bits, child & mask]
    if count:
        offset = _log_total(ranked[METRIC], count) - _log_total(ranked[RANK], count)
        for i in range(groups_of(count)):
            beams.rank[i] = (ranked[METRIC, i] - ranked[RANK, i]) + offset
        for q in range(count):
            child = int(ranked.scalar[CHILD, q])
            room.worth.scalar[child >> bits, child & mask] += beams.rank.scalar[q]
    for q in range(beams.alive[v, level + 1]):
        child = int(beams.child.scalar[v, level + 1, q])
        room.worth.scalar[child >> bits, child & mask] = room.below.scalar[q]


@helper
def _marginals(
    beams: Beams,
    factors: Factors,
    v: int,
    way_back: bool,
    alphabet: Alphabet,
    with_prior: bool,
    noise: float,
    room: Room,
) -> None:
    """Write ``room.searched``: the twin of ``marginals``."""
    slot, users, order, pruned = (
        factors.slot[v],
        factors.systems.gram.shape[1],
        len(alphabet.points),
        0.0,
    )
    for points in range(groups_of(order)):
        number = lane_numbers(room.penalty) + points * WIDTH
        room.penalty[points] = if_less(number, order, 0.0, math.inf)
    for level in range(users - 1, -1, -1):
        user, paths = factors.sequence[slot, level], beams.alive[v, level]
        _worth(beams, factors, v, level, noise, pruned, room.worth)
        if way_back and level + 1 < users:
            _learn_from_below(beams, v, level, pruned, alphabet.bits, room)
        if way_back and level:
            for m in range(order if with_prior else 0):
                penalty = beams.penalty.scalar[v, 0, alphabet.entries[m, 0], user]
                for f in range(1, alphabet.factors.shape[0]):
                    penalty += beams.penalty.scalar[v, f, alphabet.entries[m, f], user]
                room.penalty.scalar[m] = penalty
            _sum_children(paths, room)
        for points in range(groups_of(order)):
            for p in range(paths):
                room.by_path[p] = room.worth[p, points] - beams.metric.scalar[v, level, p]
            room.by_user[user, points] = _log_sum(room.by_path, paths)
        pruned += room.relaxed.scalar[user]
    for g in range(groups_of(users)):
        for points in range(groups_of(order)):
            transpose(room.by_user, g * WIDTH, points, room.searched[g], points * WIDTH)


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
    beams: Beams, v: int, g: int, alphabet: Alphabet, with_prior: bool, room: Room, spare: Grid
) -> None:
    """Write a group's moments, entropies and log-mass."""
    order, features = len(alphabet.points), room.features[g]
    features[_PRIOR_ENTROPY] = 1.0
    if with_prior:
        for m in range(order):
            spare[m] = -_penalty(beams, v, alphabet, m, g)
        features[_PRIOR_ENTROPY] = _normalise(spare, order)[1] * (1 / math.log(order))
    for m in range(order):
        spare[m] = room.searched[g, m] - _penalty(beams, v, alphabet, m, g)
    features[_REACHED], features[_ENTROPY] = _normalise(spare, order)
    mean, spread = pair(zeros(spare), 0.0), zeros(spare)
    for m in range(order):
        mean += spare[m] * alphabet.points[m]
    for m in range(order):
        spread += spare[m] * dot(alphabet.points[m] - mean, alphabet.points[m] - mean)
    room.mean[g], room.spread[g] = mean, spread


@helper
def _opinions(
    factors: Factors, v: int, statistics: Statistics, vector: int, alphabet: Alphabet, room: Room
) -> None:
    """Write the two Gaussian beliefs and the features: the rest of ``Opinions.of``."""
    slot, users, noise = factors.slot[v], statistics.users, statistics.noise[vector]
    gram, first, scale = (
        factors.systems.gram[slot],
        factors.sequence[slot, 0],
        noise / alphabet.spacing**2,
    )
    whole = room.features.scalar[first // WIDTH, _REACHED, first % WIDTH]
    entropies = misfits = zeros(gram)
    reached = entropies + math.inf
    for g in range(gram.shape[1]):
        features, beliefs, power = room.features[g], room.beliefs[g], factors.power[slot, g]
        residual = matched_of(statistics, vector, g) - product(gram, room.mean, g)
        leak, inverse_power = zeros(gram), 1.0 / (power + SILENT)
        for j in range(users):
            coupling = if_less(
                one_hot(factors.systems, j, g), 0.5, dot(gram[j, g], gram[j, g]), 0.0
            )
            leak += coupling * room.spread.scalar[j]
        inverse = 1.0 / (noise + leak * inverse_power)
        beliefs[_CLOSING_ETA] = (power * room.mean[g] + residual) * (2.0 * inverse)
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
        room.features[g, _MEAN_ENTROPY] = total(entropies) / users
        room.features[g, _LEAST_REACHED] = least(reached)
        room.features[g, _MISFIT] = log(zeros(gram) + (1 + total(misfits) / users))


@helper
def _disagreements(
    beams: Beams, v: int, g: int, alphabet: Alphabet, room: Room, spare: Grid
) -> None:
    """Write each Gaussian's entropy, and its surprise at the tree's posterior."""
    order = len(alphabet.points)
    for eta, feature in ((_CLOSING_ETA, _CLOSING_ENTROPY), (_LINEAR_ETA, _LINEAR_ENTROPY)):
        precision, expected = room.beliefs[g, eta + 1].real, zeros(spare)
        for m in range(order):
            value = score(
                alphabet, alphabet.points[m], room.beliefs[g, eta], pair(precision, precision)
            )
            spare[m] = value - _penalty(beams, v, alphabet, m, g)
        log_mass = _log_sum(spare, order)
        entropy = zeros(spare)
        for m in range(order):
            floored = maximum(spare[m] - log_mass, -30.0)
            entropy, expected = (
                entropy - decay(floored) * floored,
                expected - room.posterior[g, m] * floored,
            )
        room.features[g, feature], room.features[g, feature + 1] = entropy, log(1.0 + expected)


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
    """Write ``Weighing._summed`` by label, but for its peak, which is returned."""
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
    room: Room,
    spare: Spare,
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
        room.features[g, _OWN_VARIANCE], room.features[g, _DEPTH] = 1.0, 0.0
    for level in range(users):
        user = factors.sequence[slot, level]
        g, lane = user // WIDTH, user % WIDTH
        room.features.scalar[g, _OWN_VARIANCE, lane] = max(
            factors.variances.scalar[slot, level, user], 1e-20
        )
        room.features.scalar[g, _DEPTH, lane] = level / users
    for g in range(groups_of(users)):
        kept = room.features[g, _OWN_VARIANCE] * factors.systems.load[slot, g]
        stated = (
            factors.systems.load[slot, g] * factors.variance[slot, g] / statistics.noise[vector]
        )
        room.relaxed[g] = log(kept) + (beams.rarity[v, g] - stated)
    noise = statistics.noise[vector]
    _marginals(beams, factors, v, settings.way_back, alphabet, with_prior, noise, room)
    if settings.weighing:
        for g in range(groups_of(users)):
            _posterior(beams, v, g, alphabet, with_prior, room, room.posterior[g])
        _opinions(factors, v, statistics, vector, alphabet, room)
    for g in range(groups_of(users)):
        searched, peak = room.searched[g], room.searched[g, 0]
        for m in range(1, order):
            peak = maximum(peak, searched[m])
        for m in range(order):
            spare.scores[alphabet.labels[m]] = searched[m] = searched[m] - peak
        if settings.weighing:
            x = room.units
            _disagreements(beams, v, g, alphabet, room, spare.terms)
            _network(room.features[g], settings.network, x)
            first = (x[HIDDEN], x[HIDDEN + 1], x[HIDDEN + 2])
            second = (first[0] + x[HIDDEN + 3], first[1] + x[HIDDEN + 4], first[2] + x[HIDDEN + 5])
            peak = _summed(searched, room.beliefs[g], first, alphabet, spare.scores)
            offset = _summed(searched, room.beliefs[g], second, alphabet, room.cautious)
            offset -= 2.0 * x[HIDDEN + 6] - 3.0
            for label in range(order):
                sure = spare.scores[label] - peak
                cautious = room.cautious[label] - offset
                spare.scores[label] = maximum(sure, cautious) + softplus(
                    minimum(sure, cautious) - maximum(sure, cautious)
                )
        write_scores(alphabet, prior, vector, g, spare, out)
