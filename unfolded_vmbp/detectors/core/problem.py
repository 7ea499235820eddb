"""The one form in which detectors see their input: B blocks of L vectors that share a channel."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.kernels.few_users import statistics as few_users
from unfolded_vmbp.kernels.linalg.statistics import Statistics, measure
from unfolded_vmbp.kernels.runtime.job import Job, KernelInput, floats
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.models.precision import widened

NOISE_FLOOR = 1e-12
"""Noise is kept between this and its inverse, times the mean column power: ±120 dB of SNR."""


@dataclass(frozen=True)
class Problem:
    """y = Hx + w for B channels with L vectors each.

    Attributes:
        y: received vectors, ``[B, L, N]``.
        h: channels, or estimates of them, ``[B, N, K]``.
        noise_var: σ², ``[B, L, 1]``, or ``[B, 1, 1]`` if a block's vectors share it.
        csi_error_var: σ_e², ``[B, 1, 1]``.
        prior: the bits' a-priori log P(1)/P(0), ``[B, L, K, bits]``, or None. It may be infinite.
    """

    y: Tensor
    h: Tensor
    noise_var: Tensor
    csi_error_var: Tensor
    prior: Tensor | None = None

    @cached_property
    def gram(self) -> Tensor:
        """G = HᴴH, ``[B, K, K]``."""
        return algebra.gram(self.h)

    @cached_property
    def power(self) -> Tensor:
        """g = diag G, ``[B, 1, K]``."""
        return algebra.diagonal(self.gram).unsqueeze(1).contiguous()

    @cached_property
    def matched(self) -> Tensor:
        """z = Hᴴy, ``[B, L, K]``."""
        return (self.y.conj() @ self.h).conj().resolve_conj()

    def matched_residual(self, x: Tensor) -> Tensor:
        """Hᴴ(y - Hx) = z - Gx, ``[B, L, K]``."""
        return self.matched - x @ self.gram.mT

    def residual(self, x: Tensor) -> Tensor:
        """y - Hx, ``[B, L, N]``."""
        return self.y - x @ self.h.mT

    def loading(self, variance: Tensor) -> Tensor:
        """``variance`` plus what keeps G + diag(variance) positive definite after rounding."""
        return variance + algebra.rounding_load(self.power.dtype, self.h.shape[-1]) * self.power

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are given. All but ``h`` are ``[B, L or 1, …]``."""
        return {name: x for name in _FIELDS if isinstance(x := getattr(self, name), Tensor)}

    def widened(self) -> "Problem":
        """The same problem with y and h in double precision, where the device has it."""
        return replace(self, y=widened(self.y), h=widened(self.h))

    def part(self, blocks: slice | Tensor, vectors: slice = slice(None)) -> "Problem":
        """Some of the blocks, and some of their vectors."""
        parts = {
            name: x[blocks] if name == "h" or x.shape[1] == 1 else x[blocks][:, vectors]
            for name, x in self.tensors().items()
        }
        return replace(self, **parts)

    def picked(self, blocks: Tensor, vectors: Tensor) -> "Problem":
        """The blocks ``[B']``, each with its own choice of vectors ``[B', L']``."""
        parts = {
            name: x[blocks] if name == "h" or x.shape[1] == 1 else x[blocks[:, None], vectors]
            for name, x in self.tensors().items()
        }
        return replace(self, **parts)

    @cached_property
    def job(self) -> Job:
        """The kernels that are to run on all the vectors."""
        return Job(self.y.shape[0] * self.y.shape[1], torch.get_num_threads())

    @cached_property
    def statistics(self) -> Statistics:
        """G, z and σ² for the kernels. They are filled in when ``job`` next runs."""
        inputs = self.arrays()
        return (few_users.measure if few_users.serves(inputs) else measure)(self.job, inputs)

    def arrays(self) -> KernelInput:
        """The problem as the compiled kernels take it; contiguous tensors are not copied."""
        y, h = floats(_array(self.y)), floats(_array(self.h))
        given = _array(self.noise_var)[..., 0]
        is_one = given.strides[0] == 0 and given.shape[1] == 1
        noise_var = np.ascontiguousarray(given[:1] if is_one else given, np.float64)
        return KernelInput(y, h, noise_var, NOISE_FLOOR, torch.get_num_threads())

    def normalised(self) -> tuple["Problem", Tensor]:
        """The same problem at a mean column power of one, and the gain that took it there.

        Real channels have powers near 1e-10, whose products leave single precision's range.
        """
        parts = torch.view_as_real(self.h.resolve_conj()).flatten(1)
        dtype, users = parts.dtype, self.h.shape[-1]
        peak = parts.detach().abs().amax(dim=1, keepdim=True)
        dead = peak < torch.finfo(dtype).tiny
        peak = peak.masked_fill(dead, 1)
        norm = torch.linalg.vector_norm(parts / peak, dim=1, keepdim=True) / users**0.5
        gain = (1 / (peak * norm.masked_fill(dead, 1))).unsqueeze(-1)
        squared = gain.to(self.noise_var.dtype) ** 2
        return replace(
            self,
            y=self.y * gain,
            h=self.h * gain,
            noise_var=(self.noise_var * squared).clamp(NOISE_FLOOR, 1 / NOISE_FLOOR).to(dtype),
            csi_error_var=(self.csi_error_var * squared).clamp_max(1 / NOISE_FLOOR).to(dtype),
        ), gain


def _array(x: Tensor) -> NDArray[Any]:
    return x.numpy(force=x.requires_grad or x.is_conj() or x.is_neg())


_FIELDS = [field.name for field in fields(Problem)]
