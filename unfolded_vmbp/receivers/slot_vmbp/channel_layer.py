"""A channel layer: the Gaussian posterior of the coefficients, given the symbols' moments.

With A = [m_k·Φ_k]_k, each element's weight w, and b the share of a symbol's variance v that counts:

    G = AᴴwA + b·blockdiag_k(Φ_kᴴ·w·v_k·Φ_k),   z = Aᴴw·y,   P = (G + I)⁻¹,   c = P·z

One factorisation serves all antennas, and separates streams that share their pilot elements.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.models.precision import widened

_SINGLE_PRECISION_GRAM = 1e5
"""Where G may be larger than this, its rounding in single precision would rival the prior's I."""


class Fit(NamedTuple):
    """The posterior of the coefficients. S' is 1 if all sub-bands have the same pilots, else S.

    Attributes:
        design: A, ``[B, S', E, K·r]``.
        covariance: P, ``[B, S', K·r, K·r]``.
        mean: c, ``[B, S, K, r, N]``.
    """

    design: Tensor
    covariance: Tensor
    mean: Tensor

    @property
    def own_covariance(self) -> Tensor:
        """P_kk, each stream's block of P, ``[B, S', K, r, r]``."""
        return _blocks(self.covariance, self.mean.shape[2])

    @property
    def learned(self) -> Tensor:
        """1 - diag P, the share of each coefficient's variance that is removed, ``[B, S', K, r]``."""
        variance = algebra.diagonal(self.covariance).unflatten(-1, self.mean.shape[2:4])
        return (1 - variance).clamp(0, 1)

    def residual(self, y: Tensor, mean: Tensor) -> Tensor:
        """y - A·c for any coefficients ``mean``, ``[B, S, E, N]``."""
        return y - times(self.design, mean.flatten(2, 3))

    def moments(self) -> tuple[Tensor, Tensor, int]:
        """Σ c·cᴴ over the antennas and sub-bands, the mean of I - P_kk, and the sum's terms."""
        by_stream = self.mean.permute(0, 2, 3, 1, 4).flatten(3)
        identity = torch.eye(by_stream.shape[2]).to(by_stream)
        learned = identity - self.own_covariance.mean(dim=1)
        return by_stream @ by_stream.mH, learned, by_stream.shape[3]


def fit_channel(
    y: Tensor, basis: Tensor, mean: Tensor, weight: Tensor, variance: Tensor | None = None
) -> Fit:
    """The posterior from ``y [B, S, E, N]`` and the ``basis`` Φ ``[B, K, E, r]``.

    Args:
        mean: m, ``[B or 1, S', E, K]``.
        weight: w, one over the variance of what m·h leaves unexplained, ``[B, S', E]``.
        variance: b·v, ``[B, S', E, K]``.
    """
    streams, size = basis.shape[1], basis.shape[3]
    design = (basis.transpose(1, 2).contiguous().unsqueeze(1) * mean.unsqueeze(-1)).flatten(3)
    largest = (algebra.abs2(mean).mT @ weight.unsqueeze(-1)).amax() * algebra.abs2(
        basis[..., 0]
    ).amax()
    exact = widened(design) if largest > _SINGLE_PRECISION_GRAM else design
    weighted = (exact * weight.unsqueeze(-1)).mH
    gram = weighted @ exact
    if variance is not None:
        share = (variance * weight.unsqueeze(-1)).mT.unsqueeze(-1)
        own = basis.unsqueeze(1).mH @ (basis.unsqueeze(1) * share)
        gram = gram.clone()
        _blocks(gram, streams).add_(own)
    load = 1 + torch.finfo(gram.dtype).eps * algebra.diagonal(gram)
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(load)).L
    # Not P·z, which loses its digits at a high SNR.
    found = by_band(
        lambda lower, z: torch.cholesky_solve(z, lower), factor, times(weighted, y.to(gram))
    )
    return Fit(
        design, torch.cholesky_inverse(factor).to(y), found.to(y).unflatten(2, (streams, size))
    )


def by_band(operation: Callable[[Tensor, Tensor], Tensor], matrix: Tensor, x: Tensor) -> Tensor:
    """Apply ``[B, S or 1, m, n]`` to ``[B, S, n, N]``; a matrix that all share is not copied."""
    bands, antennas = x.shape[1], x.shape[3]
    if matrix.shape[1] == bands:
        return operation(matrix, x)
    result = operation(matrix[:, 0], x.transpose(1, 2).flatten(2))
    return result.unflatten(2, (bands, antennas)).transpose(1, 2)


times = partial(by_band, torch.matmul)


def _blocks(matrix: Tensor, streams: int) -> Tensor:
    """A view of the diagonal blocks: ``[..., K·r, K·r]`` to ``[..., K, r, r]``."""
    split = matrix.unflatten(-1, (streams, -1)).unflatten(-3, (streams, -1))
    return split.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
