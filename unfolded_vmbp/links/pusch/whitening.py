"""Whitening interference of a known covariance, for a detector with perfect CSI."""

import torch
from torch import Tensor

from unfolded_vmbp.models.precision import widened


def whitened(y: Tensor, h: Tensor, g: Tensor, by_slot: bool) -> tuple[Tensor, Tensor]:
    """S^(-1/2)·y and S^(-1/2)·h, for S = I + G·Gᴴ.

    Args:
        y: ``[B, D, N]``.
        h: ``[B, D, N, K]``.
        g: G, the interferers' channels, ``[B, D, N, I]``.
        by_slot: whether S is its mean over each slot, in place of each element's own.
    """
    if by_slot:
        columns = widened(g).transpose(1, 2).flatten(2)
        values, vectors = torch.linalg.eigh(columns @ columns.mH / g.shape[1])
        inverse_root = (vectors * (1 + values[:, None]).rsqrt() @ vectors.mH).to(h)
        return y @ inverse_root.mT, torch.einsum("bmn,bdnk->bdmk", inverse_root, h)
    # With GᴴG = V·Λ·Vᴴ and r = √(1 + Λ), S^(-1/2) = I - G·V·(r·(1 + r))⁻¹·Vᴴ·Gᴴ.
    values, vectors = torch.linalg.eigh(widened(g).mH @ widened(g))
    root = (1 + values[..., None, :]).sqrt()
    basis = g @ (vectors * (root * (1 + root)).rsqrt()).to(g)
    return y - (basis @ (basis.mH @ y[..., None]))[..., 0], h - basis @ (basis.mH @ h)
