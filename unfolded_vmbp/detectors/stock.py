"""Whether a detector runs the package's own code, so that a kernel is still its twin."""

from functools import cache
from typing import Any, cast

from torch import nn

from unfolded_vmbp.detectors.weights import modules_of

_PACKAGE = __name__.partition(".")[0]
_AROUND_THE_KERNEL = {"extra_repr", "learned_values", "workspace", "solve", "trace"}
"""Methods that a kernel does not stand in for; so is the ``forward`` of the detector itself."""


def is_stock(detector: nn.Module) -> bool:
    """False if the detector's kernel is ours, and a method is overridden or a layer is hooked."""
    kind: Any = type(detector)
    if not _is_ours(getattr(kind, "detect_compiled", None)):
        return True
    if _overridden(kind) - {"forward"}:
        return False
    return not any(
        part._forward_hooks or part._forward_pre_hooks or not _is_stock_part(cast(Any, type(part)))
        for part in modules_of(detector)[1:]
    )


def _is_ours(thing: object) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] == _PACKAGE


@cache
def _overridden(kind: type) -> frozenset[str]:
    """The methods of our classes that a user's classes replace in ``kind``."""
    ours = {
        name
        for base in filter(_is_ours, kind.__mro__)
        for name, value in vars(base).items()
        if not name.startswith("__") and (callable(value) or isinstance(value, property))
    }
    replaced = (n for n in ours if not _is_ours(next(b for b in kind.__mro__ if n in vars(b))))
    return frozenset(replaced) - _AROUND_THE_KERNEL


@cache
def _is_stock_part(kind: type) -> bool:
    return kind is nn.ModuleList or (any(map(_is_ours, kind.__mro__)) and not _overridden(kind))
