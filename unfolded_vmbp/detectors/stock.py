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
        attributes: live views of the bases' attributes.
        seen: copies of them, which differ once a base has been patched.
    """

    methods: frozenset[str]
    replaced: frozenset[str]
    ours: bool
    our_kernel: bool
    attributes: list[Any]
    seen: list[dict[str, Any]]


_kinds: dict[type, _Kind] = {}


def is_stock(detector: nn.Module) -> bool:
    """False if the detector's kernel is ours, and a method is replaced or a layer is hooked."""
    kind = _kind(type(detector))
    if not kind.our_kernel:
        return True
    if not _replaced(detector, kind) <= _AROUND_THE_KERNEL or _hooked_everywhere():
        return False
    cls = None
    for part in modules_of(detector)[1:]:  # written out, since it runs at every call
        if type(part) is not cls:
            kind = _kind(cls := type(part))
        own = part.__dict__
        if own["_forward_hooks"] or own["_forward_pre_hooks"] or not kind.ours:
            return False
        changed = kind.replaced or not own.keys().isdisjoint(kind.methods)
        if changed and _replaced(part, kind) - {"extra_repr"}:
            return False
    return True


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
    if own.keys().isdisjoint(kind.methods):
        return kind.replaced
    return kind.replaced | {name for name in kind.methods if callable(own.get(name))}


def _kind(cls: type) -> _Kind:
    known = _kinds.get(cls)
    if known and known.attributes == known.seen:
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
    our_kernel = _is_ours(getattr(cls, "detect_compiled", None))
    attributes = [vars(base) for base in bases if ours and base is not nn.ModuleList]
    seen = list(map(dict, attributes))
    known = _kinds[cls] = _Kind(methods, frozenset(replaced), ours, our_kernel, attributes, seen)
    return known
