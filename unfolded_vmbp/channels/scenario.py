"""The link that is trained on or evaluated: a channel model and a constellation."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unfolded_vmbp import checks, constellations, limits
from unfolded_vmbp.channels.base import ChannelModel
from unfolded_vmbp.channels.files.array import ArrayChannels
from unfolded_vmbp.channels.files.file import FileChannels
from unfolded_vmbp.channels.models.aoa import FixedAngles, RandomAngles
from unfolded_vmbp.channels.models.drops import Drops
from unfolded_vmbp.channels.models.iid import IID
from unfolded_vmbp.channels.models.kronecker import Kronecker
from unfolded_vmbp.channels.models.mixed import Mixed
from unfolded_vmbp.channels.models.mixed_slots import MixedSlots
from unfolded_vmbp.channels.models.rayleigh import Rayleigh
from unfolded_vmbp.channels.models.rician import Rician
from unfolded_vmbp.channels.models.tr38901 import CDL, UMa, UMi
from unfolded_vmbp.constellations import Constellation, PerUser
from unfolded_vmbp.constellations.names import DEFAULT_ORDER
from unfolded_vmbp.constellations.psk import PSK

CHANNELS: dict[str, type[ChannelModel]] = {
    "rayleigh": Rayleigh,
    "iid": IID,
    "kronecker": Kronecker,
    "rician": Rician,
    "aoa_fixed": FixedAngles,
    "aoa_random": RandomAngles,
    "mixed": Mixed,
    "mixed_slots": MixedSlots,
    "uma": UMa,
    "umi": UMi,
    "cdl": CDL,
    "file": FileChannels,
    "array": ArrayChannels,
}
_TITLES = {
    "rayleigh": "Rayleigh",
    "iid": "i.i.d.",
    "kronecker": "Kronecker {correlation:g}",
    "rician": "Rician κ = {k_factor:g}",
    "aoa_fixed": "fixed AoA",
    "aoa_random": "random AoA",
    "mixed": "mixed channels",
    "mixed_slots": "mixed slots",
    "uma": "3GPP UMa",
    "umi": "3GPP UMi",
    "cdl": "3GPP CDL-{model}",
    "tdl": "3GPP TDL-{model}",
    "file": "file",
    "array": "given channels",
}
_RAYS = 8 * 24 * 20
"""Between two antennas, in the 3GPP drops that are made at once: drops × clusters × rays."""


@dataclass(frozen=True)
class Scenario:
    """A channel model and a constellation, with the plain ``description`` that files keep.

    A list of constellations has one for each user. On a channel that draws its sizes, it sets K.
    """

    channel: ChannelModel
    constellation: Constellation
    description: dict[str, Any]

    def __post_init__(self) -> None:
        sent, channel = constellations.constellation(self.constellation), self.channel
        object.__setattr__(self, "constellation", sent)
        users = len(sent.each) if isinstance(sent, PerUser) else None
        if users is not None:
            _require_users(channel, sent, users)
        if channel.mixed_sizes:
            object.__setattr__(self, "channel", channel.with_users(users))
        _require_room(self.channel)

    @property
    def largest_size(self) -> tuple[int, int]:
        """N and K, or the largest that the channel draws."""
        return self.channel.antennas, self.channel.fixed_users or self.channel.streams

    @property
    def order(self) -> int:
        """M."""
        return self.constellation.order

    def sending(self, constellation: Constellation) -> "Scenario":
        """The same channel with another constellation."""
        rest = {key: value for key, value in self.description.items() if key != "constellation"}
        return Scenario(self.channel, constellation, rest | _keys_of(constellation))

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Scenario":
        """From the keys ``channel``, ``antennas``, ``users``, ``order`` and ``constellation``."""
        options = dict(config["channel"])
        if options.get("kind") == "tdl":
            raise checks.InputError("channel=tdl is the channel of a slot, and needs link=pusch")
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
            if None not in sizes.values():  # some models make a matrix as they are built
                antennas, users = (checks.integer(key, size) for key, size in sizes.items())
                require_matrices(antennas, users)
        channel = model(**checks.arguments("channel", model, options))
        constellation = constellation_of(config)
        if not model.mixed_sizes:
            sizes = {"antennas": channel.antennas, "users": channel.users}
        keys = {key: value for key, value in config["channel"].items() if key != "values"}
        description = {**_keys_of(constellation), **sizes, "channel": keys}
        if isinstance(channel, ArrayChannels):
            # A file is known by its values, wherever it has moved to.
            description["file_fingerprint"] = channel.fingerprint
        return cls(channel, constellation, description)


def require_matrices(antennas: int, users: int, correlated: bool = False) -> None:
    """Refuse a channel matrix, or one of the antennas' correlation, beyond the ``limits``."""
    checks.at_most(f"antennas × users ({antennas} × {users})", antennas * users, limits.MATRIX)
    if correlated:
        checks.at_most(f"correlations between {antennas} antennas", antennas**2, limits.ARRAY)


