"""From the public call's arguments to a checked ``Slot``."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.core.inputs import Array, as_signal, as_tensor
from unfolded_vmbp.models.precision import CPU, widest
from unfolded_vmbp.receivers.grid import Grid


@dataclass(frozen=True)
class Slot:
    """The one form in which receivers see their input: B slots on one grid.

    Attributes:
        y: ``[B, N, T, F]``.
        noise_var: σ², ``[B]`` in the widest precision; None if it is to be estimated.
        prior: the bits' a-priori log P(1)/P(0), ``[B, D, K, bits]``. It may be infinite.
        distortion_var: the variance that each stream adds to what it sends, ``[B, K]``; None if it
            is to be estimated.
    """

    y: Tensor
    grid: Grid
    noise_var: Tensor | None = None
    prior: Tensor | None = None
    distortion_var: Tensor | None = None

    def part(self, slots: slice) -> "Slot":
        """Some of the slots."""
        tensors = {name: x[slots] for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]


def prepare(
    y: Array,
    grid: Grid,
    noise_var: Array | None,
    prior: Array | None,
    distortion_var: Array | None,
    bits: int,
) -> tuple[Slot, tuple[int, ...]]:
    """Check the arguments, and fold the leading axes of ``y``, which are returned too."""
    if not isinstance(grid, Grid):
        raise InputError(
            f"grid must be a uv.Grid(pilots, data), got {type(grid).__name__}. A receiver is "
            "called as rx(y, grid); with a channel, use a detector"
        )
    y = as_signal("y", y, "[..., N, T, F]", 3, y.device if isinstance(y, Tensor) else CPU)
    if y.shape[-2:] != grid.shape or not y.shape[-3]:
        raise InputError(
            f"y must have shape [..., N, T, F] = [..., N, {grid.shape[0]}, {grid.shape[1]}] to fit "
            f"the grid, with at least one antenna; got {list(y.shape)}"
        )
    y = y.to(torch.complex64 if y.dtype in (torch.float32, torch.complex64) else torch.complex128)
    if not y.detach().sum().isfinite() and (count := int((~y.isfinite()).sum())):
        raise InputError(f"y must be finite, got {count} NaN or infinite entries")
    leading, streams = tuple(y.shape[:-3]), grid.streams
    noise = distortion = known = None
    if noise_var is not None:
        noise = _variance("noise_var", noise_var, leading, ()).to(widest(y.device)).to(y.device)
    if distortion_var is not None:
        distortion = _variance("distortion_var", distortion_var, leading, (streams,)).to(y.real)
    if prior is not None:
        known = _prior(prior, leading, (grid.data_elements, streams, bits)).to(y.real, copy=True)
    folded = y.reshape(math.prod(leading), *y.shape[-3:]).resolve_conj()
    return Slot(folded, grid, noise, known, distortion), leading


def _folded(name: str, value: Array, leading: tuple[int, ...], last: tuple[int, ...]) -> Tensor:
    """A real argument, broadcast to ``[*leading, *last]``, as ``[B, *last]``."""
    x = as_tensor(name, value, CPU)
    if x.is_complex() or x.dtype == torch.bool:
        raise InputError(f"{name} must be real, got {x.dtype}")
    try:
        return x.broadcast_to(leading + last).reshape(math.prod(leading), *last)
    except RuntimeError:
        raise InputError(
            f"{name} must broadcast to {list(leading + last)}, got shape {list(x.shape)}"
        ) from None


def _variance(name: str, value: Array, leading: tuple[int, ...], last: tuple[int, ...]) -> Tensor:
    x = _folded(name, value, leading, last)
    if (wrong := x.detach()[~((x >= 0) & (x < math.inf))]).numel():
        raise InputError(f"{name} must be finite and not negative, got {float(wrong[0])}")
    return x


def _prior(value: Array, leading: tuple[int, ...], last: tuple[int, int, int]) -> Tensor:
    if (shape := as_tensor("prior", value, CPU).shape)[-3:] != last:
        raise InputError(
            f"prior must have shape [..., D, K, bits] = [..., {', '.join(map(str, last))}], got "
            f"{list(shape)}"
        )
    x = _folded("prior", value, leading, last)
    if x.isnan().any():
        raise InputError(
            f"prior must not be NaN, got {int(x.isnan().sum())} such entries. An unknown bit has "
            "0, and a known one ±inf"
        )
    return x
