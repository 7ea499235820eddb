"""Saving a detector, with a check that loading the file gives the same detector."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp import global_state, registry
from unfolded_vmbp.checkpoint.files import KEY, CheckpointError, describe, write
from unfolded_vmbp.checkpoint.loading import restored
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.models.base import Model, evaluating
from unfolded_vmbp.models.kernel_eligibility import use_compiled
from unfolded_vmbp.models.precision import CPU

_PLAIN = (type(None), bool, int, float, complex, str, bytes, Tensor)


def save(detector: Model, path: str | os.PathLike[str]) -> Path:
    """Write a detector's class name, arguments and weights, for ``load`` and for sweeps.

    It is refused if those would not give the same detector back.
    """
    if not isinstance(detector, Model) or not isinstance(path, str | os.PathLike):
        raise InputError(
            f"save takes a uv.Detector and a path, got {type(detector).__name__} and "
            f"{type(path).__name__}"
        )
    content, target = verified(detector), Path(path).expanduser()
    write(content, target)
    return target


def verified(detector: Model) -> dict[str, Any]:
    """The content of its checkpoint, after checking that it loads as the same detector."""
    content = describe(detector, detector.trained_on or {}, detector.trained_with or {})
    record, name = content[KEY], registry.name_of(type(detector))
    for key, value in record["arguments"].items():
        if not _is_plain(value):
            raise CheckpointError(
                f"Cannot save {name}: its argument {key} is a {type(value).__name__}, and a "
                "checkpoint holds only numbers, text, lists, dicts, tensors and detectors"
            )
    if not all(weights.isfinite().all() for weights in record["weights"].values()):
        raise CheckpointError(f"Cannot save {name}: its weights are not all finite")
    try:
        twin = restored(record, f"this {name}", _classes_of(detector), {}, {})
    except CheckpointError as error:
        raise _changed(name) from error
    expected = _example_output(detector)
    if expected is not None:
        found = _example_output(twin)
        if found is None or not torch.allclose(found, expected, 1e-2, 1e-2, equal_nan=True):
            raise _changed(name)
    return content


def _changed(name: str) -> CheckpointError:
    return CheckpointError(
        f"Cannot save {name}: built again from its arguments and weights, it is another detector. "
        "An attribute, a layer or a hook was changed after it was built; make that change in a "
        "constructor's argument, or in a subclass"
    )


def _is_plain(value: object) -> bool:
    if type(value) is dict:
        return all(map(_is_plain, [*value, *value.values()]))
    if isinstance(value, list | tuple):
        return type(value) in (list, tuple) and all(map(_is_plain, value))
    return isinstance(value, _PLAIN)


def _classes_of(detector: Model) -> list[type[Model]]:
    parts = [value for value in detector.arguments.values() if isinstance(value, Model)]
    return [type(detector), *(cls for part in parts for cls in _classes_of(part))]


def _example_output(model: Model) -> Tensor | None:
    """The model's output on a fixed input; None if the model is made for another size."""
    device = next((weights.device for weights in model.state_dict().values()), CPU)
    with global_state.own_generator(), torch.no_grad(), use_compiled(False):
        torch.default_generator.manual_seed(0)
        try:
            with evaluating([model]):
                return model.example_output(device).cpu()
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return None