def _require_room(channel: ChannelModel) -> None:
    require_matrices(channel.antennas, channel.streams)
    if isinstance(channel, Drops):
        matrix = channel.antennas * channel.users
        pool = max(channel.counts.values()) * channel.subcarriers * matrix
        keys = "channel.drops × channel.subcarriers × antennas × users"
        checks.at_most(f"numbers in a pool of drops ({keys})", pool, limits.ARRAY)
        if channel.uses_sionna:
            checks.at_most(f"rays ({_RAYS} × antennas × users)", _RAYS * matrix, limits.ARRAY)


def _require_users(channel: ChannelModel, sent: Constellation, users: int) -> None:
    stated = f"The constellation {sent.name} lists {users} user{'s' * (users > 1)}"
    if channel.mixed_sizes and users > channel.users:
        raise checks.InputError(f"{stated}, but this channel draws at most {channel.users}")
    if not channel.mixed_sizes and users != channel.streams:
        raise checks.InputError(
            f"{stated}, but users={channel.users}. Give one entry for each user, or set "
            f"users={users}"
        )


def listed(sent: Constellation) -> tuple[Constellation, ...]:
    """Each user's constellation, or the one that all share: what a mean over the users takes."""
    return sent.each if isinstance(sent, PerUser) else (sent,)


def constellation_of(description: Mapping[str, Any]) -> Constellation:
    """The constellation of a description or a config. The default ``order`` gives way to it."""
    order, described = description.get("order"), description.get("constellation")
    return constellations.chosen(None if order == DEFAULT_ORDER else order, described)


def _keys_of(constellation: Constellation) -> dict[str, Any]:
    """What a description keeps of a constellation. PSK is known by its order alone."""
    if isinstance(constellation, PSK):
        return {"order": constellation.order}
    return {"order": constellation.order, "constellation": constellation.description}


def identity(description: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a description that decide what is drawn, flattened."""
    channel = description["channel"]
    # The fingerprint stands for how a file is read, but not for the axes that split_axis counts.
    how_read = [
        "path",
        "variable",
        "imag_variable",
        "axes",
        "max_bytes",
        "dtype",
        "select",
        "cache",
    ]
    how_read += ["shape", "split_axis"] if channel.get("split_axis") is None else []
    flat = {f"channel.{key}": value for key, value in channel.items() if key not in how_read}
    constellation = constellation_of(description)
    sent = _keys_of(constellation)
    if any(each.name == "custom" for each in listed(constellation)):  # too long for a message
        digest = hashlib.sha256(repr(constellation.description).encode()).hexdigest()[:16]
        sent["constellation"] = f"{constellation.title} {digest}"
    keys = ("antennas", "users", "file_fingerprint")
    return sent | {key: description[key] for key in keys if key in description} | flat


def title(description: Mapping[str, Any]) -> str:
    """A short name for tables and plots.

    >>> title({"order": 8, "antennas": 64, "users": 16, "channel": {"kind": "rayleigh"}})
    '64×16 Rayleigh, 8-PSK'
    """
    channel = description["channel"]
    shown = channel | {"model": "+".join(map(str, checks.as_list(channel.get("model"))))}
    name = str(channel.get("path") or _TITLES[channel["kind"]].format_map(shown))
    name = name.replace("\\", "/").rsplit("/", 1)[-1]
    if "angles" in channel:
        name += " ({:g}° to {:g}°)".format(*checks.span("channel.angles", channel["angles"]))
    streams = description.get("streams", description["users"])
    size = f"{description['antennas']}×{streams} " if streams else ""
    return f"{size}{name}, {constellation_of(description).title}"
