"""The readout of stored marginals, and all that priors change in it."""

import math
from typing import NamedTuple

from unfolded_vmbp.kernels.few_users.inversion import Given, given_for, gram_at, read
from unfolded_vmbp.kernels.linalg.statistics import SILENT, Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine
from unfolded_vmbp.kernels.search.readout.opinions import (
    CLOSING,
    PRIOR_ENTROPY,
    Opinions,
    opinions_for,
    write_opinions,
    write_probabilities,
)
from unfolded_vmbp.kernels.search.readout.weighing import hidden_units, weigh
from unfolded_vmbp.kernels.simd.functions import decay
from unfolded_vmbp.kernels.simd.grids import Grid, part, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, dot, maximum, zeros
from unfolded_vmbp.kernels.simd.rows import read_rows
from unfolded_vmbp.kernels.symbols import marginals as output
from unfolded_vmbp.kernels.symbols.marginals import AXIS_RANGE, Tile, factors_of
from unfolded_vmbp.kernels.symbols.priors import StandIns
from unfolded_vmbp.kernels.symbols.soft import Output
from unfolded_vmbp.kernels.symbols.user_alphabets import (
    BITS,
    BY_AXIS,
    COLUMNS,
    FIRST_MARGINAL,
    FIRST_PENALTY,
    VARIANCE,
    UserAlphabets,
    score_at,
    shape_of,
    size_of,
)

KNOWN_RATE = 4.0
"""The closing layer's share falls by e^this with each σ² of interference that the priors leave.
With less, ``extrinsic`` knows more than is possible: that layer echoes the prior."""


class _Work(NamedTuple):
    table: Grid  # a row of ``Trees.table``
    units: Grid  # for ``weigh``
    spread: Grid  # the variance that the prior alone leaves, [K]
    entropy: Grid  # and its share of the entropy
    beyond: Grid  # what the axes' marginals have below ``-AXIS_RANGE``


@routine
def _describe_priors(alphabets: UserAlphabets, penalties: Grid, out: Opinions, work: _Work) -> None:
    """Write the penalty of each place of the marginals, and what they leave of each user."""
    for user in range(len(alphabets.sizes)):
        factors, bits = factors_of(alphabets, user)
        first, columns = size_of(alphabets, user, FIRST_MARGINAL), size_of(alphabets, user, COLUMNS)
        given = part(penalties, size_of(alphabets, user, FIRST_PENALTY))
        for i in range(factors << bits):
            row, column = i >> (bits >> 1), columns + (i & (columns - 1))
            penalty = given[row] + given[column] if factors == 1 and columns > 1 else given[i]
            out.penalties[first + i], out.rows.logits[i] = penalty, -penalty
        _, work.spread[user], entropy = write_probabilities(
            out.rows, factors, 1 << bits, alphabets.values, first, out.posterior
        )
        work.entropy[user] = entropy * (1 / (math.log(2) * size_of(alphabets, user, BITS)))


@helper
def _axes(alphabets: UserAlphabets, user: int) -> range:
    """The places of a user's marginals, if they are by axis."""
    first, columns = size_of(alphabets, user, FIRST_MARGINAL), size_of(alphabets, user, COLUMNS)
    return range(first, first + 2 * columns * size_of(alphabets, user, BY_AXIS))


@helper
def _others_known(given: Given, alphabets: UserAlphabets, user: int, spread: Grid) -> Lanes:
    """From 0 without priors to 1 if they leave the user no interference."""
    users, zero = spread.shape[0], zeros(spread)
    left = whole = zero
    for j in range(users):
        if j != user:
            coupling = gram_at(given.gram, users, user, j, zero)
            leak = dot(coupling, coupling)
            left += leak * spread[j]
            whole += leak * shape_of(alphabets, j, VARIANCE)
    rate = -KNOWN_RATE / (given.gram[user * users + user] + SILENT) / (zero + given.noise[0])
    return maximum(decay(rate * left) - decay(rate * whole), 0.0)


@routine
def _close(
    given: Given, alphabets: UserAlphabets, opinions: Opinions, work: _Work, marginals: Grid
) -> None:
    """Give the axes back what was held back, and the closing layer its share."""
    for user in range(len(alphabets.sizes)):
        if not size_of(alphabets, user, BY_AXIS):
            continue
        known = _others_known(given, alphabets, user, work.spread)
        eta, precision = opinions.etas[user, CLOSING], opinions.precisions[user, CLOSING]
        for i in _axes(alphabets, user):
            mixed = marginals[i] + work.beyond[i]
            marginals[i] = mixed + known * (score_at(alphabets.values, i, eta, precision) - mixed)


@helper
def _read_out_all(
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
    opinions: Opinions,
    work: _Work,
) -> None:
    own = tile.marginals
    for first in range(0, len(marginals), WIDTH):
        count = output.read_marginals(marginals, stand_ins.penalties, prior, alphabets, first, tile)
        read(statistics, stand_ins.moments, first, len(marginals), given)
        read_rows(table, tile.vectors, table.shape[1], work.table)
        if len(prior):
            _describe_priors(alphabets, tile.penalties, opinions, work)
        write_opinions(given, work.table, alphabets, own, tile.peaks, opinions)
        for user in range(statistics.users if len(prior) else 0):
            opinions.features[user, PRIOR_ENTROPY] = work.entropy[user]
            for i in _axes(alphabets, user):
                within = maximum(own[i], -AXIS_RANGE)
                work.beyond[i], own[i] = own[i] - within, within
        weigh(alphabets, weights, work.units, opinions, own)
        if len(prior):
            _close(given, alphabets, opinions, work, own)
        output.write_soft_output(alphabets, first, count, tile, out)


@kernel
def _read_out(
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
    work = _Work(
        table=scratch((padded(table.shape[1]),), table),
        units=scratch((hidden_units(weights) + 3,), table),
        spread=scratch((users,), table),
        entropy=scratch((users,), table),
        beyond=scratch((alphabets.marginals,), table),
    )
    given, tile = given_for(users, stand_ins.moments), output.tile_for(alphabets, table)
    opinions = opinions_for(alphabets, table)
    _read_out_all(
        marginals, table, statistics, stand_ins, alphabets, weights, prior, out,
        given, tile, opinions, work,
    )  # fmt: skip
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
    _read_out(
        marginals, table, statistics, stand_ins, alphabets, weights, output.by_vector(prior), out
    )
