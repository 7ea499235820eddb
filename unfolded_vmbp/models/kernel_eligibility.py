"""Whether a call may take a compiled kernel.

A kernel stands in for the package's own code. If a user has overridden, patched or hooked any of
that code, the call runs in torch, so that what runs is what the user wrote.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import nn
from torch.nn.modules import module as torch_module

from unfolded_vmbp import checks
from unfolded_vmbp.models.user_code import class_facts, is_hooked, replaced_methods
from unfolded_vmbp.models.weights import modules_of

_CALL = frozenset({"forward", "__call__"})
_AROUND_THE_KERNEL = _CALL | {"detect_compiled", "solve", "trace", "workspace"}
_AROUND_THE_KERNEL |= {"extra_repr", "learned_values", "example_output"}
"""Methods of a model that a kernel does not stand in for."""
_compiled = ContextVar("compiled", default=True)


@contextmanager
def use_compiled(enabled: bool) -> Iterator[None]:
    """Allow or forbid the compiled kernels in this thread: ``use_compiled(False)`` forces torch."""
    token = _compiled.set(checks.flag("compiled", enabled))
    try:
        yield
    finally:
        _compiled.reset(token)


def kernels_enabled() -> bool:
    """False within ``use_compiled(False)``."""
    return _compiled.get()


def may_use_kernel(model: nn.Module) -> bool:
    """False if the model's kernel is ours, and a method is replaced or a layer is hooked."""
    if not class_facts(type(model)).has_our_kernel:
        return True
    if torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks:
        return False
    return replaced_methods(model) <= _AROUND_THE_KERNEL and all(
        map(is_unchanged, modules_of(model)[1:])
    )


def is_unchanged(layer: nn.Module) -> bool:
    """Whether a layer is one of ours, with no hook and no method of a user's."""
    facts = class_facts(type(layer))
    return (
        facts.is_ours and not is_hooked(layer) and replaced_methods(layer, facts) <= {"extra_repr"}
    )


def has_own_call(detector: nn.Module) -> bool:
    """Whether a user's code runs around ``solve`` when the detector is called."""
    return bool(is_hooked(detector) or replaced_methods(detector) & _CALL)


def ends_with_its_iterations(detector: nn.Module) -> bool:
    """False if a user's code may change the last iteration's result before the call returns it."""
    return not (has_own_call(detector) or replaced_methods(detector) & {"detect", "solve"})
