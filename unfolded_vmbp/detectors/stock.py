"""Whether a detector runs the package's own code, so that a kernel is still its twin."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any, NamedTuple

from torch import nn
from torch.nn.modules import module as torch_module

from unfolded_vmbp.detectors.weights import modules_of

_PACKAGE = __name__.partition(".")[0]
_CALL = frozenset({"forward", "__call__"})
_AROUND_THE_KERNEL = _CALL | {"detect_compiled", "solve", "trace"}
_AROUND_THE_KERNEL |= {"extra_repr", "learned_values", "workspace"}
"""Methods of a detector that a kernel does not stand in for."""


class _Kind(NamedTuple):
    """A class's methods that come from ours, and those of them whose code is now a user's.

    Attributes:
        seen: each base's attributes at that time, and a copy that shows when one was patched.
    """

    methods: frozenset[str]
    replaced: frozenset[str]
    ours: bool
    seen: list[tuple[Any, dict[str, Any]]]


_kinds: dict[type, _Kind] = {}


def is_stock(detector: nn.Module) -> bool:
    """False if the detector's kernel is ours, and a method is replaced or a layer is hooked."""
    if not _is_ours(getattr(type(detector), "detect_compiled", None)):
        return True
    if _replaced(detector) - _AROUND_THE_KERNEL or _hooked_everywhere():
        return False
    parts = modules_of(detector)[1:]
    kinds = {cls: _kind(cls) for cls in set(map(type, parts))}
    return all(kind.ours for kind in kinds.values()) and not any(
        _is_hooked(part) or _replaced(part, kinds[type(part)]) - {"extra_repr"} for part in parts
    )


def has_own_call(detector: nn.Module) -> bool:
    """Whether a user's code runs around ``solve`` when the detector is called."""
    return bool(_is_hooked(detector) or _replaced(detector) & _CALL)


def ends_with_its_iterations(detector: nn.Module) -> bool:
    """False if a user's code may change the last iteration's result before the call returns it."""
    return not (has_own_call(detector) or _replaced(detector) & {"detect", "solve"})


def own_code(detector: nn.Module) -> str:
    """A digest of a user's methods and hooks in a detector, without comments; "" if it has none."""
    digest, functions = hashlib.sha256(), list(_foreign(detector))
    for function in functions:
        code = getattr(inspect.unwrap(function), "__code__", None)
        facts = _facts(code, function.__doc__) if code else type(function).__qualname__
        digest.update(repr(facts).encode())
    return digest.hexdigest()[:16] if functions else ""


def _foreign(detector: nn.Module) -> Iterator[Callable[..., Any]]:
    for part in modules_of(detector):
        hooks = [*part._forward_pre_hooks.values(), *part._forward_hooks.values()]
        patches = [vars(part)[name] for name in sorted(_replaced(part) & vars(part).keys())]
        methods = [_function(v) for base in type(part).__mro__ for v in vars(base).values()]
        found = [*hooks, *patches, *filter(inspect.isfunction, methods)]
        yield from (each for each in found if not _is_library(inspect.unwrap(each)))


def _facts(code: CodeType, doc: str | None = None) -> object:
    constants = [
        _facts(value) if isinstance(value, CodeType) else value
        for value in code.co_consts
        if value is not doc and not isinstance(value, frozenset)  # whose order changes by process
    ]
    return code.co_code, code.co_names, constants


def _is_hooked(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def _hooked_everywhere() -> bool:
    return bool(torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks)


def _is_ours(thing: object) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] == _PACKAGE


def _function(value: Any) -> Any:
    return value.fget if isinstance(value, property) else getattr(value, "__func__", value)


def _is_library(function: Any) -> bool:
    """By where it was written, since ``functools.wraps`` copies ``__module__``."""
    home = getattr(function, "__globals__", {}).get("__name__") or getattr(
        function, "__module__", ""
    )
    return str(home).partition(".")[0] in (_PACKAGE, "torch", "typing")


def _replaced(module: nn.Module, kind: _Kind | None = None) -> frozenset[str]:
    """The methods of our classes that are overridden or patched, in the class or the instance."""
    kind, own = kind or _kind(type(module)), vars(module)
    if kind.methods.isdisjoint(own):
        return kind.replaced
    return kind.replaced | {name for name in kind.methods if callable(own.get(name))}


def _kind(cls: type) -> _Kind:
    known = _kinds.get(cls)
    if known and all(now == then for now, then in known.seen):
        return known
    bases = [base for base in cls.__mro__ if base not in nn.Module.__mro__]
    methods = frozenset(
        name
        for base in filter(_is_ours, bases)
        for name, value in vars(base).items()
        if not name.startswith("__") and (callable(value) or isinstance(value, property))
    ) | {"__call__"}
    replaced = (n for n in methods if not _is_library(_function(inspect.getattr_static(cls, n))))
    ours = cls is nn.ModuleList or any(map(_is_ours, bases))
    seen = [(vars(base), dict(vars(base))) for base in bases if ours]
    known = _kinds[cls] = _Kind(methods, frozenset(replaced), ours, seen)
    return known
