"""The first moment of the von Mises distribution vM(x; η) ∝ exp(Re(η* x)) on the unit circle."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2


class _BesselRatio(torch.autograd.Function):
    """R = A(κ)/κ as a function of κ², which is smooth at zero. A = I₁/I₀."""

    @staticmethod
    def forward(ctx: Any, kappa2: Tensor) -> Tensor:
        kappa = kappa2.sqrt().clamp_min(1e-15)
        ratio = torch.special.i1e(kappa) / (kappa * torch.special.i0e(kappa))
        ctx.save_for_backward(kappa2, ratio)
        return ratio

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        # The closed form follows from A' = 1 - A/κ - A². It cancels at both ends, where each
        # series takes over at the point at which its error equals the rounding error.
        kappa2, ratio = ctx.saved_tensors
        eps = torch.finfo(kappa2.dtype).eps
        small, large = eps ** (1 / 3), eps ** (-1 / 2)
        closed = (1 - 2 * ratio - kappa2 * ratio**2) / (2 * kappa2.clamp_min(small))
        inverse = kappa2.clamp_min(large).rsqrt()
        near_zero = -1 / 16 + kappa2 / 48
        far_out = inverse**3 * (-1 / 2 + inverse / 2 + 3 / 16 * inverse**2)
        slope = torch.where(kappa2 < small, near_zero, torch.where(kappa2 > large, far_out, closed))
        return grad * slope


def first_moment(eta: Tensor) -> Tensor:
    """m₁(η) = A(|η|)·η/|η|, exact, with a finite gradient everywhere.

    >>> first_moment(torch.tensor([0j, 1e9j])).abs().round(decimals=4).tolist()
    [0.0, 1.0]
    """
    return eta * _BesselRatio.apply(abs2(eta))


def fitted(mean: Tensor, variance: Tensor) -> Tensor:
    """η with m₁(η) ≈ ``mean``, where ``variance`` is 1 - |mean|²: exact at both ends, within 7%.

    >>> f"{first_moment(fitted(torch.tensor(0.6j), torch.tensor(0.64))).imag:.2f}"
    '0.61'
    """
    return mean * ((1 + variance) / (variance + 1e-15))


def quick_ratio(kappa2: Tensor) -> Tensor:
    """A(κ)/κ ≈ 1/(½ + √(κ² + 9/4)): right at both ends and within 0.034 in A between them."""
    return 1 / (0.5 + (kappa2 + 2.25).sqrt())
