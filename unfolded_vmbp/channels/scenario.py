"""The link that is trained on or evaluated: a channel model and a constellation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unfolded_vmbp import checks, psk
from unfolded_vmbp.channels.aoa import FixedAngles, RandomAngles
from unfolded_vmbp.channels.base import ChannelModel
from unfolded_vmbp.channels.file import FileChannels
from unfolded_vmbp.channels.mixed import Mixed
from unfolded_vmbp.channels.rayleigh import Rayleigh

CHANNELS: dict[str, type[ChannelModel]] = {
    "rayleigh": Rayleigh,
    "aoa_fixed": FixedAngles,
    "aoa_random": RandomAngles,
    "mixed": Mixed,
    "file": FileChannels,
}
_TITLES = {
    "rayleigh": "Rayleigh",
    "aoa_fixed": "fixed AoA",
    "aoa_random": "random AoA",
    "mixed": "mixed channels",
    "file": "file",
}


@dataclass(frozen=True)
class Scenario:
    """A channel model and an order, with the plain ``description`` that files keep of them."""

    channel: ChannelModel
    order: int
    description: dict[str, Any]

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Scenario":
        """Build from the keys ``channel``, ``antennas``, ``users`` and ``order``."""
        options = dict(config["channel"])
        model = CHANNELS[checks.choice("channel.kind", options.pop("kind", None), CHANNELS)]
        sizes = {key: config[key] for key in ("antennas", "users")}
        if model.mixed_sizes:
            if any(size is not None for size in sizes.values()):
                raise checks.InputError(
                    "channel=mixed draws its own sizes: set channel.antenna_range and "
                    "channel.load_range, not antennas and users"
                )
        else:
            options |= sizes
        channel = model(**checks.arguments("channel", model, options))
        order = psk.check_order(config["order"])
        if not model.mixed_sizes:
            sizes = {"antennas": channel.antennas, "users": channel.users}
        description = {"order": order, **sizes, "channel": dict(config["channel"])}
        if isinstance(channel, FileChannels):
            # A file is known by its values, wherever it has moved to.
            description["file_fingerprint"] = channel.fingerprint
        return cls(channel, order, description)


def identity(description: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a description that decide what is drawn, flattened."""
    channel = description["channel"].items()
    how_read = ("path", "variable", "imag_variable", "axes", "max_bytes")
    flat = {f"channel.{key}": value for key, value in channel if key not in how_read}
    keys = ("order", "antennas", "users", "file_fingerprint")
    return {key: description[key] for key in keys if key in description} | flat


def title(description: Mapping[str, Any]) -> str:
    """A short name for tables and plots.

    >>> title({"order": 8, "antennas": 64, "users": 16, "channel": {"kind": "rayleigh"}})
    '64×16 Rayleigh, 8-PSK'
    """
    channel = description["channel"]
    name = (
        str(channel.get("path") or _TITLES[channel["kind"]]).replace("\\", "/").rsplit("/", 1)[-1]
    )
    if "angles" in channel:
        name += " ({:g}° to {:g}°)".format(*checks.span("channel.angles", channel["angles"]))
    size = f"{description['antennas']}×{description['users']} " if description["users"] else ""
    return f"{size}{name}, {description['order']}-PSK"
