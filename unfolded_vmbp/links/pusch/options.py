"""The keys that an entry of ``detectors`` may have on a PUSCH link: what its model is given."""

from collections.abc import Sequence
from typing import Any

from unfolded_vmbp import checks
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.receivers.base import Receiver

_RECEIVER = {"known_noise": False}
_PERFECT = {"interference_covariance": "element"}
_LS = {"interpolation": "lin"}
_LMMSE = {
    1: {"filter_order": "f-t-s", "pilot_noise_scale": 2.0, "covariance_slots": 100},
    2: {"filter_order": "t-f-s", "pilot_noise_scale": 4.0, "covariance_slots": 100},
}
"""Each kind of entry's keys and defaults. L-MMSE's were tuned for each DMRS length."""
_NAMES = {
    "interference_covariance": ("element", "slot"),
    "interpolation": ("lin", "lin_time_avg", "nn"),
    "filter_order": ("f-t", "t-f", "f-t-s", "t-f-s", "f-s-t", "t-s-f", "s-f-t", "s-t-f"),
}
_TUNED: dict[str, Sequence[Any]] = {
    "interpolation": _NAMES["interpolation"],
    "filter_order": _NAMES["filter_order"],
    "pilot_noise_scale": (1.0, 2.0, 4.0, 8.0, 16.0),
}
KEYS = (*_RECEIVER, *_PERFECT, "estimator", *_LS, *_LMMSE[1])


def settled(entry: SweepEntry, dmrs_length: int) -> dict[str, Any]:
    """The entry's options, checked and with their defaults."""
    defaults: dict[str, Any]
    if isinstance(entry.detector, Receiver):
        if entry.perfect_csi:
            raise InputError(
                f"{entry.label}: a receiver estimates the channel itself, and cannot be given it. "
                "Put perfect_csi: before a detector, such as general/beam_vmbp"
            )
        kind, defaults = "a receiver", _RECEIVER
    elif entry.perfect_csi:
        kind, defaults = "a detector with perfect CSI", _PERFECT
    else:
        name = checks.choice("estimator", entry.options.get("estimator", "ls"), ("ls", "lmmse"))
        kind, defaults = f"a detector with estimator={name}", {"estimator": name}
        defaults |= _LS if name == "ls" else _LMMSE[dmrs_length]
    if foreign := [key for key in entry.options if key not in defaults]:
        raise InputError(
            f"{entry.label}: {foreign[0]} is not a key of {kind}, which has {', '.join(defaults)}"
        )
    return {key: _checked(key, value) for key, value in {**defaults, **entry.options}.items()}


def tuning_choices(entry: SweepEntry) -> dict[str, Sequence[Any]]:
    """Those of its options that tuning chooses, with the values to try."""
    return {key: values for key, values in _TUNED.items() if key in entry.options}


def _checked(key: str, value: object) -> object:
    if key in _NAMES:
        return checks.choice(key, value, _NAMES[key])
    if key == "known_noise":
        return checks.flag(key, value)
    if key == "pilot_noise_scale":
        return checks.number(key, value, low=1e-3)
    return checks.integer(key, value) if key == "covariance_slots" else value
