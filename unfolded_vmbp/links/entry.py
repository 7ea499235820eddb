"""What a trial runs: a labelled model."""

import hashlib
import inspect
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checks, registry
from unfolded_vmbp.detectors.baselines.sionna import SionnaBaseline
from unfolded_vmbp.detectors.core.calibratable import Calibratable
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.links.llr_scaling import LlrScaling
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.models.user_code import user_code_digest


@dataclass(frozen=True)
class SweepEntry:
    """A model in a sweep, with its label, its channel knowledge and the scaling of its LLRs.

    Attributes:
        detector: the model, under the name that the key ``detectors`` and the results give it.
        perfect_csi: whether it is given the true channel.
        built: whether the user gave the module itself, whose weights may be anything.
        fixed: the settings that its entry states, which tuning leaves alone.
        tuned: whether tuning has chosen the others.
        ignore_distortion: whether ``distortion_var`` is withheld from it.
        options: its values of the link's ``entry_keys``, such as the channel estimator.
    """

    label: str
    detector: Model
    perfect_csi: bool = False
    llr_scaling: LlrScaling = field(default_factory=LlrScaling)
    built: bool = False
    fixed: frozenset[str] = frozenset()
    tuned: bool = False
    ignore_distortion: bool = False
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @property
    def takes_prior(self) -> bool:
        """Whether the model uses a prior, so that a turbo pass can change its output."""
        return self.detector.takes_prior

    def keywords(self, distortion_var: float) -> dict[str, Any]:
        """The call's ``distortion_var``, only if it is in use: a user's ``forward`` may lack it."""
        if self.ignore_distortion or not distortion_var:
            return {}
        keywords = {"distortion_var": distortion_var}
        try:
            inspect.signature(self.detector.forward).bind_partial(**keywords)
        except TypeError:
            raise checks.InputError(
                f"{self.label} has a forward of its own that takes no distortion_var. Add that "
                "keyword and pass it on, or sweep it with ignore_distortion"
            ) from None
        return keywords

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that its results depend on. Counts are added only if this agrees.

        The settings under "soft" change no hard decision, and count only where LLRs are read.
        """
        detector, soft = self.detector, asdict(self.llr_scaling)
        weights = detector.state_dict()
        if isinstance(detector, Calibratable) and detector.calibration is not None:
            readout = [name for name in weights if name.startswith("calibration.")]
            soft["readout"] = _digest(map(weights.pop, readout))
        if not (self.takes_prior or isinstance(detector, SionnaBaseline)):  # whose name says it
            soft["takes_prior"] = False
        arguments = json.dumps(_present_arguments(detector), default=_described)
        optional = {
            "revision": type(detector).revision,
            "ignore_distortion": self.ignore_distortion,
            "options": dict(self.options),
        }
        return {
            "detector": name_of(detector),
            "arguments": json.loads(arguments),
            "weights": _digest(weights.values()),
            "perfect_csi": self.perfect_csi,
            "soft": soft,
            "code": user_code_digest(detector),
        } | {key: value for key, value in optional.items() if value}


def _present_arguments(detector: Model) -> dict[str, Any]:
    """Its constructor arguments, updated for a built-in model by attributes that were set later."""
    found = registry.plain_arguments(detector)
    ours = type(detector) in registry.MODELS.values()
    now = {key: vars(detector).get(key) for key in found if ours}
    return found | {k: v for k, v in now.items() if isinstance(v, int | float) and v != found[k]}


def name_of(detector: Model) -> str:
    """The name under which a sweep knows the detector's class."""
    return (
        detector.name if isinstance(detector, SionnaBaseline) else registry.name_of(type(detector))
    )


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for value in tensors:
        if not value.is_meta:
            digest.update(value.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]


def _described(value: object) -> str:
    """A stable text for an argument that JSON cannot hold."""
    if isinstance(value, Tensor | np.ndarray):
        return _digest([torch.as_tensor(value).detach()])
    return getattr(value, "__qualname__", None) or repr(value).partition(" at 0x")[0]
