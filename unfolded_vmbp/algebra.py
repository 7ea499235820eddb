"""Complex batched algebra in the forms that torch runs fastest."""

import torch
from torch import Tensor


def abs2(x: Tensor) -> Tensor:
    """|x|², without the square root that makes ``abs`` slow and singular at zero."""
    return (x * x.conj()).real


def gram(h: Tensor) -> Tensor:
    """HᴴH, ``[B, N, K]`` to ``[B, K, K]``, as one real product: a complex one is slower."""
    real = torch.view_as_real(h.resolve_conj()).flatten(-2)
    product = real.mT @ real
    return torch.complex(
        product[..., ::2, ::2] + product[..., 1::2, 1::2],
        product[..., ::2, 1::2] - product[..., 1::2, ::2],
    )


def rounding_load(dtype: torch.dtype, users: int) -> float:
    """The share of its own diagonal that keeps a rounded Gram matrix positive definite."""
    return max(4 * torch.finfo(dtype).eps * (users + 4) ** 0.5, 1e-11)


def loaded_inverse(matrix: Tensor, load: Tensor) -> Tensor:
    """(G + diag(load))⁻¹ for Hermitian G ``[..., K, K]`` and a positive load ``[..., K]``."""
    factor, _ = torch.linalg.cholesky_ex(matrix + torch.diag_embed(load))
    return torch.cholesky_inverse(factor)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of Hermitian matrices, ``[..., K]``."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Matrices ``[B, L or 1, K, K]`` times vectors ``[B, L, K]``; a shared one is not copied."""
    if matrix.shape[1] == 1:
        return vectors @ matrix[:, 0].mT
    return (matrix @ vectors.unsqueeze(-1)).squeeze(-1)


def damp(new: Tensor, old: Tensor, damping: Tensor | float) -> Tensor:
    """d·new + (1 - d)·old: damping is the weight of the new message."""
    return old + damping * (new - old)
