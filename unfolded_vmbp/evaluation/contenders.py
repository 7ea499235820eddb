"""From the entries of ``detectors`` to labelled detectors."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checkpoint, checks, constellations
from unfolded_vmbp.constellations import Described
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import Detector, IterativeDetector
from unfolded_vmbp.detectors.calibratable import Calibratable
from unfolded_vmbp.detectors.stock import own_code
from unfolded_vmbp.evaluation.handling import USUAL, Handling
from unfolded_vmbp.evaluation.rivals import RIVALS, Rival

_PREFIXES = ("perfect_csi", "untrained", "cascade")
_TRAINING_AIDS = ("noise_floor", "error_share")
"""Arguments that only give training somewhere to start; the analytical algorithm has none."""
_STARTS = ("damping", "channel_damping", "step", *_TRAINING_AIDS)
_HANDLING = tuple(asdict(Handling()))


@dataclass(frozen=True)
class Contender:
    """A detector in a sweep.

    Attributes:
        perfect_csi: whether it is given the true channel.
        built: whether the user gave the module itself, whose weights may be anything.
        fixed: the settings that its entry states, which tuning leaves alone.
        tuned: whether tuning has chosen the others.
    """

    label: str
    detector: Detector
    perfect_csi: bool = False
    handling: Handling = field(default_factory=Handling)
    built: bool = False
    fixed: frozenset[str] = frozenset()
    tuned: bool = False

    @property
    def takes_prior(self) -> bool:
        """Whether a turbo pass can change what it says."""
        return not isinstance(self.detector, Rival) or self.detector.takes_prior

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What decides its results, for refusing to add counts of different detectors.

        What is under "soft" changes no decision, and matters only where LLRs are read.
        """
        detector, soft = self.detector, asdict(self.handling)
        weights = detector.state_dict()
        if isinstance(detector, Calibratable) and detector.calibration is not None:
            readout = [name for name in weights if name.startswith("calibration.")]
            soft["readout"] = _digest(map(weights.pop, readout))
        arguments = json.dumps(_present_arguments(detector), default=_described)
        return {
            "detector": name_of(detector),
            "arguments": json.loads(arguments),
            "weights": _digest(weights.values()),
            "perfect_csi": self.perfect_csi,
            "soft": soft,
            "code": own_code(detector),
        } | ({"revision": revision} if (revision := type(detector).revision) else {})


def _present_arguments(detector: Detector) -> dict[str, Any]:
    """Its arguments, with any attribute of one of ours that was set after it was built."""
    found = registry.plain_arguments(detector)
    ours = type(detector) in registry.DETECTORS.values()
    now = {key: vars(detector).get(key) for key in found if ours}
    return found | {k: v for k, v in now.items() if isinstance(v, int | float) and v != found[k]}


def name_of(detector: Detector) -> str:
    """The name under which a sweep knows the detector's class."""
    return detector.name if isinstance(detector, Rival) else registry.name_of(type(detector))


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for value in tensors:
        if not value.is_meta:
            digest.update(value.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]


def _described(value: object) -> str:
    """An argument that JSON has no form for."""
    if isinstance(value, Tensor | np.ndarray):
        return _digest([torch.as_tensor(value).detach()])
    return getattr(value, "__qualname__", None) or repr(value).partition(" at 0x")[0]


def untrained_twin(trained: Detector, **changes: Any) -> Detector:
    """The same detector at the same depth, as it is without training."""
    own = registry.name_of(type(trained)) in registry.DETECTORS
    kept = {
        key: untrained_twin(value) if isinstance(value, Detector) else value
        for key, value in (trained.arguments | changes).items()
        if not (own and key in _TRAINING_AIDS)
    }
    return registry.build(type(trained), kept)


