"""From the public call's arguments to a checked ``Problem``, and from its results back."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.models.precision import CPU, autocasts, widest

Array = Tensor | ArrayLike
_WHOLE = (torch.int8, torch.int16, torch.int32, torch.int64)
_SIGNAL_TYPES = (torch.complex64, torch.complex128, torch.float32, torch.float64, *_WHOLE)


@dataclass(frozen=True)
class Layout:
    """How the caller's leading axes map to blocks (where h varies) and vectors (where not)."""

    shape: tuple[int, ...]
    block_axes: tuple[int, ...]
    vector_axes: tuple[int, ...]
    channel_shape: tuple[int, ...]

    def fold(self, x: Tensor, *, per_block: bool = False) -> Tensor:
        """``[..., D]`` to ``[B, L, D]``, or to ``[B, 1, D]`` for a value that a block shares."""
        shape, blocks, vectors = self._folded[per_block]
        *leading, size = x.shape
        if tuple(leading) != shape:
            x = x.expand(*shape, size)
        if not self._in_order:
            x = x.permute(*self.block_axes, *self.vector_axes, -1)
        return _reshaped(x, (blocks, vectors, size))

    def unfold(self, x: Tensor) -> Tensor:
        """``[B, L, ...]`` back to the caller's leading axes."""
        if self._in_order:
            return _reshaped(x, self.shape + tuple(x.shape)[2:])
        axes = self.block_axes + self.vector_axes
        spread = x.reshape(*[self.shape[i] for i in axes], *x.shape[2:])
        return spread.movedim(tuple(range(len(axes))), axes)

    @cached_property
    def _folded(self) -> list[tuple[tuple[int, ...], int, int]]:
        """The leading axes, B and L: of a value for each vector, and of one for each block."""
        shared = tuple(1 if i in self.vector_axes else n for i, n in enumerate(self.shape))
        blocks = math.prod(shared)
        return [
            (self.shape, blocks, math.prod(self.shape[i] for i in self.vector_axes)),
            (shared, blocks, 1),
        ]

    @cached_property
    def _in_order(self) -> bool:
        return self.block_axes == tuple(range(len(self.block_axes)))

    def takes(self, shape: tuple[int, ...]) -> bool:
        """Whether ``shape`` broadcasts to the leading axes."""
        pairs = zip(reversed(shape), reversed(self.shape), strict=False)
        return len(shape) <= len(self.shape) and all(size in (1, full) for size, full in pairs)

    def shared_by_block(self, x: Tensor) -> bool:
        """Whether ``x``, of shape ``[...]``, has one value a block."""
        shape = (1,) * (len(self.shape) - x.ndim) + tuple(x.shape)
        return all(shape[i] == 1 for i in self.vector_axes)


def _reshaped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    return x if x.shape == shape else x.reshape(*shape) if shape else x.reshape(())


def signals(y: Array, h: Array) -> tuple[Tensor, Tensor]:
    """``y`` and ``h`` as checked complex tensors of one precision."""
    device = y.device if isinstance(y, Tensor) else h.device if isinstance(h, Tensor) else CPU
    y, h = as_signal("y", y, "[..., N]", 1, device), as_signal("h", h, "[..., N, K]", 2, device)
    *_, antennas, users = h.shape
    if y.shape[-1] != antennas or not (antennas and users):
        raise InputError(
            "y [..., N] and h [..., N, K] must have the same number of antennas N, with N and K "
            f"at least 1; got y {list(y.shape)} and h {list(h.shape)}"
        )
    if y.dtype == h.dtype and y.is_complex():
        return y, h
    dtype = torch.promote_types(y.dtype, h.dtype)
    dtype = torch.complex64 if dtype in (torch.float32, torch.complex64) else torch.complex128
    return y.to(dtype), h.to(dtype)


def prepare(
    y: Array,
    h: Array,
    noise_var: Array,
    csi_error_var: Array | None,
    prior: Array | None = None,
    bits: int = 0,
) -> tuple[Problem, Layout]:
    """Check types, shapes and variances, and arrange the input in blocks.

    The values of ``y`` and ``h`` are left to ``require_finite``: the compiled path finds bad ones
    while it reads them, which saves a pass over memory.
    """
    y, h = signals(y, h)
    layout = _layout(y.shape, h.shape)
    y = layout.fold(y)
    noise = _variance("noise_var", noise_var, layout, y)
    error = _variance("csi_error_var", 0.0 if csi_error_var is None else csi_error_var, layout, y)
    *_, antennas, users = layout.channel_shape
    h = _reshaped(h, (y.shape[0], antennas, users))
    known = None if prior is None else _prior(prior, layout, y, (users, bits))
    return Problem(y, h, noise, _one_a_block(error), known), layout


def prepare_distortion(value: Array, layout: Layout, problem: Problem) -> Tensor:
    """The checked ``distortion_var``, ``[B, L or 1, K]``, in the widest precision."""
    x, users = as_tensor("distortion_var", value, CPU), problem.h.shape[-1]
    if x.shape[-1:] not in ((), (1,), (users,)) or not layout.takes(x.shape[:-1]):
        raise InputError(
            f"distortion_var must be a number or broadcast to [..., K] = {[*layout.shape, users]}, "
            f"got shape {list(x.shape)}"
        )
    x = _checked_variance("distortion_var", x, problem.y).expand(*x.shape[:-1], users)
    return layout.fold(x, per_block=layout.shared_by_block(x[..., 0]))


