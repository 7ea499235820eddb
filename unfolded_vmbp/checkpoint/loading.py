"""From a checkpoint to a detector."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from unfolded_vmbp import checks, global_state, registry
from unfolded_vmbp.checkpoint.files import CheckpointError, locate, read, shipped
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation, chosen
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.detectors.cascade import Cascade
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.models.mismatch import MismatchWarning

Classes = type[Model] | Sequence[type[Model]] | None
_WHICH = ("order", "constellation")


def load(source: str | os.PathLike[str], cls: Classes = None, **overrides: Any) -> Any:
    """A trained model in eval mode, frozen so that its calls take the compiled path.

    Args:
        source: a shipped checkpoint such as "rayleigh/gram_vmbp", or the path of a ``.ckpt``.
        cls: your own class, to hold the weights: the one that was saved, or a subclass of ours.
            A checkpoint never makes code be imported. A cascade may need a list of them.
        overrides: constructor arguments to change, such as ``constellation``, or a cascade's
            ``paths``.

    >>> load("rayleigh/vmbp").iterations
    4
    """
    path, classes = locate(source), _checked(cls)
    asked = {key: value for key in _WHICH if (value := overrides.pop(key, None)) is not None}
    if source in shipped() and str(source).endswith("/cascade"):
        outer = [each for each in classes if issubclass(each, Cascade)]
        first = load(path, [each for each in classes if each not in outer], **asked)
        return cascade_of(first, *outer[:1], **overrides)
    record = read(path)
    saved, training = record["arguments"], record["training"]
    detector = restored(record, source, classes, asked, overrides)
    # Weights that were trained on several constellations are meant for any.
    if asked and any(key in saved for key in _WHICH) and not training.get("constellations"):
        _warn_of_change(source, chosen(*map(saved.get, _WHICH)), detector.sent_constellation)
    if training.get("finished") is False:
        warnings.warn(
            f"{source} is from a training that has not finished: it holds step {training['step']} "
            f"of {training['max_steps']}, and its soft output is not calibrated. resume=true "
            "finishes it",
            MismatchWarning,
            stacklevel=2,
        )
    detector.trained_on, detector.trained_with = record["scenario"] or None, training or None
    return detector.eval().requires_grad_(False)


def restored(
    record: Mapping[str, Any],
    source: object,
    classes: Sequence[type[Model]],
    points: Mapping[str, Any],
    overrides: Mapping[str, Any],
) -> Model:
    """The record's detector with its weights. ``points`` replaces its constellation."""
    chosen_classes = _matched(classes_in(record), classes, source)

    def build(part: Mapping[str, Any], changes: Mapping[str, Any]) -> Model:
        arguments = {
            key: build(value, _for_stage(key, changes)) if _is_part(value) else value
            for key, value in part["arguments"].items()
            if not (points and key in _WHICH)
        }
        # Seeded, so that two builds differ by their arguments alone.
        with global_state.own_generator():
            torch.default_generator.manual_seed(0)
            cls = chosen_classes[part["detector"]]
            return registry.build(cls, {**arguments, **points, **changes})

    detector, saved = build(record, overrides), record["arguments"]
    changed = {key: value for key, value in overrides.items() if key in saved}
    for key, value in changed.items():
        if _starts_differ(build(record, {}), build(record, {key: value})):
            raise CheckpointError(
                f"{key}={value} only sets where training starts, and the weights in {source} "
                f"replace it. Leave it out: they were trained from {key}={saved[key]}"
            )
    try:
        detector.load_state_dict(record["weights"])
    except RuntimeError as error:
        cause = "; ".join(checks.differences({key: saved[key] for key in changed}, changed))
        raise CheckpointError(
            f"The weights in {source} do not fit {registry.name_of(type(detector))} with "
            + (f"other arguments (stored vs given): {cause}" if cause else str(detector.arguments))
        ) from error
    return detector


