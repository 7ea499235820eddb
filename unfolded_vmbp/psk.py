"""M-PSK: the points exp(2πj·m/M), their Gray labels, and beliefs about them.

On the unit circle a Gaussian likelihood exp(-|r - x|²/τ) equals exp(Re(η* x)) up to a constant,
with η = 2r/τ. So one complex number η a symbol carries nearly every detector's soft output.
"""

import math

import torch
from torch import Tensor

from unfolded_vmbp import bitwise, checks
from unfolded_vmbp.algebra import abs2

MAX_ORDER = 4096


def check_order(order: object) -> int:
    """Return ``order`` if it is a power of two from 2 to ``MAX_ORDER``."""
    value = checks.integer("order", order, minimum=2)
    if value & (value - 1) or value > MAX_ORDER:
        raise checks.InputError(f"order must be a power of two from 2 to {MAX_ORDER}, got {order}")
    return value


def points(
    order: int, dtype: torch.dtype = torch.complex64, device: torch.device | None = None
) -> Tensor:
    """The constellation, ``[M]``."""
    phase = torch.arange(order, dtype=torch.float64) * (2 * math.pi / order)
    return torch.complex(phase.cos(), phase.sin()).to(device=device, dtype=dtype)


def gray(symbols: Tensor) -> Tensor:
    """The Gray label of each point index.

    >>> gray(torch.arange(4)).tolist()
    [0, 1, 3, 2]
    """
    return symbols ^ (symbols >> 1)


def bits(symbols: Tensor, order: int) -> Tensor:
    """Gray labels as bits, top bit first: ``[...]`` to ``[..., log2 M]``."""
    shifts = torch.arange(order.bit_length() - 2, -1, -1, device=symbols.device)
    return (gray(symbols).unsqueeze(-1) >> shifts) & 1


def nearest(eta: Tensor, order: int) -> Tensor:
    """Index of the point nearest in phase to ``eta``, at a cost that does not depend on M."""
    return torch.round(eta.detach().angle() * (order / (2 * math.pi))).long() % order


def logits(eta: Tensor, order: int) -> Tensor:
    """Re(η* x) for every point x: ``[...]`` to ``[..., M]``."""
    plane = torch.view_as_real(points(order, eta.dtype, eta.device))
    return torch.view_as_real(eta.resolve_conj()) @ plane.T


def llr(point_logits: Tensor) -> Tensor:
    """log P(1)/P(0) of each Gray bit: ``[..., M]`` to ``[..., log2 M]``. Never infinite."""
    order = point_logits.shape[-1]
    by_label = gray(torch.arange(order, device=point_logits.device)).argsort()
    return bitwise.llr(point_logits, by_label, None)


def posterior(eta: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Mean and variance of a symbol whose point probabilities are ∝ exp(Re(η* x))."""
    plane = torch.view_as_real(points(order, eta.dtype, eta.device))
    weights, _ = bitwise.weights(plane @ torch.view_as_real(eta.resolve_conj()).reshape(-1, 2).T)
    mean = torch.complex(*(plane.T @ weights / weights.sum(dim=0))).reshape(eta.shape)
    return mean, (1 - abs2(mean)).clamp_min(0)


def pull(eta: Tensor, sharpness: Tensor, order: int) -> Tensor:
    """A soft choice between the two points on either side of arg η, at a cost free of M.

    With c midway between them and s = sin(π/M), it is
    c·(cos(π/M) + j·s·tanh(γ·s·Im(η c*))/tanh(γ·s²·|η|)).
    Without the divisor this is the two points' posterior mean under γ·η. That jumps where arg η
    crosses a point, and gradients do not see jumps, so deep networks train badly on it.
    """
    half = math.pi / order
    phase = (torch.floor(eta.detach().angle() / (2 * half)) + 0.5) * (2 * half)
    cos, sin = phase.cos(), phase.sin()
    slope = sharpness * math.sin(half)
    across = eta.imag * cos - eta.real * sin
    edge = (abs2(eta) + 1e-12).sqrt() * (slope * math.sin(half))
    lean = math.sin(half) * torch.tanh(slope * across) / torch.tanh(edge)
    return torch.complex(math.cos(half) * cos - lean * sin, math.cos(half) * sin + lean * cos)
