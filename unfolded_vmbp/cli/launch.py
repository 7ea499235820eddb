"""Running a command under Hydra, with mistakes in the overrides explained."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from unfolded_vmbp import checks, storage
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.cli import console, precedence

CONFIGS = storage.bundled("configs")
Config = dict[str, Any]
_OPEN = re.compile(r"(trainer|model|channel|constellation|settings)\.[\w.]+=")
"""Keys that are some constructor's arguments: it checks them, so they need not be in a file."""


def opened(overrides: Sequence[str]) -> list[str]:
    """The overrides, with "++" before those that may add a key."""
    if any(override.startswith("constellation.") for override in overrides):
        # A name must become a key of the mapping, or the next key would replace it.
        overrides = [re.sub(r"^constellation=(?=\w)", "constellation.name=", o) for o in overrides]
    return [f"++{override}" if _OPEN.match(override) else override for override in overrides]


def compose(name: str, overrides: Sequence[str] = ()) -> DictConfig:
    """The config of the command ``name``, "train" or "evaluate", as its overrides make it."""
    ready = GlobalHydra.instance().is_initialized()
    with nullcontext() if ready else hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return precedence.settle(hydra.compose(name, opened(overrides)), overrides)


def plain(config: DictConfig | Mapping[str, Any]) -> Config:
    """A config as resolved dicts and lists, which is all that the rest of the package sees."""
    if not isinstance(config, DictConfig):
        return dict(config)
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(resolved, dict)
    return {str(key): value for key, value in resolved.items()}


def job_config(config: DictConfig) -> Config:
    """This job's config. A multirun's jobs get a folder each; shards name their own."""
    job = HydraConfig.get()
    resolved = plain(precedence.settle(config, job.overrides.task))
    if job.mode == RunMode.MULTIRUN and resolved.get("shard") is None:
        resolved["output_dir"] = os.path.join(str(resolved["output_dir"]), str(job.job.num))
    return resolved


def launch(name: str, job: Callable[[DictConfig], None]) -> None:
    """Run ``job`` with the config that the process's arguments give."""
    sys.argv[1:] = opened(sys.argv[1:])
    # Hydra then raises its errors, where it would print them with a traceback and exit.
    os.environ["HYDRA_FULL_ERROR"] = "1"

    def guarded(config: DictConfig) -> None:
        # In a multirun the error must reach the launcher, which says what job it came from.
        single = HydraConfig.get().mode == RunMode.RUN
        with _explaining(name) if single else nullcontext(), console.messages():
            job(config)

    with _explaining(name):
        hydra.main(str(CONFIGS), name, version_base="1.3")(guarded)()


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    with console.plain_errors():
        try:
            yield
        except (HydraException, OmegaConfBaseException) as error:
            raise _explained(name, error) from error


def _explained(name: str, error: Exception) -> InputError:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, value = error.missing_cfg_file.rpartition("/")
        return checks.unknown(group, value, error.options)
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{error.full_key} needs a value: add {error.full_key}=...")
    if match := re.match(r"Could not override '([^']+)'", text):
        keys = _keys(OmegaConf.to_container(compose(name)))
        return checks.unknown("key", match[1], sorted({"experiment", *keys}))
    if match := re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", text):
        return InputError(f"For a list write '{match[1]}=[{match[2]}]'; for a job a value, add -m")
    if isinstance(error, OverrideParseException):
        text = f"Cannot read {error.override!r} as key=value: {text.splitlines()[0]}"
    return InputError(
        "\n".join(line for line in text.splitlines()[:3] if line and "http" not in line)
    )


def _keys(config: object) -> Iterator[str]:
    if isinstance(config, dict):
        yield from (f"{key}.*" if key in ("trainer", "settings") else key for key in config)