def split_blocks(h: Array, y: Tensor, noise_var: Array, distortion_var: Array) -> Tensor:
    """``h``, expanded along the axes on which either variance varies. All are already checked."""
    h = as_tensor("h", h, y.device)
    noise, distortion = (as_tensor("variance", x, CPU).shape for x in (noise_var, distortion_var))
    return h.expand(*np.broadcast_shapes(h.shape[:-2], noise, distortion[:-1]), -1, -1)


def require_finite(problem: Problem) -> None:
    """Refuse NaN and infinite entries of ``y`` and ``h``."""
    for name, x in (("y", problem.y), ("h", problem.h)):
        # A finite sum proves every term finite, at a fraction of the cost of testing each.
        if not x.is_meta and not x.detach().sum().isfinite() and not x.isfinite().all():
            count = int((~x.isfinite()).sum())
            raise InputError(f"{name} must be finite, got {count} NaN or infinite entries")


def as_tensor(name: str, value: Array, device: torch.device) -> Tensor:
    """A tensor as it is, or numbers in any other form as a tensor on ``device``."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from error
    if array.dtype.kind not in "iufc" or array.dtype.char in "gG":
        raise InputError(
            f"{name} must hold numbers of at most double precision, "
            f"got {type(value).__name__} of dtype {array.dtype}"
        )
    # Torch takes neither negative strides, foreign byte order nor read-only memory.
    native = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
    return torch.from_numpy(native).to(device)


def as_signal(name: str, value: Array, shape: str, axes: int, device: torch.device) -> Tensor:
    """Samples with at least so many ``axes``, in a precision that serves."""
    x = as_tensor(name, value, device)
    if x.dtype in (torch.float16, torch.bfloat16) and autocasts(x.device):
        x = x.float()
    if x.dtype not in _SIGNAL_TYPES:
        raise InputError(
            f"{name} must be complex or real, in single or double precision; got {x.dtype}"
        )
    if x.ndim < axes:
        raise InputError(f"{name} must have shape {shape}, got {list(x.shape)}")
    if x.device != device:
        raise InputError(f"y and h must be on one device, got y on {device} and h on {x.device}")
    return x


@lru_cache(maxsize=64)
def _layout(y: tuple[int, ...], h: tuple[int, ...]) -> Layout:
    try:
        shape = np.broadcast_shapes(y[:-1], h[:-2])
    except ValueError:
        raise InputError(
            "the leading axes of y [..., N] and h [..., N, K] must broadcast; got "
            f"y {list(y)} and h {list(h)}. A block is y [B, L, N] with h [B, 1, N, K]"
        ) from None
    sizes = (1,) * (len(shape) + 2 - len(h)) + tuple(h[:-2])
    block_axes = tuple(i for i, size in enumerate(sizes) if size != 1)
    vector_axes = tuple(i for i, size in enumerate(sizes) if size == 1)
    return Layout(shape, block_axes, vector_axes, tuple(h))


def _variance(name: str, value: Array, layout: Layout, y: Tensor) -> Tensor:
    """``[B, L or 1, 1]`` in double precision: a variance spans twice its signal's exponents."""
    if isinstance(value, float) and 0 <= value < math.inf:
        same = torch.from_numpy(np.array([[[value]]]))
        return (same if y.is_cpu else same.to(widest(y.device)).to(y.device)).expand(len(y), 1, 1)
    x = as_tensor(name, value, CPU)
    if not layout.takes(x.shape):
        raise InputError(
            f"{name} must be a number or broadcast to the leading axes {list(layout.shape)}, "
            f"got shape {list(x.shape)}"
        )
    x = _checked_variance(name, x, y)
    return layout.fold(x.unsqueeze(-1), per_block=layout.shared_by_block(x))


def _checked_variance(name: str, x: Tensor, y: Tensor) -> Tensor:
    """``x`` on the device of ``y``, in its widest precision."""
    if x.is_complex() or x.dtype == torch.bool:
        raise InputError(f"{name} must be real, got {x.dtype}")
    x = x.to(widest(x.device)).to(widest(y.device))
    if not x.is_meta and x.numel():
        for end in map(float, torch.aminmax(x.detach())):
            if not 0 <= end < math.inf:
                raise InputError(f"{name} must be finite and not negative, got {end}")
    return x.to(y.device)


def _prior(value: Array, layout: Layout, y: Tensor, shape: tuple[int, int]) -> Tensor:
    """``[B, L, K, bits]``, as a copy: soft output may be read after the caller has changed it."""
    x = as_tensor("prior", value, CPU)
    if x.is_complex() or x.dtype == torch.bool:
        raise InputError(f"prior must hold real LLRs, got {x.dtype}")
    if x.shape[-2:] != shape or not layout.takes(x.shape[:-2]):
        raise InputError(
            f"prior must have shape [..., K, bits] = [..., {shape[0]}, {shape[1]}] and broadcast "
            f"to the leading axes {list(layout.shape)}, got {list(x.shape)}"
        )
    if not x.is_meta and x.numel() and x.detach().amax().isnan():
        raise InputError(
            f"prior must not be NaN, got {int(x.isnan().sum())} such entries. An unknown bit has "
            "0, and a known one ±inf"
        )
    return layout.fold(x.to(y.real.dtype, copy=True).to(y.device).flatten(-2)).unflatten(-1, shape)


def _one_a_block(error: Tensor) -> Tensor:
    if error.shape[1] <= 1:
        return error
    if not error.is_meta and (error != error[:, :1]).any():
        raise InputError(
            "csi_error_var must have one value for each channel, got values that differ between "
            f"the {error.shape[1]} vectors of a channel"
        )
    return error[:, :1]
