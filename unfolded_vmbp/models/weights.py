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


def _has_other_tensors(module: nn.Module) -> bool:
    """Whether a buffer or a plain tensor may stand in for a parameter, as after torch's pruning."""
    return bool(module._buffers) or any(isinstance(v, Tensor) for v in vars(module).values())


class WeightCache:
    """For each module, the last result that was computed from its weights."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[nn.Module, tuple[object, Any]] = WeakKeyDictionary()

    def get(self, module: nn.Module, settings: Hashable, compute: Callable[[], Any]) -> Any:
        """``compute()``, which may depend on the weights and on ``settings`` alone."""
        # By value, since a write through .data leaves no other trace.
        parts = modules_of(module)
        named = [item for each in parts for item in each._parameters.items()]
        key = settings, [(name, p.tolist()) for name, p in named if p is not None]
        kept = self._kept.get(module)
        if kept is None or kept[0] != key:
            kept = key, compute()
            if not any(map(_has_other_tensors, parts)):
                self._kept[module] = kept
        return kept[1]


KERNEL_WEIGHTS = WeightCache()
