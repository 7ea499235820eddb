"""Keeping ``torch.compile`` out of our calls.

It cannot trace Numba, and has no code for complex numbers. So it compiles what the caller does
before and after a call, and the call runs as it always does.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """``torch.compiler.disable``, without the seconds that importing Dynamo takes."""
    disabled = torch._disable_dynamo(function)  # it imports Dynamo at its first call

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        # Not is_compiling(): that is false in a frame that Dynamo skips, whose callees it traces.
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return call
