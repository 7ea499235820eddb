"""Whether a detector runs the package's own code, so that a kernel is still its twin."""

from functools import cache
from typing import Any, cast

from torch import nn
from torch.nn.modules import module as torch_module

from unfolded_vmbp.detectors.weights import modules_of

_PACKAGE = __name__.partition(".")[0]
_AROUND_THE_KERNEL = {"extra_repr", "learned_values", "workspace", "solve", "trace"}
"""Methods that a kernel does not stand in for; so is the ``forward`` of the detector itself."""


def is_stock(detector: nn.Module) -> bool:
    """False if the detector's kernel is ours, and a method is replaced or a layer is hooked."""
    kind: Any = type(detector)
    if not _is_ours(getattr(kind, "detect_compiled", None)):
        return True
    if _replaced(detector) - _AROUND_THE_KERNEL - {"forward"} or _hooked_everywhere():
        return False
    return not any(
        _is_hooked(part)
        or not _is_our_kind(cast(Any, type(part)))
        or _replaced(part) - {"extra_repr"}
        for part in modules_of(detector)[1:]
    )


def ends_with_its_iterations(detector: nn.Module) -> bool:
    """False if a user's code may change the last iteration's result before the call returns it."""
    return not (_is_hooked(detector) or _replaced(detector) & {"detect", "solve", "forward"})


def _is_hooked(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def _hooked_everywhere() -> bool:
    return bool(torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks)


def _is_ours(thing: object) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] == _PACKAGE


def _replaced(module: nn.Module) -> frozenset[str]:
    """The methods of our classes that a subclass overrides, or that the instance has its own of."""
    methods, overridden = _methods(cast(Any, type(module)))
    own = vars(module)
    if methods.isdisjoint(own):
        return overridden
    return overridden | {name for name in methods if callable(own.get(name))}


@cache
def _methods(kind: type) -> tuple[frozenset[str], frozenset[str]]:
    """The methods that ``kind`` has from our classes, and those that a user's classes replace."""
    ours = frozenset(
        name
        for base in filter(_is_ours, kind.__mro__)
        for name, value in vars(base).items()
        if not name.startswith("__") and (callable(value) or isinstance(value, property))
    )
    replaced = (n for n in ours if not _is_ours(next(b for b in kind.__mro__ if n in vars(b))))
    return ours, frozenset(replaced)


@cache
def _is_our_kind(kind: type) -> bool:
    return kind is nn.ModuleList or any(map(_is_ours, kind.__mro__))
