"""From the entries of ``detectors`` to labelled detectors."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from unfolded_vmbp import checkpoint, checks, constellations, global_state, registry
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.baselines.sionna import SIONNA_BASELINES, SionnaBaseline
from unfolded_vmbp.detectors.core.base import IterativeDetector
from unfolded_vmbp.links.base import Link
from unfolded_vmbp.links.entry import SweepEntry, name_of
from unfolded_vmbp.links.llr_scaling import USUAL, LlrScaling
from unfolded_vmbp.links.uncoded import UncodedLink
from unfolded_vmbp.models.base import Model

_FLAGS = ("perfect_csi", "ignore_distortion")
"""Fields of a ``SweepEntry`` that a prefix sets, or for a module a key."""
_PREFIXES = (*_FLAGS, "untrained", "cascade")
_INITIAL_VALUES = ("damping", "channel_damping", "step", *registry.TRAINING_AIDS)
_LLR_KEYS = tuple(asdict(LlrScaling()))


@dataclass(frozen=True)
class Resolver:
    """Builds detectors for one scenario.

    Attributes:
        constellation: what is sent; a whole number is a PSK order.
        iterations: for iterative detectors given by name.
        settings: arguments by detector name. Sionna's detectors are "sionna_kbest" and so on.
        trusted: a user's own detector classes, by import path.
        soft: whether the sweep reads LLRs.
        link: on which the entries will run.
    """

    constellation: ConstellationLike
    iterations: int = 10
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    trusted: Mapping[str, type[Model]] = field(default_factory=dict)
    soft: bool = True
    link: Link = field(default_factory=UncodedLink)

    def __post_init__(self) -> None:
        classes = {_key(name): cls for name, cls in self._classes().items()}
        for name, arguments in self.settings.items():
            cls = classes[checks.choice("detector in settings", _key(name), classes)]
            if not isinstance(arguments, Mapping):
                raise checks.InputError(f"settings.{name} must hold arguments, got {arguments!r}")
            checks.arguments(name, cls, _split(arguments)[0])

    def all(self, entries: Sequence[object]) -> list[SweepEntry]:
        """Resolve every entry. An entry given twice counts once."""
        found: dict[str, SweepEntry] = {}
        for entry in map(self.one, entries):
            if found.setdefault(entry.label, entry).identity != entry.identity:
                raise checks.InputError(f"Two different detectors have the label {entry.label!r}")
        if not found:
            raise checks.InputError("detectors is empty: name at least one")
        return list(found.values())

    def one(self, entry: object) -> SweepEntry:
        """Resolve a name, a checkpoint, a module, ``PREFIX:ENTRY``, or ``{name: ENTRY, …}``."""
        return self.link.admitted(self._resolved(entry))

    def _resolved(self, entry: object) -> SweepEntry:
        arguments = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        name, label = arguments.pop("name", None), arguments.pop("label", None)
        options = {key: arguments[key] for key in self.link.entry_keys if key in arguments}
        if isinstance(name, Model):
            return _of_module(name, label, arguments, options)
        if not isinstance(name, str | os.PathLike):
            raise checks.InputError(
                f"A detector must be a name, a path or a uv.Detector, or have one as name; got "
                f"{entry!r}"
            )
        name, extras = os.fspath(name), " ".join(f"{k}={v}" for k, v in arguments.items())
        label = f"{name} {extras}".strip() if label in (None, "") else str(label)
        prefix, _, rest = name.partition(":")
        if rest and prefix in _FLAGS:
            flag: dict[str, Any] = {prefix: True}
            return replace(self._resolved({"name": rest, **arguments}), label=label, **flag)
        own, llr_scaling = _split({k: v for k, v in arguments.items() if k not in options})
        if not rest or prefix not in _PREFIXES:
            detector = self._detector(name, own)
        elif prefix == "untrained":
            # No weights are kept, so a checkpoint may be given other initial values.
            starts = {key: own.pop(key) for key in _INITIAL_VALUES if key in own}
            detector = registry.untrained_twin(self._detector(rest, own), **starts)
        else:
            own = self._settings("cascade")[0] | own
            detector = checkpoint.cascade_of(self._detector(rest, {}), **own)
        usual = USUAL.get(name_of(detector), LlrScaling())
        llr_scaling = self._settings(name_of(detector))[1] | llr_scaling
        return SweepEntry(
            label,
            detector.eval(),
            llr_scaling=replace(usual, **llr_scaling),
            fixed=frozenset(arguments),
            options=options,
        )

    def unsuited(self, entry: object) -> bool:
        """Whether ``entry`` is valid in itself, but cannot detect this constellation."""
        order = constellations.constellation(self.constellation).order
        others = (replace(self, constellation=other) for other in (order, "qpsk"))
        return not self._resolves(entry) and any(other._resolves(entry) for other in others)

    def _resolves(self, entry: object) -> bool:
        with global_state.held(), warnings.catch_warnings():
            warnings.simplefilter("ignore", checkpoint.MismatchWarning)
            try:
                self.one(entry)
            except checks.InputError:
                return False
        return True

    def _classes(self) -> dict[str, type[Model]]:
        return {**registry.MODELS, **SIONNA_BASELINES, **self.trusted}

    def _settings(self, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
        return _split({**self.settings.get(_key(name), {}), **self.settings.get(name, {})})

    def _detector(self, name: str, arguments: Mapping[str, Any]) -> Model:
        if name in self._classes():
            cls = self._classes()[name]
            given: dict[str, Any] = {"constellation": self.constellation}
            given |= {"iterations": self.iterations} if issubclass(cls, IterativeDetector) else {}
            given |= {"soft": self.soft} if issubclass(cls, SionnaBaseline) else {}
            return registry.build(cls, {**given, **self._settings(name)[0], **arguments})
        if not any(mark in name for mark in "/\\."):
            raise checks.unknown("detector", name, [*self._classes(), *checkpoint.shipped()])
        if name.endswith("/cascade"):
            arguments = {**self._settings("cascade")[0], **arguments}
        held = checkpoint.classes_in(checkpoint.read(checkpoint.locate(name)))
        classes = [cls for path, cls in self.trusted.items() if _is_among(path, held)]
        return checkpoint.load(name, classes, **{"constellation": self.constellation, **arguments})


def _is_among(path: str, held: Sequence[str]) -> bool:
    """Whether a checkpoint holds the class. One saved from ``__main__`` matches by its name."""
    return path in held or f"__main__.{path.rpartition('.')[2]}" in held


def _key(name: str) -> str:
    """A name as a key of ``settings``, which cannot hold a colon on the command line."""
    return name.replace(":", "_")


def _split(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The detector's own arguments, and those of its ``LlrScaling``."""
    llr_scaling = {key: value for key, value in arguments.items() if key in _LLR_KEYS}
    return {key: value for key, value in arguments.items() if key not in llr_scaling}, llr_scaling


def _of_module(
    detector: Model, label: object, arguments: Mapping[str, Any], options: Mapping[str, Any]
) -> SweepEntry:
    own, llr_scaling = _split({k: v for k, v in arguments.items() if k not in options})
    flags: dict[str, Any] = {key: checks.flag(key, own.pop(key, False)) for key in _FLAGS}
    if own:
        raise checks.InputError(
            f"A detector that is already built takes no arguments, got {', '.join(own)}"
        )
    label = name_of(detector).rpartition(".")[2] if label in (None, "") else str(label)
    usual = USUAL.get(name_of(detector), LlrScaling())
    return SweepEntry(
        label,
        detector,
        llr_scaling=replace(usual, **llr_scaling),
        built=True,
        fixed=frozenset({*llr_scaling, *options}),
        options=options,
        **flags,
    )
