"""The checkpoint format, and loading detectors by name or path.

A checkpoint is a torch file of plain types and tensors. All that is needed to rebuild the detector
is under the key ``unfolded_vmbp``; ``last.ckpt`` has Lightning's training state beside it.
Format 2 added ``constellation`` to the arguments and the scenario. PSK is known by its ``order``
alone, so a file of format 1 is read as it is.
"""

import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unfolded_vmbp import checks, storage
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation, chosen
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.cascade import Cascade

FORMAT_VERSION = 2
KEY = "unfolded_vmbp"
_SHIPPED = storage.bundled("checkpoints")
_WHICH = ("order", "constellation")
_FIELDS = {"detector": str, "arguments": dict, "weights": dict, "scenario": dict, "training": dict}


class CheckpointError(InputError):
    """A checkpoint that is missing, damaged, foreign or too new."""


class MismatchWarning(UserWarning):
    """A checkpoint is used on something other than what it was trained on."""


def describe(
    detector: Detector, scenario: Mapping[str, Any], training: Mapping[str, Any]
) -> dict[str, Any]:
    """The content of a checkpoint of ``detector``."""
    weights = {key: value.detach().cpu().clone() for key, value in detector.state_dict().items()}
    record = {
        "format_version": FORMAT_VERSION,
        "detector": registry.name_of(type(detector)),
        "arguments": dict(detector.arguments),
        "weights": weights,
        "scenario": dict(scenario),
        "training": dict(training),
    }
    return {KEY: record}


def write(content: Mapping[str, Any], path: Path) -> None:
    """Save atomically, and only what ``read`` will open again."""
    with storage.atomic(path) as partial:
        with partial.open("wb") as file:
            torch.save(content, file)
        read(partial)


def read(path: Path) -> dict[str, Any]:
    """The checked record in a checkpoint file. Nothing in the file is executed."""
    try:
        # Torch does not verify its own checksums, and would load flipped bits as weights.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("checksum mismatch")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file can fail in any layer of the reader
        raise CheckpointError(
            f"{path} is not a readable checkpoint: it is corrupt, truncated, or holds objects "
            f"other than plain types and tensors ({type(error).__name__})"
        ) from error
    record = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise CheckpointError(f"{path} is a torch file, but not an unfolded-vmbp checkpoint")
    if record["format_version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has checkpoint format version {record['format_version']}, newer than the "
            f"{FORMAT_VERSION} that this release reads. Upgrade unfolded-vmbp"
        )
    for field, kind in _FIELDS.items():
        if not isinstance(record.get(field), kind):
            raise CheckpointError(f"{path} is a corrupt checkpoint: it has no valid {field!r}")
    if not all(torch.is_tensor(w) and w.isfinite().all() for w in record["weights"].values()):
        raise CheckpointError(f"{path} is a corrupt checkpoint: its weights are not all finite")
    return record


def shipped() -> list[str]:
    """The names that ``load`` knows, as "EXPERIMENT/DETECTOR"."""
    names = [f"{path.parent.name}/{path.stem}" for path in _SHIPPED.glob("*/*.ckpt")]
    cascades = [name.replace("/gram_vmbp", "/cascade") for name in names if "/gram_vmbp" in name]
    return sorted(names + cascades)


def locate(source: str | os.PathLike[str]) -> Path:
    """The file behind a shipped name or a path."""
    if not isinstance(source, str | os.PathLike):
        raise CheckpointError(f"checkpoint must be a name or a path, got {source!r}")
    if source in shipped():
        return _SHIPPED / f"{source}.ckpt".replace("/cascade.", "/gram_vmbp.")
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if path.is_dir():
        raise CheckpointError(
            f"Checkpoint {path} is a folder; name a file, such as {path / 'best.ckpt'}"
        )
    if path.suffix:
        raise CheckpointError(f"Checkpoint file {path} does not exist")
    raise CheckpointError(str(checks.unknown("checkpoint", str(source), shipped())))


def load(
    source: str | os.PathLike[str], cls: type[Detector] | None = None, **overrides: Any
) -> Detector:
    """A trained detector in eval mode, frozen so that its calls take the compiled path.

    Args:
        source: a shipped checkpoint such as "rayleigh/gram_vmbp", or the path of a ``.ckpt``.
        cls: the class of a user's own detector. A checkpoint never makes code be imported.
        overrides: constructor arguments to change, such as ``constellation``, or a cascade's
            ``paths``.

    >>> load("rayleigh/vmbp").iterations
    4
    """
    path = locate(source)
    asked = {key: value for key in _WHICH if (value := overrides.pop(key, None)) is not None}
    if source in shipped() and str(source).endswith("/cascade"):
        return cascade_of(load(path, **asked), **overrides)
    record = read(path)
    name, saved = record["detector"], record["arguments"]
    known = registry.DETECTORS.get(name, cls)
    if known is None:
        raise CheckpointError(
            f"{path} holds the detector {name!r}, which is not part of unfolded-vmbp and is never "
            "imported on a checkpoint's word. If you trust it, pass its class as "
            f"load(path, cls=...), or add trust={name} to the command"
        )
    kept = {key: value for key, value in saved.items() if not (asked and key in _WHICH)}
    detector = registry.build(known, kept | asked | overrides)
    try:
        detector.load_state_dict(record["weights"])
    except RuntimeError as error:
        raise CheckpointError(
            f"The weights in {path} do not fit {name} with the arguments {detector.arguments}"
        ) from error
    # Weights that were trained on several constellations are meant for any.
    if (
        asked
        and any(key in saved for key in _WHICH)
        and not record["training"].get("constellations")
    ):
        _warn_of_change(source, chosen(*map(saved.get, _WHICH)), detector.sent_constellation)
    detector.trained_on = record["scenario"]
    return detector.eval().requires_grad_(False)


def _warn_of_change(source: object, trained: Constellation, used: Constellation) -> None:
    if trained == used:
        return
    both_psk = isinstance(trained, PSK) and isinstance(used, PSK)
    before, now = (f"order {c.order}" if both_psk else c.title for c in (trained, used))
    other = "other " * (before == now)
    message = f"{source} was trained on {before} and is used with {other}{now}"
    warnings.warn(message, MismatchWarning, stacklevel=3)


def cascade_of(first: Detector, **arguments: Any) -> Detector:
    """A cascade with ``first`` as its fast stage. Its ``search`` may be a name or a path."""
    points, search = first.sent_constellation, arguments.get("search")
    width = {"paths": arguments["paths"]} if "paths" in arguments else {}
    if isinstance(search, str) and search in registry.DETECTORS:
        arguments["search"] = registry.detector(
            search, constellation=points, **width
        ).requires_grad_(False)
    elif isinstance(search, str | os.PathLike):
        arguments["search"] = load(search, constellation=points, **width)
    cascade = registry.build(Cascade, {"constellation": points, "first": first, **arguments})
    del cascade.arguments["first"], cascade.arguments["iterations"]
    if isinstance(search, str | os.PathLike):
        cascade.arguments["search"] = str(search)
    cascade.trained_on = first.trained_on
    return cascade.eval()
