"""Keys that stand in for each other, of which the one on the command line wins.

A composed config no longer shows which values were typed, so this is settled while the overrides
are at hand.
"""

from collections.abc import Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from unfolded_vmbp import constellations

_PAIRS = ({"order", "constellation"},)


def typed_keys(overrides: Sequence[str]) -> set[str]:
    """The keys that ``overrides`` set.

    >>> sorted(typed_keys(["order=4", "++channel.angles=[0,9]"]))
    ['channel.angles', 'order']
    """
    return {override.partition("=")[0].lstrip("+~") for override in overrides}


def decided(typed: set[str]) -> set[str]:
    """The keys that the ``typed`` ones decide: themselves, and those that they stand in for."""
    roots = {key.partition(".")[0] for key in typed}
    return typed.union(*(pair for pair in _PAIRS if pair & roots))


def settle(config: DictConfig, overrides: Sequence[str]) -> DictConfig:
    """Make ``config`` say one thing, in place, and note whether its detectors are the default."""
    typed = {key.partition(".")[0] for key in typed_keys(overrides)}
    with open_dict(config):
        _settle_constellation(config, typed)
        if "default_detectors" in config and "detectors" not in typed:
            config.default_detectors = _value(config, "detectors")
    return config


def _settle_constellation(config: DictConfig, typed: set[str]) -> None:
    order = config.get("order") if "order" in typed else None
    if order is not None and "constellation" not in typed:
        config.constellation = None
    elif (described := _value(config, "constellation")) is not None:
        config.order = constellations.chosen(order, described).order


def _value(config: DictConfig, key: str) -> Any:
    value = config.get(key)
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
