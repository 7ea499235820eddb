"""What kernels hand back: decisions, logits and LLRs, or the beliefs that they follow from."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper
from unfolded_vmbp.kernels.simd.grids import (
    Grid,
    complex_grid,
    empty,
    put,
    scratch,
)
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, absolute, if_less, pair, zeros
from unfolded_vmbp.kernels.symbols.alphabet import CIRCLE, SQUARE, Alphabet, nearest_sector, score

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
    """The workspace for the priors and the decisions of one group of users."""

    priors: Grid  # [F, m]
    scores: Grid  # [m] or [M], padded to whole groups
    terms: Grid  # likewise
    square: Grid  # for transposing, [16]


@allocator
def demap_workspace(alphabet: Alphabet, size: int, like: Floats) -> DemapWorkspace:
    """In a kernel: allocate a ``DemapWorkspace`` for ``size`` scores."""
    return DemapWorkspace(
        scratch(alphabet.factors.shape, like),
        scratch((padded(size),), like),
        scratch((padded(size),), like),
        scratch((WIDTH,), like),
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
