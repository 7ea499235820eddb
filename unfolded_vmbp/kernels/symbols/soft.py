"""What kernels hand back: decisions, logits and LLRs, here from beliefs."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import (
    Grid,
    at,
    complex_grid,
    complex_scratch,
    empty,
    put,
    scratch,
)
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, absolute, if_less, pair, zeros
from unfolded_vmbp.kernels.simd.rows import write_rows
from unfolded_vmbp.kernels.symbols.alphabet import CIRCLE, SQUARE, Alphabet, nearest_sector, score
from unfolded_vmbp.kernels.symbols.bits import write_llrs, write_penalties

ETA, PRECISIONS = range(2)
"""The rows of ``beliefs``, a complex grid [V, groups, 2]: η, and each axis's ρ as one number."""


class Output(NamedTuple):
    """The results of a call. A kernel fills in the arrays that are not empty."""

    symbols: Indices  # [V, K]
    logits: Floats  # [V, K, M], without each user's own prior
    llr: Floats  # [V, K, bits], extrinsic

    @classmethod
    def of(cls, wanted: Collection[str], count: int, users: int, alphabet: Alphabet) -> "Output":
        """Allocate the ``wanted`` fields for ``count`` vectors, and leave the others empty."""
        dtype = alphabet.points.real.dtype
        return cls(
            np.empty((count * ("symbols" in wanted), users), np.int64),
            np.empty((count * ("logits" in wanted), users, len(alphabet.points)), dtype),
            np.empty((count * ("llr" in wanted), users, alphabet.bits), dtype),
        )

    @property
    def is_soft(self) -> bool:
        """Whether logits or LLRs are wanted."""
        return bool(len(self.logits) or len(self.llr))

    def like(self, count: int) -> "Output":
        """Allocate the same fields for ``count`` vectors."""
        fields: list[Any] = [np.empty((count * bool(len(x)), *x.shape[1:]), x.dtype) for x in self]
        return Output(*fields)

    def part(self, vectors: slice) -> "Output":
        """A view of some of the vectors."""
        return Output(self.symbols[vectors], self.logits[vectors], self.llr[vectors])


class DemapWorkspace(NamedTuple):
    """The workspace for the priors and the soft output of one group of users."""

    priors: Grid  # [F, m]
    scores: Grid  # [m] or [M], padded to whole groups
    terms: Grid  # likewise
    square: Grid  # for transposing, [16]
    given: Grid  # the prior's LLRs of one factor's bits, [bits]
    found: Grid  # and their extrinsic ones
    sums: Grid  # for ``write_llrs``


@allocator
def demap_workspace(alphabet: Alphabet, size: int, like: Floats) -> DemapWorkspace:
    """In a kernel: allocate a ``DemapWorkspace`` for ``size`` scores."""
    return DemapWorkspace(
        scratch(alphabet.factors.shape, like),
        scratch((padded(size),), like),
        scratch((padded(size),), like),
        scratch((WIDTH,), like),
        scratch((alphabet.bits,), like),
        scratch((alphabet.bits,), like),
        complex_scratch((2 * alphabet.factors.shape[1],), like),
    )


