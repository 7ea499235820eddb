"""What kernels hand back: decisions, logits and LLRs, from beliefs or from a search's scores."""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel, routine
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import Grid, complex_grid, empty, put, scratch
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, absolute, if_less, pair, zeros
from unfolded_vmbp.kernels.symbols.alphabet import (
    CIRCLE,
    SQUARE,
    Alphabet,
    factor_priors,
    nearest_sector,
    read_prior,
    score,
    write_llrs,
)

ETA, PRECISIONS = range(2)
"""The rows of ``beliefs``, a complex grid [V, groups, 2]: η, and each axis's ρ as one number."""


class Output(NamedTuple):
    """The results of a call. A kernel fills in the arrays that are not empty."""

    symbols: Indices  # [V, K]
    logits: Floats  # [V, K, M], without each user's own prior
    llr: Floats  # [V, K, bits], extrinsic

    @classmethod
    def of(cls, wanted: str, count: int, users: int, alphabet: Alphabet) -> "Output":
        """Allocate the field ``wanted`` for ``count`` vectors, and leave the others empty."""
        dtype = alphabet.points.real.dtype
        return cls(
            np.empty((count * (wanted == "symbols"), users), np.int64),
            np.empty((count * (wanted == "logits"), users, len(alphabet.points)), dtype),
            np.empty((count * (wanted == "llr"), users, alphabet.bits), dtype),
        )


class DemapWorkspace(NamedTuple):
    """The workspace for the priors and the soft output of one group of users."""

    bit_priors: Grid  # [bits, 2]
    priors: Grid  # [F, m]
    scores: Grid  # [m], or [M] for a search
    terms: Grid  # likewise
    square: Grid  # for transposing, [16]
    llr: Grid  # [bits]


@allocator
def demap_workspace(alphabet: Alphabet, size: int, like: Floats) -> DemapWorkspace:
    """In a kernel: allocate a ``DemapWorkspace`` for ``size`` scores."""
    return DemapWorkspace(
        scratch((alphabet.bits, 2), like),
        scratch(alphabet.factors.shape, like),
        scratch((size,), like),
        scratch((size,), like),
        scratch((WIDTH,), like),
        scratch((alphabet.bits,), like),
    )


def new_beliefs(count: int, users: int, dtype: Any) -> Floats:
    """Allocate the beliefs of ``count`` vectors."""
    return empty((count, -(-users // WIDTH), 2, 2), dtype)


@helper
def rows_of(beliefs: Floats) -> Grid:
    """``beliefs`` as a grid."""
    return complex_grid(beliefs, beliefs.shape[:3])


@helper
def write_rows(rows: Grid, vector: int, g: int, out: Floats) -> None:
    """Write a group's ``rows [D]`` to ``out [V, K, D]``."""
    users, depth = out.shape[1], out.shape[2]
    for k in range(g * WIDTH, min(users, (g + 1) * WIDTH)):
        for i in range(depth):
            put(out, (vector * users + k) * depth + i, rows.scalar[i, k - g * WIDTH])


@routine
def write_scores(
    alphabet: Alphabet, prior: Floats, vector: int, g: int, workspace: DemapWorkspace, out: Output
) -> None:
    """Write the logits and LLRs of ``workspace.scores``, which has the points by label."""
    if len(out.logits):
        for m in range(len(alphabet.points)):
            workspace.terms[m] = workspace.scores[alphabet.labels[m]]
        write_rows(workspace.terms, vector, g, out.logits)
    if len(out.llr):
        if len(prior):
            read_prior(prior, vector, g, workspace.bit_priors)
        write_llrs(
            workspace.scores,
            0,
            1,
            workspace.bit_priors,
            len(prior) > 0,
            workspace.terms,
            workspace.llr,
        )
        write_rows(workspace.llr, vector, g, out.llr)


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
def _demap_all(
    start: int,
    stop: int,
    beliefs: Floats,
    alphabet: Alphabet,
    prior: Floats,
    out: Output,
    workspace: DemapWorkspace,
) -> None:
    rows, with_prior = rows_of(beliefs), len(prior) > 0
    count, entries = alphabet.factors.shape
    for vector in range(start, stop):
        for g in range(rows.shape[1]):
            eta, precisions = rows[vector, g, ETA], rows[vector, g, PRECISIONS]
            if with_prior:
                read_prior(prior, vector, g, workspace.bit_priors)
            if len(out.symbols):
                if with_prior:
                    factor_priors(workspace.bit_priors, workspace.priors)
                write_nearest(
                    alphabet, rows[vector, g], with_prior, vector, g, workspace, out.symbols
                )
            if len(out.logits):
                for m in range(len(alphabet.points)):
                    workspace.terms[m] = score(alphabet, alphabet.points[m], eta, precisions)
                write_rows(workspace.terms, vector, g, out.logits)
            if len(out.llr):
                for f in range(count):
                    for i in range(entries):
                        workspace.priors[f, i] = score(
                            alphabet, alphabet.factors[f, i], eta, precisions
                        )
                    write_llrs(
                        workspace.priors[f],
                        f,
                        count,
                        workspace.bit_priors,
                        with_prior,
                        workspace.terms,
                        workspace.llr,
                    )
                write_rows(workspace.llr, vector, g, out.llr)


@kernel
def _demap(
    start: int, stop: int, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output
) -> bool:
    workspace = demap_workspace(alphabet, len(alphabet.points), beliefs.ravel())
    _demap_all(start, stop, beliefs, alphabet, prior, out, workspace)
    return True


def demap(job: Job, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output) -> None:
    """Have ``job`` fill in ``out`` from ``beliefs``. ``prior`` is ``[V or 0, K, bits]``."""
    entries = alphabet.factors.size * alphabet.bits if len(out.llr) else 2
    job.add(_demap, 20 * WIDTH * beliefs.shape[1] * entries, beliefs, alphabet, prior, out)
