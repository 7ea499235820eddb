"""From a Python call's keywords to the config that the command would get for them."""

import inspect
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from unfolded_vmbp import checks, constellations, limits, registry
from unfolded_vmbp.evaluation.plan import LISTS
from unfolded_vmbp.links.entry import name_of
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.runs import configs, inherit
from unfolded_vmbp.runs.configs import Config

_NESTED = ("trainer", "model", "channel", "settings", "code", "pusch")


def config(command: str, keywords: Mapping[str, Any]) -> Config:
    """Compose the keywords as Hydra overrides. Modules and arrays are put in afterwards."""
    keys: dict[str, Any] = {"output_dir": None} | {k: _python(v) for k, v in keywords.items()}
    if any(isinstance(_named(each), Model) for each in checks.as_list(keys.get("checkpoint"))):
        raise checks.InputError("checkpoint takes names and paths. A module goes in detectors")
    for key in LISTS:  # Hydra would take minutes to read a list that the plan then refuses
        checks.at_most(f"values in {key}", _count(keys.get(key)), limits.POINTS)
    array = _take_channel(keys)
    module = _take_model(keys)
    if keys.get("constellation") is not None:
        keys["constellation"] = constellations.constellation(keys["constellation"]).description
    if "detectors" in keys:
        keys["detectors"] = _labelled(keys["detectors"])
    _take_constellation(keys, [module, *(_named(e) for e in keys.get("detectors", []))])
    objects: dict[str, object] = {}
    overrides = [f"{key}={_text(value, objects)}" for key, value in _flat(keys)]
    with configs.explaining(command):
        composed = configs.plain(configs.compose(command, overrides))
        if command == "evaluate":
            composed = inherit.from_checkpoint(composed, overrides)
    composed = _with_objects(composed, objects)
    if isinstance(cls := keys.get("model._target_"), type):
        composed["model"] = _taken_by(cls, composed["model"], keys)
    if array is not None:
        kept = {key: composed["channel"][key] for key in ("normalize", "split", "shuffle")}
        typed = {key[8:]: value for key, value in keys.items() if key.startswith("channel.")}
        composed["channel"] = {"kind": "array", "values": array, **kept, **typed}
    return composed if module is None else composed | {"model": module}


