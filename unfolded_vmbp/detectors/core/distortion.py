"""Transmitter distortion, as an equivalent problem in white noise.

A transmitter sends x + d with d ~ CN(0, D), so the noise has the covariance σ²·(I + AAᴴ), with
A = H·D^½/σ. From the K×K Cholesky factor LLᴴ = I + AᴴA,

    W = I - A·(I + L)⁻ᴴ·L⁻¹·Aᴴ   has   WᴴW = (I + AAᴴ)⁻¹   and   W⁻¹ = I + A·(I + L)⁻¹·Aᴴ.

So (Wy, WH, σ²) has the same likelihood as the given problem, and any detector can take it.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.inputs import require_finite
from unfolded_vmbp.detectors.core.problem import NOISE_FLOOR, Problem
from unfolded_vmbp.models.precision import widened

_CHUNK_ELEMENTS = 2**16


@dataclass(frozen=True)
class Whitening:
    """The filter W of each block.

    Attributes:
        h: the channels as they were given, ``[B, N, K]``.
        weights: the diagonal of D^½/σ, ``[B, 1, K]``.
        problem: the whitened problem.
    """

    h: Tensor
    weights: Tensor
    problem: Problem

    @classmethod
    def of(cls, problem: Problem, distortion_var: Tensor, sent_energy: float) -> "Whitening":
        """Whiten ``problem``. Where σ² or D varies within a block, W is made for their means.

        W shrinks H, and with it the part of the channel's error that a detector can learn from the
        data. So σ_e² is scaled by W's power gain on H, and the rest of it is counted as noise.

        Args:
            distortion_var: the diagonal of D, ``[B, L or 1, K]``.
            sent_energy: Σ_k E|x_k|² if the detector allows for σ_e². Their product is then part
                of the white noise. Zero if it takes ``h`` for exact.
        """
        require_finite(problem)
        users, tiny = problem.h.shape[-1], torch.finfo(distortion_var.dtype).tiny
        distortion, power = distortion_var.mean(dim=1, keepdim=True), _column_power(problem.h)
        # W must not shrink a user to the level of the input's rounding errors, even at σ² = 0.
        floor = algebra.rounding_load(problem.h.dtype, users) * distortion + NOISE_FLOOR / users
        noise = problem.noise_var.maximum((floor * power).sum(dim=-1, keepdim=True) + tiny)
        error_power = sent_energy * problem.csi_error_var
        white = noise.mean(dim=1, keepdim=True) + error_power
        # The offset gives the root a finite gradient at D = 0.
        weights = (distortion + tiny**0.25).sqrt() * white.rsqrt()
        y, h = _filtered(problem.y, problem.h, weights)
        before, after = (p.sum(dim=-1, keepdim=True) + tiny for p in (power, _column_power(h)))
        gain = after / before
        noise, error = noise + (1 - gain) * (white - noise), gain * problem.csi_error_var
        whitened = replace(problem, y=y, h=h, noise_var=noise, csi_error_var=error)
        return cls(problem.h, weights, whitened)

    def restored(self, estimate: Estimate) -> Estimate:
        """The estimate with its refined channel, if it has one, back in the caller's domain."""
        if estimate.channel is None:
            return estimate
        a, _, shifted = _factors(self.h, self.weights)
        change = widened(estimate.channel) - widened(self.problem.h)
        change = change + a @ torch.linalg.solve_triangular(shifted, a.mH @ change, upper=False)
        return replace(estimate, channel=self.h + change.to(self.h))


def _column_power(h: Tensor) -> Tensor:
    """‖h_k‖², ``[B, 1, K]``, in the widest precision."""
    parts = (widened(torch.view_as_real(part)) for part in _chunks(h.resolve_conj(), h[0].numel()))
    return torch.cat([part.square().sum(dim=1).sum(dim=-1) for part in parts]).unsqueeze(1)


def _chunks(x: Tensor, elements: int) -> tuple[Tensor, ...]:
    """``x`` in runs of blocks that fit the CPU's cache, for blocks of so many ``elements``."""
    return x.split(max(1, _CHUNK_ELEMENTS // elements) if x.is_cpu else len(x))


def _factors(h: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A, L and I + L."""
    a = widened(h) * weights
    identity = torch.eye(h.shape[-1], dtype=a.dtype, device=a.device)
    factor, _ = torch.linalg.cholesky_ex(identity + algebra.gram(a))
    return a, factor, identity + factor


def _filtered(y: Tensor, h: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Wy and WH, computed in the widest precision."""
    users, elements = h.shape[-1], y[0].numel() + h[0].numel()

    def chunk(y: Tensor, h: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        a, factor, shifted = _factors(h, weights)
        both = widened(torch.cat([h, y.mT], dim=-1))
        inner = torch.linalg.solve_triangular(factor, a.mH @ both, upper=False)
        both = (both - a @ torch.linalg.solve_triangular(shifted.mH, inner, upper=True)).to(h)
        return both[..., users:].mT, both[..., :users]

    ys, hs = zip(*map(chunk, *(_chunks(x, elements) for x in (y, h, weights))), strict=True)
    return torch.cat(ys).contiguous(), torch.cat(hs).contiguous()