def new_beliefs(count: int, users: int, dtype: Any) -> Floats:
    """Allocate the beliefs of ``count`` vectors."""
    return empty((count, -(-users // WIDTH), 2, 2), dtype)


@helper
def rows_of(beliefs: Floats) -> Grid:
    """``beliefs`` as a grid."""
    return complex_grid(beliefs, beliefs.shape[:3])


@helper
def _square_index(alphabet: Alphabet, eta: Lanes, precisions: Lanes) -> Lanes:
    """The label of the nearest point: each bit is a sign, and folds the axis for the next."""
    x = pair(eta.real / (2.0 * precisions.real + 1e-30), eta.imag / (2.0 * precisions.imag + 1e-30))
    index, middle = zeros(eta), alphabet.spacing * alphabet.factors.shape[1] / 4
    for _ in range(alphabet.bits // 2):
        index = 4.0 * index + if_less(x.real, 0.0, 2.0, 0.0) + if_less(x.imag, 0.0, 1.0, 0.0)
        x, middle = pair(middle - absolute(x.real), middle - absolute(x.imag)), middle / 2
    return index


@helper
def nearest(
    alphabet: Alphabet, eta: Lanes, precisions: Lanes, priors: Grid, with_prior: bool
) -> Lanes:
    """The index of the most probable point."""
    if alphabet.form == CIRCLE and not with_prior:
        return nearest_sector(eta, len(alphabet.points))
    if alphabet.form == SQUARE and not with_prior:
        return _square_index(alphabet, eta, precisions)
    index = zeros(eta)
    for f in range(alphabet.factors.shape[0]):
        peak, share = zeros(eta) - math.inf, zeros(eta)
        for i in range(alphabet.factors.shape[1]):
            value = score(alphabet, alphabet.factors[f, i], eta, precisions)
            if with_prior:
                value += priors[f, i]
            share = if_less(peak, value, alphabet.shares[f, i], share)
            peak = if_less(peak, value, value, peak)
        index += share
    return index


@helper
def write_nearest(
    alphabet: Alphabet,
    belief: Grid,
    with_prior: bool,
    vector: int,
    g: int,
    workspace: DemapWorkspace,
    out: Indices,
) -> None:
    """Write the decisions of a group's ``belief [2]`` to ``out [V, K]``."""
    users = out.shape[1]
    workspace.terms[0] = nearest(
        alphabet, belief[ETA], belief[PRECISIONS], workspace.priors, with_prior
    )
    for k in range(g * WIDTH, min(users, (g + 1) * WIDTH)):
        put(out, vector * users + k, workspace.terms.scalar[k - g * WIDTH])


@helper
def _read_factor_prior(
    prior: Floats, f: int, factors: int, first: int, stride: int, count: int, out: Grid
) -> None:
    bits = prior.shape[2]
    for bit in range(bits // factors):
        out[bit] = 0.0
        for lane in range(count):
            out.scalar[bit, lane] = at(prior, (first + lane * stride) * bits + bit * factors + f)


@helper
def demap_lanes(
    eta: Lanes,
    precisions: Lanes,
    first: int,
    stride: int,
    count: int,
    alphabet: Alphabet,
    prior: Floats,
    out: Output,
    workspace: DemapWorkspace,
    llr: Grid,
) -> None:
    """Write the decisions and logits of ``count`` beliefs to ``out``, and their LLRs to ``llr``.

    Lane i is about symbol ``first + i·stride``, counted through all vectors and users.
    """
    (factors, entries), order, bits = alphabet.factors.shape, len(alphabet.points), alphabet.bits
    with_prior, scores = len(prior) > 0, workspace.scores
    if len(out.symbols):
        for f in range(factors if with_prior else 0):
            _read_factor_prior(prior, f, factors, first, stride, count, workspace.given)
            write_penalties(workspace.given, bits // factors, scores)
            for i in range(entries):
                workspace.priors[f, i] = -scores[i]
        scores[0] = nearest(alphabet, eta, precisions, workspace.priors, with_prior)
        for lane in range(count):
            put(out.symbols, first + lane * stride, scores.scalar[lane])
    if len(out.logits):
        for m in range(order):
            scores[m] = score(alphabet, alphabet.points[m], eta, precisions)
        write_rows(scores, order, out.logits, first * order, stride * order, count)
    if len(out.llr):
        for f in range(factors):
            if with_prior:
                _read_factor_prior(prior, f, factors, first, stride, count, workspace.given)
            for i in range(entries):
                scores[i] = score(alphabet, alphabet.factors[f, i], eta, precisions)
            write_llrs(scores, bits // factors, workspace.given, workspace.sums, workspace.found)
            for bit in range(bits // factors):
                llr[bit * factors + f] = workspace.found[bit]


@helper
def _demap_all(
    start: int,
    stop: int,
    beliefs: Floats,
    alphabet: Alphabet,
    prior: Floats,
    out: Output,
    workspace: DemapWorkspace,
    llr: Grid,
) -> None:
    rows, users, bits = rows_of(beliefs), out.symbols.shape[1], alphabet.bits
    for vector in range(start, stop):
        for g in range(rows.shape[1]):
            eta, precisions = rows[vector, g, ETA], rows[vector, g, PRECISIONS]
            first, count = vector * users + g * WIDTH, min(WIDTH, users - g * WIDTH)
            demap_lanes(eta, precisions, first, 1, count, alphabet, prior, out, workspace, llr)
            if len(out.llr):
                write_rows(llr, bits, out.llr, first * bits, bits, count)


@kernel
def _demap(
    start: int, stop: int, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output
) -> bool:
    workspace = demap_workspace(alphabet, len(alphabet.points), beliefs)
    llr = scratch((padded(alphabet.bits),), beliefs)
    _demap_all(start, stop, beliefs, alphabet, prior, out, workspace, llr)
    return True


def demap(job: Job, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output) -> None:
    """Have ``job`` fill in ``out`` from ``beliefs``. ``prior`` is ``[V or 0, K, bits]``."""
    entries = alphabet.factors.size * alphabet.bits if len(out.llr) else 2
    job.add(_demap, 20 * WIDTH * beliefs.shape[1] * entries, beliefs, alphabet, prior, out)