def _python(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def _count(value: object) -> int:
    if isinstance(value, np.ndarray | torch.Tensor):
        return math.prod(value.shape)
    return len(value) if isinstance(value, list | tuple | range) else 1


def _take_group(keys: dict[str, Any], group: str) -> Any:
    """The group's choice. Arguments that came with it in a dict become keys of their own."""
    chosen = keys.pop(group, None)
    if isinstance(chosen, Mapping):
        arguments = dict(chosen)
        chosen = arguments.pop("name", None) if "name" in arguments else arguments.pop("kind", None)
        keys |= {f"{group}.{key}": value for key, value in arguments.items()}
    return chosen


def _take_channel(keys: dict[str, Any]) -> object:
    """Leave a channel's name in ``keys``, and return its array if it is one."""
    chosen = _take_group(keys, "channel")
    if chosen is None and "channel.path" not in keys:
        return None
    if isinstance(chosen, os.PathLike) or (isinstance(chosen, str) and set(chosen) & set("./\\")):
        keys["channel.path"], chosen = chosen, "file"
    named = chosen is None or isinstance(chosen, str)
    keys["channel"] = chosen if isinstance(chosen, str) else "file"
    return None if named else chosen


def _take_model(keys: dict[str, Any]) -> Model | None:
    """Leave a model's name in ``keys``, and return its module if it is one."""
    chosen = _take_group(keys, "model")
    if chosen is None or isinstance(chosen, str):
        keys |= {} if chosen is None else {"model": chosen}
        return None
    cls = chosen if isinstance(chosen, type) else type(chosen)
    if not issubclass(cls, Model):
        raise checks.InputError(
            f"model must be a name, a uv.Detector or a subclass of it, got {cls.__name__}"
        )
    # A variant of one of ours trains with its recipe.
    names = (registry.name_of(base) for base in cls.__mro__ if issubclass(base, Model))
    known = next((n for n in names if (configs.CONFIGS / "model" / f"{n}.yaml").exists()), "custom")
    if chosen is cls:
        keys |= {"model": known, "model._target_": cls}
        return None
    if own := [key for key in keys if key.startswith("model.") or key == "init_from"]:
        raise checks.InputError(f"model is a module, which is trained as it is: drop {own[0]}")
    keys |= {"model": known, "model._target_": "module"}
    return chosen


def _taken_by(cls: type, model: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    """The model's keys, without those from its parent's recipe that ``cls`` does not take."""
    taken = inspect.signature(cls).parameters
    anything = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    return {k: v for k, v in model.items() if anything or k in taken or f"model.{k}" in keys}


def _take_constellation(keys: dict[str, Any], detectors: list[object]) -> None:
    """Unless the keys say what is sent, it is what the modules among ``detectors`` detect."""
    modules = [detector for detector in detectors if isinstance(detector, Model)]
    if modules and not keys.keys() & {"constellation", "order", "experiment", "checkpoint"}:
        keys["constellation"] = modules[0].sent_constellation.description


def _named(entry: object) -> object:
    return entry.get("name") if isinstance(entry, Mapping) else entry


def _labelled(detectors: object) -> list[object]:
    """A list of entries, in which each module has a label of its own."""
    if isinstance(detectors, Mapping) and "name" not in detectors:
        detectors = [_entry(entry) | {"label": label} for label, entry in detectors.items()]
    entries = checks.as_list(detectors)
    taken = {str(_entry(entry).get("label") or _named(entry)) for entry in entries}
    for i, entry in enumerate(map(_entry, entries)):
        if isinstance(entry.get("name"), Model) and entry.get("label") is None:
            name = name_of(entry["name"]).rpartition(".")[2]
            free = (f"{name} ({n})" if n > 1 else name for n in range(1, len(entries) + 2))
            entries[i] = entry | {"label": (label := next(x for x in free if x not in taken))}
            taken.add(label)
    return entries


def _entry(entry: object) -> dict[str, Any]:
    return dict(entry) if isinstance(entry, Mapping) else {"name": entry}


def _flat(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested arguments as dotted keys, so that they add to the defaults."""
    for key, value in keys.items():
        path = prefix + str(key).replace(":", "_")
        if isinstance(value, Mapping) and path.partition(".")[0] in _NESTED:
            yield from _flat(value, f"{path}.")
        else:
            yield path, value


def _text(value: Any, objects: dict[str, object]) -> str:
    """``value`` in the grammar of Hydra's overrides."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float):
        return "null" if value is None else repr(value)
    if isinstance(value, list | tuple | range):
        return f"[{','.join(_text(item, objects) for item in value)}]"
    if isinstance(value, Mapping):
        if isinstance(label := value.get("label"), str):  # it is text, whatever Hydra sees in it
            value = {**value, "label": _placeholder(label, objects)}
        return f"{{{','.join(f'{key}:{_text(item, objects)}' for key, item in value.items())}}}"
    if not isinstance(value, str | os.PathLike):
        value = _placeholder(value, objects)
    return QuotedString(os.fspath(value), Quote.single).with_quotes()


def _placeholder(value: object, objects: dict[str, object]) -> str:
    """Store ``value`` in ``objects``, and return a placeholder for Hydra."""
    objects[name := f"<object {len(objects)}>"] = value
    return name


def _with_objects(value: Any, objects: Mapping[str, object]) -> Any:
    if isinstance(value, dict):
        return {key: _with_objects(item, objects) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_objects(item, objects) for item in value]
    return objects.get(value, value) if isinstance(value, str) else value
