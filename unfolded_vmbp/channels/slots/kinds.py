"""The channels of a slot by name."""

from collections.abc import Mapping
from typing import Any

from unfolded_vmbp import checks
from unfolded_vmbp.channels.slots.base import SlotChannel
from unfolded_vmbp.channels.slots.tdl import TDL
from unfolded_vmbp.channels.slots.tr38901 import CDL, UMa, UMi

SLOT_CHANNELS: dict[str, type[SlotChannel]] = {model.kind: model for model in (TDL, CDL, UMa, UMi)}


def slot_channel(keys: Mapping[str, Any], antennas: int, users: int, layers: int) -> SlotChannel:
    """The model that the keys ``channel.*`` describe. One that is null has its default."""
    options = {key: value for key, value in keys.items() if value is not None}
    kind = options.pop("kind", None)
    if kind not in SLOT_CHANNELS:
        raise checks.InputError(
            f"A slot needs a channel that varies over time and frequency, which {kind} does not. "
            f"Set channel= to one of: {', '.join(SLOT_CHANNELS)}"
        )
    sizes: dict[str, Any] = {"antennas": antennas, "users": users, "layers": layers}
    if misplaced := sorted(sizes.keys() & options.keys()):
        raise checks.InputError(
            f"channel.{misplaced[0]} is not a key. The sizes are antennas, users and pusch.layers"
        )
    return SLOT_CHANNELS[kind](**sizes, **options)
