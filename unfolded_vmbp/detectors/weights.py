"""A module's weights, read quickly: torch's own walk over them costs more than a small call."""

from collections.abc import Callable, Hashable
from typing import Any

from torch import Tensor, nn


def modules_of(module: nn.Module) -> list[nn.Module]:
    """``module`` and all that it holds."""
    found = [module]
    for each in found:
        if each._modules:
            found += [child for child in each._modules.values() if child is not None]
    return found


def parameters_of(module: nn.Module) -> list[Tensor]:
    """The parameters of ``module`` and of all that it holds."""
    return [p for each in modules_of(module) for p in each._parameters.values() if p is not None]


class Derived:
    """Keeps what was computed from a module's weights for as long as their values stay."""

    def __init__(self) -> None:
        self._last: tuple[object, Any] | None = None

    def get(self, module: nn.Module, settings: Hashable, compute: Callable[[], Any]) -> Any:
        """``compute()``, which may depend on the weights and on ``settings`` alone."""
        # By value: writing through ``.data`` leaves no other trace.
        key, last = (settings, [p.tolist() for p in parameters_of(module)]), self._last
        if last is None or last[0] != key:
            last = self._last = key, compute()
        return last[1]
