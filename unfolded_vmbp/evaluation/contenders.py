"""From the entries of ``detectors`` to labelled detectors."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from unfolded_vmbp import checkpoint, checks, constellations
from unfolded_vmbp.constellations import Described
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import Detector, IterativeDetector

_PREFIXES = ("perfect_csi", "untrained", "cascade")
_TRAINING_AIDS = ("noise_floor", "error_share")
"""Arguments that only give training somewhere to start; the analytical algorithm has none."""


@dataclass(frozen=True)
class Contender:
    """A detector in a sweep. With ``perfect_csi`` it is given the true channel."""

    label: str
    detector: Detector
    perfect_csi: bool = False

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What decides its results, for refusing to add counts of different detectors."""
        weights = hashlib.sha256()
        for value in self.detector.state_dict().values():
            weights.update(value.cpu().contiguous().numpy().tobytes())
        return {
            "detector": registry.name_of(type(self.detector)),
            "arguments": json.loads(json.dumps(self.detector.arguments)),
            "weights": weights.hexdigest()[:16],
            "perfect_csi": self.perfect_csi,
        } | ({"revision": revision} if (revision := type(self.detector).revision) else {})


def untrained_twin(trained: Detector) -> Detector:
    """The same detector at the same depth, as it is without training."""
    own = registry.name_of(type(trained)) in registry.DETECTORS
    kept = {k: v for k, v in trained.arguments.items() if not (own and k in _TRAINING_AIDS)}
    return registry.build(type(trained), kept)


@dataclass(frozen=True)
class Resolver:
    """Builds detectors for one scenario.

    Attributes:
        constellation: what is sent; a whole number is a PSK order.
        iterations: for iterative detectors given by name.
        settings: constructor arguments by detector name.
        trusted: a user's own detector classes, by import path.
    """

    constellation: Described
    iterations: int = 10
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    trusted: Mapping[str, type[Detector]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, arguments in self.settings.items():
            cls = self._classes()[checks.choice("detector in settings", name, self._classes())]
            if not isinstance(arguments, Mapping):
                raise checks.InputError(f"settings.{name} must hold arguments, got {arguments!r}")
            checks.arguments(name, cls, arguments)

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
        """Resolve a name, a checkpoint, ``PREFIX:ENTRY``, or ``{name: ENTRY, label: …, …}``."""
        arguments = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name, label = arguments.pop("name", None), arguments.pop("label", None)
        if not isinstance(name, str):
            raise checks.InputError(
                f"A detector must be a name or a path, or have one as name; got {entry!r}"
            )
        extras = " ".join(f"{key}={value}" for key, value in arguments.items())
        label = str(label or f"{name} {extras}".strip())
        prefix, _, rest = name.partition(":")
        if not rest or prefix not in _PREFIXES:
            return Contender(label, self._detector(name, arguments).eval())
        if prefix == "perfect_csi":
            return replace(self.one({"name": rest, **arguments}), label=label, perfect_csi=True)
        if prefix == "untrained":
            return Contender(label, untrained_twin(self._detector(rest, arguments)).eval())
        arguments = {**self.settings.get("cascade", {}), **arguments}
        return Contender(label, checkpoint.cascade_of(self._detector(rest, {}), **arguments))

    def unsuited(self, entry: object) -> bool:
        """Whether only the constellation keeps ``entry`` from resolving: PSK would serve."""
        order = constellations.constellation(self.constellation).order
        return not self._resolves(entry) and replace(self, constellation=order)._resolves(entry)

    def _resolves(self, entry: object) -> bool:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", checkpoint.MismatchWarning)
            try:
                self.one(entry)
            except checks.InputError:
                return False
        return True

    def _classes(self) -> dict[str, type[Detector]]:
        return {**registry.DETECTORS, **self.trusted}

    def _detector(self, name: str, arguments: Mapping[str, Any]) -> Detector:
        if name in self._classes():
            cls = self._classes()[name]
            depth = {"iterations": self.iterations} if issubclass(cls, IterativeDetector) else {}
            return registry.build(
                cls,
                {
                    "constellation": self.constellation,
                    **depth,
                    **self.settings.get(name, {}),
                    **arguments,
                },
            )
        if not any(mark in name for mark in "/\\."):
            raise checks.unknown("detector", name, [*self._classes(), *checkpoint.shipped()])
        if name.endswith("/cascade"):
            arguments = {**self.settings.get("cascade", {}), **arguments}
        cls_name = checkpoint.read(checkpoint.locate(name))["detector"]
        return checkpoint.load(
            name, self.trusted.get(cls_name), **{"constellation": self.constellation, **arguments}
        )
