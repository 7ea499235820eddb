"""The checkpoint format, and its files by name or path.

A checkpoint is a torch file of plain types and tensors. All that is needed to rebuild the detector
is under the key ``unfolded_vmbp``; ``last.ckpt`` has Lightning's training state beside it.
Format 2 added ``constellation`` to the arguments and the scenario, and detectors as arguments. PSK
is known by its ``order`` alone, so a file of format 1 is read as it is.
"""

import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unfolded_vmbp import checks, registry, storage
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.models.base import Model

FORMAT_VERSION = 2
KEY = "unfolded_vmbp"
_SHIPPED = storage.bundled("checkpoints")
_FIELDS = {"detector": str, "arguments": dict, "weights": dict, "scenario": dict, "training": dict}


class CheckpointError(InputError):
    """A checkpoint that is missing, damaged, foreign or too new."""


def describe(
    detector: Model, scenario: Mapping[str, Any], training: Mapping[str, Any]
) -> dict[str, Any]:
    """The content of a checkpoint of ``detector``."""
    weights = {key: value.detach().cpu().clone() for key, value in detector.state_dict().items()}
    record = {
        "format_version": FORMAT_VERSION,
        "detector": registry.name_of(type(detector)),
        "arguments": registry.plain_arguments(detector),
        "weights": weights,
        "scenario": dict(scenario),
        "training": dict(training),
    }
    return {KEY: record}


def write(content: Mapping[str, Any], path: Path) -> None:
    """Save atomically, and only what ``read`` will open again."""
    # Through memory, because torch reports a full disk as a fault in its archive.
    packed = io.BytesIO()
    torch.save(content, packed)
    with storage.atomic(path) as partial:
        partial.write_bytes(packed.getbuffer())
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