def classes_in(record: Mapping[str, Any]) -> list[str]:
    """The names of a record's detector and of those that it is made of."""
    parts = filter(_is_part, record["arguments"].values())
    return [record["detector"], *(name for part in parts for name in classes_in(part))]


def _for_stage(stage: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes to a cascade that are meant for one of its stages."""
    key = {"first": "iterations", "search": "paths"}.get(stage, "")
    return {key: changes[key]} if key in changes else {}


def _is_part(argument: object) -> bool:
    return isinstance(argument, dict) and argument.keys() == {"detector", "arguments"}


def _checked(cls: Classes) -> list[type[Model]]:
    classes: list[Any] = checks.as_list(cls)
    if not all(isinstance(each, type) and issubclass(each, Model) for each in classes):
        raise InputError(f"cls must be a subclass of unfolded_vmbp.Detector, got {cls!r}")
    return classes


def _matched(
    names: Sequence[str], classes: Sequence[type[Model]], source: object
) -> dict[str, type[Model]]:
    """A class for each stored name. Every one of ``classes`` must be used."""
    by_name = {registry.name_of(cls): cls for cls in classes}
    found = {name: by_name.pop(name) for name in names if name in by_name}
    spare = list(by_name.values())
    # A class of the user's may have moved, so one that is left over stands for an unknown name.
    for name in sorted(dict.fromkeys(names), key=lambda name: name in registry.MODELS):
        ours = registry.MODELS.get(name)
        fitting = [cls for cls in spare if issubclass(cls, ours or Model)]
        if name not in found and fitting:
            found[name] = spare.pop(spare.index(fitting[0]))
        elif name not in found and ours is None:
            raise CheckpointError(
                f"{source} holds the detector {name!r}, which is not part of unfolded-vmbp and is "
                "never imported on a checkpoint's word. If you trust it, pass its class as "
                f"load(path, cls=...), or add trust={name} to the command"
            )
    if spare:
        raise CheckpointError(
            f"{source} holds a {names[0]}, and {registry.name_of(spare[0])} is not a subclass of it"
        )
    return {**registry.MODELS, **found}


def _starts_differ(one: Model, other: Model) -> bool:
    """Whether two untrained detectors have weights of the same shapes and other values."""
    first, second = one.state_dict(), other.state_dict()
    if {k: v.shape for k, v in first.items()} != {k: v.shape for k, v in second.items()}:
        return False
    return not all(torch.equal(value, second[key]) for key, value in first.items())


def _warn_of_change(source: object, trained: Constellation, used: Constellation) -> None:
    if trained == used:
        return
    both_psk = isinstance(trained, PSK) and isinstance(used, PSK)
    before, now = (f"order {c.order}" if both_psk else c.title for c in (trained, used))
    other = "other " * (before == now)
    message = f"{source} was trained on {before} and is used with {other}{now}"
    warnings.warn(message, MismatchWarning, stacklevel=3)


def cascade_of(first: Model, cls: type[Model] = Cascade, /, **arguments: Any) -> Model:
    """A cascade with ``first`` as its fast stage. Its ``search`` may be a name or a path."""
    points, search = first.sent_constellation, arguments.get("search")
    depth = first.arguments.get("iterations")
    if arguments.get("iterations", depth) != depth:
        raise InputError(
            f"iterations={arguments['iterations']} is for a cascade with an untrained first "
            f"stage. This one's is given, and has {depth}"
        )
    width = {"paths": arguments["paths"]} if "paths" in arguments else {}
    if isinstance(search, str) and search in registry.DETECTORS:
        arguments["search"] = registry.detector(
            search, constellation=points, **width
        ).requires_grad_(False)
    elif isinstance(search, str | os.PathLike):
        arguments["search"] = load(search, constellation=points, **width)
    cascade = registry.build(cls, {"constellation": points, "first": first, **arguments})
    cascade.trained_on = first.trained_on
    return cascade.eval()
