"""Pairs of alternative keys, such as ``snr_db`` and ``ebno_db``: the one typed by the user wins.

A composed config no longer shows which values were typed, so this is settled while the overrides
are at hand.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from unfolded_vmbp import constellations
from unfolded_vmbp.channels.scenario import constellation_of
from unfolded_vmbp.channels.snr import axis_of
from unfolded_vmbp.checks import InputError

_PAIRS = ({"order", "constellation"}, {"snr_db", "ebno_db"})


def typed_keys(overrides: Sequence[str]) -> set[str]:
    """The keys that ``overrides`` set.

    >>> sorted(typed_keys(["order=4", "++channel.angles=[0,9]"]))
    ['channel.angles', 'order']
    """
    return {override.partition("=")[0].lstrip("+~") for override in overrides}


def decided(typed: set[str]) -> set[str]:
    """The ``typed`` keys, together with their alternatives."""
    roots = {key.partition(".")[0] for key in typed}
    return typed.union(*(pair for pair in _PAIRS if pair & roots))


def settle(config: DictConfig, overrides: Sequence[str]) -> DictConfig:
    """Resolve the alternative keys of ``config`` in place, and record which the user has set."""
    typed = {key.partition(".")[0] for key in typed_keys(overrides)}
    with open_dict(config):
        _settle_constellation(config, typed)
        _settle_noise(config, typed)
        if "default_detectors" in config and "detectors" not in typed:
            config.default_detectors = _value(config, "detectors")
        if config.get("init_from") is not None:
            own = (key.split(".") for key in typed_keys(overrides))
            config.typed_model_keys = sorted(key[1] for key in own if key[:-1] == ["model"])
    return config


def as_run(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config from any source as it will run, for saving: its ``order``, and one noise level."""
    unused = {"snr_db": None} if axis_of(config) == "ebno_db" else {}
    return {**config, **unused, "order": constellation_of(config).order}


def _settle_constellation(config: DictConfig, typed: set[str]) -> None:
    order = config.get("order") if "order" in typed else None
    if order is not None and "constellation" not in typed:
        config.constellation = None
    elif (described := _value(config, "constellation")) is not None:
        config.order = constellations.chosen(order, described).order


def _settle_noise(config: DictConfig, typed: set[str]) -> None:
    if config.get("ebno_db") is None:
        return
    if "snr_db" not in typed or config.get("snr_db") is None:
        config.snr_db = None
    elif "ebno_db" not in typed:
        config.ebno_db = None
    else:
        raise InputError("snr_db and ebno_db both set the noise level. Give only one of them")


def _value(config: DictConfig, key: str) -> Any:
    value = config.get(key)
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
