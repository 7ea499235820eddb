"""Refusing a gradient that would be lost."""

import torch
from torch import Tensor

from unfolded_vmbp.checks import InputError


def require_no_gradient(name: str, value: object) -> None:
    """Refuse a tensor, or a list of some, that needs a gradient and is kept as a constant."""
    if isinstance(value, list | tuple):
        for each in value:
            require_no_gradient(name, each)
    elif isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        raise InputError(
            f"{name} need a gradient, but they are kept as constants and would get none. Give "
            f"{name}.detach(); what is sent still has its gradient through y"
        )
