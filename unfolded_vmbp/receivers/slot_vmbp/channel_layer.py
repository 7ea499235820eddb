"""A channel layer: the Gaussian posterior of the coefficients, given the symbols' moments.

With A = [m_k·Φ_k]_k, each element's weight w, and its symbols' covariance Σ with a factor b:

    G = AᴴwA + b·[Φ_kᴴ·w·Σ_jk·Φ_j]_kj,   z = Aᴴw·y,   P = (G + I)⁻¹,   c = P·z

One factorisation serves all antennas, and separates streams that share their pilot elements.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.kernels.slots.fit import posterior
from unfolded_vmbp.models.precision import widened
from unfolded_vmbp.receivers.slot_vmbp import compiled
from unfolded_vmbp.receivers.slot_vmbp.design import Design, by_band

_SINGLE_PRECISION_GRAM = 3e4
"""Where G may be larger than this, its rounding in single precision would rival the prior's I."""


class Fit(NamedTuple):
    """The posterior of the coefficients. S' is 1 if all sub-bands have the same pilots, else S.

    Attributes:
        covariance: P, ``[B, S', K·r, K·r]``.
        mean: c, ``[B, S, K, r, N]``.
    """

    covariance: Tensor
    mean: Tensor

    @property
    def own_covariance(self) -> Tensor:
        """P_kk, each stream's block of P, ``[B, S', K, r, r]``."""
        return _blocks(self.covariance, self.mean.shape[2])

    @property
    def learned(self) -> Tensor:
        """1 - diag P: how much of each coefficient's variance is removed, ``[B, S', K, r]``."""
        variance = algebra.diagonal(self.covariance).unflatten(-1, self.mean.shape[2:4])
        return (1 - variance).clamp(0, 1)

    def moments(self) -> tuple[Tensor, Tensor, int]:
        """Σ c·cᴴ over the antennas and sub-bands, the mean of I - P_kk, and the sum's terms."""
        by_stream = self.mean.permute(0, 2, 3, 1, 4).flatten(3)
        identity = torch.eye(by_stream.shape[2]).to(by_stream)
        learned = identity - self.own_covariance.mean(dim=1)
        return by_stream @ by_stream.mH, learned, by_stream.shape[3]


def fit_channel(y: Tensor, design: Design, weight: Tensor, covariance: Tensor | None = None) -> Fit:
    """The posterior from ``y [B, S, E, N]``.

    Args:
        weight: w, one over the variance of what m·h leaves unexplained, ``[B, S', E]``.
        covariance: b·Σ, ``[B, S', E, K, K]``.
    """
    evidence = (algebra.abs2(design.mean) * weight.unsqueeze(-1)).sum(dim=2).amax(dim=1)
    exact = y
    if (evidence * design.basis.power[..., 0]).amax() > _SINGLE_PRECISION_GRAM:
        exact, design = widened(y), design.widened()
    if compiled.takes(exact, design.functions, design.mean, weight, covariance):
        return _compiled_fit(y, design, weight, covariance)
    gram = design.gram(weight, covariance)
    load = 1 + torch.finfo(gram.dtype).eps * algebra.diagonal(gram)
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(load)).L
    matched = design.adjoint(exact * weight.unsqueeze(-1))
    # Not P·z, which loses its digits at a high SNR.
    found = by_band(lambda lower, z: torch.cholesky_solve(z, lower), factor, matched)
    return Fit(
        torch.cholesky_inverse(factor).to(y), found.to(y).unflatten(2, design.basis.power.shape[1:])
    )


def _compiled_fit(y: Tensor, design: Design, weight: Tensor, spread: Tensor | None) -> Fit:
    power, (slots, bands, elements, antennas) = design.basis.power, y.shape
    own, (_, streams, rank) = weight.shape[1], power.shape
    size, mean = streams * rank, design.mean.expand(slots, own, -1, -1)
    if spread is None:
        spread = y.new_empty(slots, own, 0, streams, streams)
    inverse, found = y.new_empty(slots, own, size, size), y.new_empty(slots, bands, size, antennas)
    given = (y, design.functions, power, mean, weight, spread)
    compiled.run(posterior, slots * own, size**2 * (size + elements) // 2, *given, inverse, found)
    return Fit(inverse, found.unflatten(2, (streams, rank)))


def _blocks(matrix: Tensor, streams: int) -> Tensor:
    """A view of the diagonal blocks: ``[..., K·r, K·r]`` to ``[..., K, r, r]``."""
    split = matrix.unflatten(-1, (streams, -1)).unflatten(-3, (streams, -1))
    return split.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
