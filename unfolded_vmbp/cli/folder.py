"""The output folder, which a second run never overwrites."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from unfolded_vmbp import checks, storage
from unfolded_vmbp.checks import InputError

_OUTPUTS = (
    "config.yaml",
    "best.ckpt",
    "last.ckpt",
    "results.json",
    "results.csv",
    "ser.png",
    "ser.pdf",
)
_OPTIONAL = {
    "constellation": None,
    "ebno_db": None,
    "gmi": False,
    "constellations": None,
    "prior_share": 0,
}
"""Keys that a saved config may lack, with the values that it then means."""


def output_dir(config: Mapping[str, Any]) -> Path:
    """The folder that ``output_dir`` names."""
    if config["output_dir"] in (None, "") or isinstance(config["output_dir"], list | dict):
        raise InputError(f"output_dir must name a folder, got {config['output_dir']!r}")
    return Path(str(config["output_dir"])).expanduser()


def require_free(
    folder: Path, resume: object, resumed_from: str, config: Mapping[str, Any]
) -> None:
    """Refuse a folder that holds a run, unless it is of this kind and is to be resumed.

    Args:
        resumed_from: the file that marks a run of this kind.
    """
    if not checks.flag("resume", resume):
        require_unused(folder, "Choose another output_dir, or add resume=true to continue that run")
    elif not (folder / resumed_from).exists() and not _began_as(folder, config):
        require_unused(
            folder, f"It has no {resumed_from} to resume from; choose another output_dir"
        )


def require_unused(folder: Path, remedy: str) -> None:
    """Refuse a folder that holds any run's files."""
    found = [name for name in _OUTPUTS if (folder / name).exists()]
    if found:
        raise InputError(f"{folder} already holds a run ({', '.join(found)}). {remedy}")


def _began_as(folder: Path, config: Mapping[str, Any]) -> bool:
    """Whether the folder's run was this one, stopped before it saved anything."""
    path = folder / "config.yaml"
    saved: Any = OmegaConf.to_container(OmegaConf.load(path)) if path.exists() else None
    given: Any = OmegaConf.to_container(OmegaConf.create({**_OPTIONAL, **config, "resume": False}))
    return bool(saved) and not checks.differences({**_OPTIONAL, **saved}, given)


def save_config(folder: Path, config: Mapping[str, Any]) -> None:
    """Write the resolved config."""
    storage.write_text(folder / "config.yaml", OmegaConf.to_yaml({**config, "resume": False}))
