"""From any detector to a checkpoint that is known to give it back."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp.checkpoint.files import KEY, CheckpointError, describe, write
from unfolded_vmbp.checkpoint.loading import restored
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import Detector, evaluating, use_compiled

_PLAIN = (type(None), bool, int, float, complex, str, bytes, Tensor)


def save(detector: Detector, path: str | os.PathLike[str]) -> Path:
    """Write a detector's class name, arguments and weights, for ``load`` and for sweeps.

    It is refused if those would not give the same detector back.
    """
    if not isinstance(detector, Detector) or not isinstance(path, str | os.PathLike):
        raise InputError(
            f"save takes a uv.Detector and a path, got {type(detector).__name__} and "
            f"{type(path).__name__}"
        )
    content, target = verified(detector), Path(path).expanduser()
    write(content, target)
    return target


def verified(detector: Detector) -> dict[str, Any]:
    """The content of its checkpoint, which is known to give it back."""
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
    expected = _answer(detector)
    if expected is not None:
        found = _answer(twin)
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


def _classes_of(detector: Detector) -> list[type[Detector]]:
    parts = [value for value in detector.arguments.values() if isinstance(value, Detector)]
    return [type(detector), *(cls for part in parts for cls in _classes_of(part))]


def _answer(detector: Detector) -> Tensor | None:
    """Its LLRs on a small, crowded link; None if it is made for another size."""
    device = next((weights.device for weights in detector.state_dict().values()), "cpu")
    with torch.random.fork_rng(devices=[]), torch.no_grad(), use_compiled(False):
        torch.default_generator.manual_seed(0)
        h = torch.randn(8, 1, 4, 3, dtype=torch.complex64) / 2
        y = torch.randn(8, 2, 4, dtype=torch.complex64)
        try:
            with evaluating([detector]):
                return detector(y.to(device), h.to(device), 0.2, 0.01).llr.cpu()
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return None
