"""What kernels take of a module's weights, kept for as long as the weights stay the same."""

from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor, nn


def modules_of(module: nn.Module) -> list[nn.Module]:
    """``module`` and all that it holds. ``modules()`` would take a fifth of a small call."""
    found = [module]
    for each in found:
        found += [child for child in each._modules.values() if child is not None]
    return found


def parameters_of(module: nn.Module) -> list[Tensor]:
    """The parameters of ``module`` and of all that it holds."""
    return [p for each in modules_of(module) for p in each._parameters.values() if p is not None]


class WeightCache:
    """For each module, the last result that was computed from its weights."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[nn.Module, tuple[object, Any]] = WeakKeyDictionary()

    def get(self, module: nn.Module, settings: Hashable, compute: Callable[[], Any]) -> Any:
        """``compute()``, which may depend on the weights and on ``settings`` alone."""
        # By value, since a write through .data leaves no other trace.
        key = settings, [parameter.tolist() for parameter in parameters_of(module)]
        kept = self._kept.get(module)
        if kept is None or kept[0] != key:
            kept = self._kept[module] = key, compute()
        return kept[1]


KERNEL_WEIGHTS = WeightCache()
