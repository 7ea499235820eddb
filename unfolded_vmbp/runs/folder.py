"""The output folder, which one run owns and a second never overwrites."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import yaml
from omegaconf import OmegaConf

from unfolded_vmbp import checkpoint, checks, registry, storage
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.models.base import Model

_log = logging.getLogger(__name__)
_OUTPUTS = (
    "config.yaml",
    "best.ckpt",
    "last.ckpt",
    "results.json",
    "results.csv",
    "ser.png",
    "ser.pdf",
)


def output_dir(config: Mapping[str, Any]) -> Path:
    """The folder that ``output_dir`` names."""
    if config["output_dir"] in (None, "") or isinstance(config["output_dir"], list | dict):
        raise InputError(f"output_dir must name a folder, got {config['output_dir']!r}")
    return Path(str(config["output_dir"])).expanduser()


def optional_output_dir(config: Mapping[str, Any]) -> Path | None:
    """The folder that ``output_dir`` names, or None for a run that writes nothing."""
    if checks.flag("resume", config["resume"]) or config["output_dir"] is not None:
        return output_dir(config)
    return None


def require_free(
    folder: Path, resume: object, resumed_from: str, config: Mapping[str, Any] | None = None
) -> None:
    """Refuse a folder that holds a run, unless it is of this kind and is to be resumed.

    Args:
        resumed_from: the file that marks a run of this kind.
    """
    if not checks.flag("resume", resume):
        require_unused(folder, "Choose another output_dir, or add resume=true to continue that run")
    elif not (folder / resumed_from).exists():
        require_unused(
            folder, f"It has no {resumed_from} to resume from; choose another output_dir"
        )


def require_unused(folder: Path, remedy: str) -> None:
    """Refuse a folder that holds any run's work."""
    if not _never_began(folder):
        raise InputError(f"{folder} already holds a run ({', '.join(_found(folder))}). {remedy}")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of ``folder``. The system lifts the lock however the process ends.

    Without the system's locks a file marks the folder, and a killed process leaves it behind.
    """
    with storage.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # Asked here, since some versions of filelock take a missing lock for one that is held.
        native, marker = storage.has_locks(folder), folder / ".in-use"
        lock = filelock.FileLock(folder / ".lock") if native else filelock.SoftFileLock(marker)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            remedy = "" if native else f". If it has died, delete {marker}"
            raise InputError(
                f"{folder} is in use by a run that is still going. Wait for it or stop it, or "
                f"choose another output_dir{remedy}"
            ) from None
    if not native:
        _log.warning(
            "Warning: this file system has no locks, so the file %s keeps other runs out. If this "
            "run is killed, delete it before resuming",
            marker,
        )
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claimed(folder: Path | None, resume: object, resumed_from: str) -> Iterator[None]:
    """Lock ``folder``, and check that it holds no run other than the one to resume."""
    if folder is None:
        yield
        return
    with locked(folder):
        require_free(folder, resume, resumed_from)
        leftovers = list(folder.glob(f"{storage.PARTIAL}*"))
        if _never_began(folder):
            leftovers += [folder / name for name in _found(folder)]
            if resume:
                _log.info("%s has nothing to resume: starting from the beginning", folder)
        for path in leftovers:
            path.unlink()
        yield


def _found(folder: Path) -> list[str]:
    return [name for name in _OUTPUTS if (folder / name).exists()]


def _never_began(folder: Path) -> bool:
    """Whether the folder holds no run, or only one that ended before its first step or count."""
    found = _found(folder)
    try:
        return not found or (
            "config.yaml" in found and all(_holds_no_work(folder / name) for name in found)
        )
    except (ValueError, KeyError, TypeError, yaml.YAMLError):  # someone else's file
        return False


def _holds_no_work(path: Path) -> bool:
    if path.name == "config.yaml":
        saved = yaml.safe_load(path.read_text(encoding="utf-8"))
        return saved["resume"] is False and {"output_dir", "channel", "seed"} <= saved.keys()
    if path.name == "results.json":
        return not json.loads(path.read_text(encoding="utf-8"))["counts"]
    if path.suffix == ".ckpt":
        training = checkpoint.read(path)["training"]
        return training["step"] == 0 and not training.get("finished")
    return False


def save_config(folder: Path, config: Mapping[str, Any]) -> None:
    """Write the resolved config. What came from Python as an object is only described."""
    text = OmegaConf.to_yaml(_described({**config, "resume": False}))
    storage.write_text(folder / "config.yaml", text)


def _described(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    if isinstance(value, Model):
        return {"name": registry.name_of(type(value)), **_described(value.arguments)}
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if type(value) is str:
        return value.replace("${", "\\${")  # or it would be taken for an interpolation
    if value is None or type(value) in (bool, int, float):
        return value
    shape = getattr(value, "shape", None)
    return str(value) if shape in (None, ()) else f"an array {list(shape)}"
