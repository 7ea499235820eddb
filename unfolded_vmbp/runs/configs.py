"""Composing a config with Hydra, with mistakes in the overrides explained."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from unfolded_vmbp import checks, global_state, storage
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.runs import precedence

CONFIGS = storage.bundled("configs")
Config = dict[str, Any]
_OPEN = re.compile(r"(trainer|model|channel|constellation|settings|code|pusch)\.[\w.]+=")
"""Keys that are passed to a constructor, which checks them. No config file needs to list them."""


def opened(overrides: Sequence[str]) -> list[str]:
    """The overrides, with "++" before those that may add a key."""
    if any(override.startswith("constellation.") for override in overrides):
        # A name must become a key of the mapping, or the next key would replace it.
        overrides = [re.sub(r"^constellation=(?=\w)", "constellation.name=", o) for o in overrides]
    return [f"++{override}" if _OPEN.match(override) else override for override in overrides]


def compose(name: str, overrides: Sequence[str] = ()) -> DictConfig:
    """The config of the command ``name``, "train" or "evaluate", as its overrides make it."""
    with global_state.held(), _our_configs():
        return precedence.settle(hydra.compose(name, opened(overrides)), overrides)


@contextmanager
def _our_configs() -> Iterator[None]:
    """Point Hydra at our configs, and restore the search path of the user's program afterwards."""
    shared, runtime = GlobalHydra.instance(), JobRuntime()
    theirs, job = shared.hydra, runtime.conf.copy()
    if theirs and str(CONFIGS) in [s.path for s in theirs.config_loader.get_sources()]:
        yield
        return
    shared.clear()
    try:
        with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra, runtime.conf = theirs, job


def plain(config: DictConfig | Mapping[str, Any]) -> Config:
    """A config as resolved dicts and lists, which is all that the rest of the package sees."""
    if not isinstance(config, DictConfig):
        return dict(config)
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(resolved, dict)
    return {str(key): value for key, value in resolved.items()}


@contextmanager
def explaining(name: str) -> Iterator[None]:
    """Raise Hydra's errors for the command ``name`` as ``InputError``."""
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
    if match := re.match(r"In 'experiment/(\w+)': Could not override 'link'", text):
        return InputError(
            f"experiment={match[1]} is a link for sweeps. A receiver trains on experiment=general"
        )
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
