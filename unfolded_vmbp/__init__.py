"""Deep-unfolded von Mises belief propagation for massive MIMO detection."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from unfolded_vmbp import moved

if TYPE_CHECKING:
    from unfolded_vmbp import psk
    from unfolded_vmbp.api import SweepResults, read_results, sweep, train
    from unfolded_vmbp.channels.readers import read_channels
    from unfolded_vmbp.checkpoint import CheckpointError, MismatchWarning, load, save, shipped
    from unfolded_vmbp.checks import InputError
    from unfolded_vmbp.constellations import Belief, Constellation, constellation
    from unfolded_vmbp.detectors.core.base import Detector, IterativeDetector
    from unfolded_vmbp.detectors.core.detection import Detection, Estimate
    from unfolded_vmbp.detectors.core.problem import Problem
    from unfolded_vmbp.detectors.message_passing.joint_vmbp import DivergenceWarning
    from unfolded_vmbp.models.kernel_eligibility import use_compiled
    from unfolded_vmbp.receivers.base import Receiver
    from unfolded_vmbp.receivers.grid import Grid
    from unfolded_vmbp.receivers.reception import Reception
    from unfolded_vmbp.registry import detector, receiver

__version__ = "0.3.0"

__all__ = [
    "Belief",
    "CheckpointError",
    "Constellation",
    "Detection",
    "Detector",
    "DivergenceWarning",
    "Estimate",
    "Grid",
    "InputError",
    "IterativeDetector",
    "MismatchWarning",
    "Problem",
    "Receiver",
    "Reception",
    "SweepResults",
    "constellation",
    "detector",
    "load",
    "psk",
    "read_channels",
    "read_results",
    "receiver",
    "save",
    "shipped",
    "sweep",
    "train",
    "use_compiled",
]

# A name is imported when it is first used, so that the commands can set up torch's threads first.
_HOMES = {
    "api": ("SweepResults", "read_results", "sweep", "train"),
    "channels.readers": ("read_channels",),
    "checkpoint": ("CheckpointError", "MismatchWarning", "load", "save", "shipped"),
    "checks": ("InputError",),
    "constellations": ("Belief", "Constellation", "constellation"),
    "detectors.core.base": ("Detector", "IterativeDetector"),
    "detectors.core.detection": ("Detection", "Estimate"),
    "detectors.core.problem": ("Problem",),
    "detectors.message_passing.joint_vmbp": ("DivergenceWarning",),
    "models.kernel_eligibility": ("use_compiled",),
    "receivers.base": ("Receiver",),
    "receivers.grid": ("Grid",),
    "receivers.reception": ("Reception",),
    "registry": ("detector", "receiver"),
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _find(name: str) -> Any:
    home = next((home for home, names in _HOMES.items() if name in names), None)
    if home is not None:
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
        return globals()[name]
    if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:
    __getattr__ = _find

moved.install()