@dataclass(frozen=True)
class Resolver:
    """Builds detectors for one scenario.

    Attributes:
        constellation: what is sent; a whole number is a PSK order.
        iterations: for iterative detectors given by name.
        settings: arguments by detector name. Sionna's detectors are "sionna_kbest" and so on.
        trusted: a user's own detector classes, by import path.
        soft: whether the sweep reads LLRs.
    """

    constellation: Described
    iterations: int = 10
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    trusted: Mapping[str, type[Detector]] = field(default_factory=dict)
    soft: bool = True

    def __post_init__(self) -> None:
        classes = {_key(name): cls for name, cls in self._classes().items()}
        for name, arguments in self.settings.items():
            cls = classes[checks.choice("detector in settings", _key(name), classes)]
            if not isinstance(arguments, Mapping):
                raise checks.InputError(f"settings.{name} must hold arguments, got {arguments!r}")
            checks.arguments(name, cls, _split(arguments)[0])

    def all(self, entries: Sequence[object]) -> list[Contender]:
        """Resolve every entry. An entry given twice counts once."""
        found: dict[str, Contender] = {}
        for contender in map(self.one, entries):
            if found.setdefault(contender.label, contender).identity != contender.identity:
                raise checks.InputError(
                    f"Two different detectors have the label {contender.label!r}"
                )
        if not found:
            raise checks.InputError("detectors is empty: name at least one")
        return list(found.values())

    def one(self, entry: object) -> Contender:
        """Resolve a name, a checkpoint, a module, ``PREFIX:ENTRY``, or ``{name: ENTRY, …}``."""
        arguments = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name, label = arguments.pop("name", None), arguments.pop("label", None)
        if isinstance(name, Detector):
            return _of_module(name, label, arguments)
        if not isinstance(name, str | os.PathLike):
            raise checks.InputError(
                f"A detector must be a name, a path or a uv.Detector, or have one as name; got "
                f"{entry!r}"
            )
        name, extras = os.fspath(name), " ".join(f"{k}={v}" for k, v in arguments.items())
        label = f"{name} {extras}".strip() if label in (None, "") else str(label)
        prefix, _, rest = name.partition(":")
        if rest and prefix == "perfect_csi":
            return replace(self.one({"name": rest, **arguments}), label=label, perfect_csi=True)
        own, handling = _split(arguments)
        if not rest or prefix not in _PREFIXES:
            detector = self._detector(name, own)
        elif prefix == "untrained":
            # No weights are kept, so a checkpoint may be given another place to start from.
            starts = {key: own.pop(key) for key in _STARTS if key in own}
            detector = untrained_twin(self._detector(rest, own), **starts)
        else:
            own = self._settings("cascade")[0] | own
            detector = checkpoint.cascade_of(self._detector(rest, {}), **own)
        usual = USUAL.get(name_of(detector), Handling())
        handling = self._settings(name_of(detector))[1] | handling
        return Contender(
            label, detector.eval(), handling=replace(usual, **handling), fixed=frozenset(arguments)
        )

    def unsuited(self, entry: object) -> bool:
        """Whether only the constellation keeps ``entry`` from resolving."""
        order = constellations.constellation(self.constellation).order
        others = (replace(self, constellation=other) for other in (order, "qpsk"))
        return not self._resolves(entry) and any(other._resolves(entry) for other in others)

    def _resolves(self, entry: object) -> bool:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", checkpoint.MismatchWarning)
            try:
                self.one(entry)
            except checks.InputError:
                return False
        return True

    def _classes(self) -> dict[str, type[Detector]]:
        return {**registry.DETECTORS, **RIVALS, **self.trusted}

    def _settings(self, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
        return _split({**self.settings.get(_key(name), {}), **self.settings.get(name, {})})

    def _detector(self, name: str, arguments: Mapping[str, Any]) -> Detector:
        if name in self._classes():
            cls = self._classes()[name]
            given: dict[str, Any] = {"constellation": self.constellation}
            given |= {"iterations": self.iterations} if issubclass(cls, IterativeDetector) else {}
            given |= {"soft": self.soft} if issubclass(cls, Rival) else {}
            return registry.build(cls, {**given, **self._settings(name)[0], **arguments})
        if not any(mark in name for mark in "/\\."):
            raise checks.unknown("detector", name, [*self._classes(), *checkpoint.shipped()])
        if name.endswith("/cascade"):
            arguments = {**self._settings("cascade")[0], **arguments}
        held = checkpoint.classes_in(checkpoint.read(checkpoint.locate(name)))
        classes = [cls for path, cls in self.trusted.items() if _is_among(path, held)]
        return checkpoint.load(name, classes, **{"constellation": self.constellation, **arguments})


def _is_among(path: str, held: Sequence[str]) -> bool:
    """A class that a script or a notebook saved is known by its own name alone."""
    return path in held or f"__main__.{path.rpartition('.')[2]}" in held


def _key(name: str) -> str:
    """A name as a key of ``settings``, which cannot hold a colon on the command line."""
    return name.replace(":", "_")


def _split(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The detector's own arguments, and those of its ``Handling``."""
    handling = {key: value for key, value in arguments.items() if key in _HANDLING}
    return {key: value for key, value in arguments.items() if key not in handling}, handling


def _of_module(detector: Detector, label: object, arguments: Mapping[str, Any]) -> Contender:
    own, handling = _split(arguments)
    perfect_csi = checks.flag("perfect_csi", own.pop("perfect_csi", False))
    if own:
        raise checks.InputError(
            f"A detector that is already built takes no arguments, got {', '.join(own)}"
        )
    label = name_of(detector).rpartition(".")[2] if label in (None, "") else str(label)
    usual = USUAL.get(name_of(detector), Handling())
    return Contender(
        label,
        detector,
        perfect_csi,
        replace(usual, **handling),
        built=True,
        fixed=frozenset(handling),
    )
