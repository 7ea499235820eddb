"""The precision that detection needs, whatever the caller's autocast and the device."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

CPU = torch.device("cpu")
_WITH_DOUBLE = ("cpu", "cuda")
_AS_IT_IS = nullcontext()


def autocasts(device: torch.device) -> bool:
    """Whether the caller has turned autocast on for this device."""
    if device == CPU:
        return torch.is_autocast_enabled("cpu")
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast: half precision has no complex type, and too few digits for an inverse."""
    return torch.autocast(device.type, enabled=False) if autocasts(device) else _AS_IT_IS


def widest(device: torch.device) -> torch.dtype:
    """Double precision, or single on a device that may lack it, as Apple's MPS does."""
    return torch.float64 if device.type in _WITH_DOUBLE else torch.float32


def widened(x: Tensor) -> Tensor:
    """``x`` in the ``widest`` precision of its device."""
    dtype = torch.promote_types(x.dtype, widest(x.device))
    return x.to(dtype)
