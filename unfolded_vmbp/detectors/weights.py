"""A module's weights, read quickly: torch's own walk over them costs more than a small call."""

from collections.abc import Callable, Hashable
from ctypes import c_char
from typing import Any

from torch import Tensor, nn


def modules_of(module: nn.Module) -> list[nn.Module]:
    """``module`` and all that it holds."""
    found = [module]
    for each in found:
        if children := each.__dict__["_modules"]:  # a module's attributes are slow to read
            found += [child for child in children.values() if child is not None]
    return found


def parameters_of(module: nn.Module) -> list[Tensor]:
    """The parameters of ``module`` and of all that it holds."""
    owners = modules_of(module)
    return [p for each in owners for p in each.__dict__["_parameters"].values() if p is not None]


class _Snapshot:
    """Parameters' values at one time. Writing through ``.data`` leaves no other trace."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._held = [p.detach() for p in parameters]  # so that their addresses stay theirs
        self._addresses = list(map(Tensor.data_ptr, parameters))
        self._memory = None
        if all(p.is_cpu and p.is_contiguous() for p in parameters):
            self._memory = [(c_char * p.nbytes).from_address(p.data_ptr()) for p in parameters]
        self._values = self._read(parameters)

    def _read(self, parameters: list[Tensor]) -> object:
        return [p.tolist() for p in parameters] if self._memory is None else b"".join(self._memory)

    def matches(self, parameters: list[Tensor]) -> bool:
        """Whether ``parameters`` have these values now."""
        return (
            list(map(Tensor.data_ptr, parameters)) == self._addresses
            and (self._memory is None or all(map(Tensor.is_contiguous, parameters)))
            and self._read(parameters) == self._values
        )


class Derived:
    """Keeps what was computed from a module's weights for as long as their values stay."""

    _kept: tuple[Hashable, _Snapshot, Any] | None = None

    def get(self, module: nn.Module, settings: Hashable, compute: Callable[[], Any]) -> Any:
        """``compute()``, which may depend on the weights and on ``settings`` alone."""
        parameters, kept = parameters_of(module), self._kept
        if kept is None or kept[0] != settings or not kept[1].matches(parameters):
            kept = self._kept = settings, _Snapshot(parameters), compute()
        return kept[2]

    def __getstate__(self) -> dict[str, Any]:
        return {}  # a copy's weights are elsewhere
