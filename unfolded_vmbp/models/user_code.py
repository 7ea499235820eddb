"""Finding a user's code in a model: overridden or patched methods, and hooks."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import Any, NamedTuple

from torch import nn

from unfolded_vmbp.models.weights import modules_of

_PACKAGE = __name__.partition(".")[0]


class ClassFacts(NamedTuple):
    """What is known of a module's class.

    Attributes:
        methods: the names of the methods that it has from our classes.
        replaced: those of them whose code is now a user's.
        is_ours: whether it is or extends one of our classes, or is a plain ``ModuleList``.
        has_our_kernel: whether its ``detect_compiled`` is ours.
        namespaces: live views of its bases' attributes.
        snapshot: copies of those, which differ from them once a base has been patched.
    """

    methods: frozenset[str]
    replaced: frozenset[str]
    is_ours: bool
    has_our_kernel: bool
    namespaces: list[Mapping[str, Any]]
    snapshot: list[dict[str, Any]]


_known: dict[type, ClassFacts] = {}


def class_facts(cls: type) -> ClassFacts:
    """The facts of ``cls``, found again only if it or a base has been patched."""
    facts = _known.get(cls)
    if facts is None or facts.namespaces != facts.snapshot:
        facts = _known[cls] = _inspect(cls)
    return facts


def replaced_methods(module: nn.Module, facts: ClassFacts | None = None) -> frozenset[str]:
    """The methods of our classes that are overridden or patched, in the class or the instance."""
    facts, own = facts or class_facts(type(module)), vars(module)
    if own.keys().isdisjoint(facts.methods):
        return facts.replaced
    return facts.replaced | {name for name in facts.methods if callable(own.get(name))}


def is_hooked(module: nn.Module) -> bool:
    """Whether a hook runs before or after the module's call."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def user_code_digest(model: nn.Module) -> str:
    """A digest of a user's methods and hooks in a model, without comments; "" if it has none."""
    digest, functions = hashlib.sha256(), list(_user_functions(model))
    for function in functions:
        code = getattr(inspect.unwrap(function), "__code__", None)
        content = _content(code, function.__doc__) if code else type(function).__qualname__
        digest.update(repr(content).encode())
    return digest.hexdigest()[:16] if functions else ""


def _inspect(cls: type) -> ClassFacts:
    bases = [base for base in cls.__mro__ if base not in nn.Module.__mro__]
    methods = frozenset(
        name
        for base in filter(_is_ours, bases)
        for name, value in vars(base).items()
        if not name.startswith("__") and (callable(value) or isinstance(value, property))
    ) | {"__call__"}
    replaced = (n for n in methods if not _is_library(_function(inspect.getattr_static(cls, n))))
    is_ours = cls is nn.ModuleList or any(map(_is_ours, bases))
    namespaces: list[Mapping[str, Any]] = [
        vars(base) for base in bases if is_ours and base is not nn.ModuleList
    ]
    return ClassFacts(
        methods,
        frozenset(replaced),
        is_ours,
        _is_ours(getattr(cls, "detect_compiled", None)),
        namespaces,
        list(map(dict, namespaces)),
    )


def _user_functions(model: nn.Module) -> Iterator[Callable[..., Any]]:
    for part in modules_of(model):
        hooks = [*part._forward_pre_hooks.values(), *part._forward_hooks.values()]
        patches = [vars(part)[name] for name in sorted(replaced_methods(part) & vars(part).keys())]
        methods = [_function(v) for base in type(part).__mro__ for v in vars(base).values()]
        found = [*hooks, *patches, *filter(inspect.isfunction, methods)]
        yield from (each for each in found if not _is_library(inspect.unwrap(each)))


def _content(code: CodeType, doc: str | None = None) -> object:
    constants = [
        _content(value) if isinstance(value, CodeType) else value
        for value in code.co_consts
        if value is not doc and not isinstance(value, frozenset)  # whose order changes by process
    ]
    return code.co_code, code.co_names, constants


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
