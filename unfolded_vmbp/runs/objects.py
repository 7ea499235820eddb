"""From config values to the objects that both commands need."""

import os
import pkgutil
import sys
from collections.abc import Mapping
from typing import Any

import torch

from unfolded_vmbp.channels.files import stored_runs
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.models.base import Model


def device(name: object) -> torch.device:
    """The device that ``device=`` names, if this machine has it."""
    try:
        chosen = torch.device(str(name))
    except RuntimeError:
        raise InputError(f"Unknown device {name!r}. Choose from: cpu, cuda, cuda:N") from None
    try:
        torch.empty(0, device=chosen)
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:100]
        raise InputError(f"device={name} is not available ({reason}). Use device=cpu") from error
    return chosen


def detector_class(target: object) -> type[Model]:
    """Import a class that the *user* has named, looking in the working folder too."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        cls = target if isinstance(target, type) else pkgutil.resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the detector class {target!r}: {error}") from error
    if not (isinstance(cls, type) and issubclass(cls, Model)):
        raise InputError(f"{target} must be a subclass of unfolded_vmbp.Detector")
    return cls


def scenario(config: Mapping[str, Any]) -> Scenario:
    """The config's scenario. A file's path is made absolute, to be found from any folder later."""
    channel = dict(config["channel"])
    if channel.get("kind") == "file":
        if not isinstance(channel.get("path"), str):
            raise InputError("channel=file needs channel.path=FILE")
        channel["path"] = os.path.abspath(os.path.expanduser(channel["path"]))
        channel = stored_runs.as_begun(channel, config)
    if channel.get("kind") == "array" and "values" not in channel:
        raise InputError("The checkpoint was trained on an array from Python. Give a channel")
    return Scenario.from_config({**config, "channel": channel})
