"""The keys ``pusch.*``: what the users send, and where in the slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_vmbp import checks, extras
from unfolded_vmbp.checks import InputError

_PORTS_A_SYMBOL = {1: 4, 2: 6}
_CDM_GROUPS = {1: 2, 2: 3}
"""Both by the DMRS type."""


@dataclass(frozen=True)
class Allocation:
    """All users' PUSCH, with every default settled. ``configs/link/pusch.yaml`` explains the keys.

    Attributes:
        mcs: one for each user.
        dmrs_ports: one for each stream, a user's layers in a row.
    """

    layers: int
    prbs: int
    mcs: tuple[int, ...]
    mcs_table: int
    subcarrier_spacing: int
    mapping_type: str
    symbols: tuple[int, ...]
    dmrs_type: int
    dmrs_length: int
    dmrs_position: int
    dmrs_additional: int
    dmrs_cdm_groups: int
    dmrs_ports: tuple[int, ...]

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], users: int) -> "Allocation":
        """From the keys, which it checks. Sionna checks the rest when it builds the configs."""
        for key in keys:
            checks.choice("pusch key", key, cls.__dataclass_fields__)

        def whole(key: str, minimum: int = 1, default: int | None = None) -> int:
            value = default if keys[key] is None else keys[key]
            return checks.integer(f"pusch.{key}", value, minimum)

        def several(key: str) -> tuple[int, ...]:
            return tuple(checks.integer(f"pusch.{key}", x, 0) for x in checks.as_list(keys[key]))

        layers = _among("layers", whole("layers"), (1, 2, 4))
        users = checks.integer("users", users)
        streams = users * layers
        kind = _among("dmrs_type", whole("dmrs_type", default=1 + (streams > 8)), range(1, 3))
        length = whole("dmrs_length", default=1 + (streams > _PORTS_A_SYMBOL[kind]))
        groups = whole("dmrs_cdm_groups", default=_CDM_GROUPS[kind])
        length = _among("dmrs_length", length, range(1, 3))
        groups = _among("dmrs_cdm_groups", groups, range(1, _CDM_GROUPS[kind] + 1))
        mcs, symbols = several("mcs"), several("symbols")
        if len(mcs) not in (1, users):
            raise InputError(
                f"pusch.mcs must be one index, or one for each of the {users} users; got "
                f"{keys['mcs']!r}"
            )
        if len(symbols) != 2:
            raise InputError(f"pusch.symbols must be [first, count], got {keys['symbols']!r}")
        return cls(
            layers,
            _among("prbs", whole("prbs"), range(1, 276)),
            tuple(_among("mcs", index, range(29)) for index in mcs) * (users // len(mcs)),
            _among("mcs_table", whole("mcs_table"), range(1, 5)),
            _among("subcarrier_spacing", whole("subcarrier_spacing"), (15, 30, 60, 120)),
            checks.choice("pusch.mapping_type", keys["mapping_type"], "AB"),
            symbols,
            kind,
            length,
            _among("dmrs_position", whole("dmrs_position"), range(2, 4)),
            _among("dmrs_additional", whole("dmrs_additional", 0), range(4 // length)),
            groups,
            _ports(several("dmrs_ports"), streams, kind, length, groups),
        )

    @property
    def users(self) -> int:
        """Each sends one transport block a slot."""
        return len(self.mcs)

    @property
    def streams(self) -> int:
        """K."""
        return self.users * self.layers

    def sionna_config(self, user: int) -> Any:
        """A user's ``PUSCHConfig``. Each layer has an antenna of its own, without precoding."""
        extras.require_sionna("link=pusch")
        from sionna.phy.nr import PUSCHConfig

        config = PUSCHConfig(n_rnti=1 + user, num_antenna_ports=self.layers, num_layers=self.layers)
        config.carrier.subcarrier_spacing = self.subcarrier_spacing
        config.carrier.n_size_grid = self.prbs
        config.mapping_type, config.symbol_allocation = self.mapping_type, list(self.symbols)
        config.tb.mcs_table, config.tb.mcs_index = self.mcs_table, self.mcs[user]
        dmrs = config.dmrs
        dmrs.config_type, dmrs.length = self.dmrs_type, self.dmrs_length
        dmrs.type_a_position, dmrs.additional_position = self.dmrs_position, self.dmrs_additional
        dmrs.num_cdm_groups_without_data = self.dmrs_cdm_groups
        dmrs.dmrs_port_set = list(self.dmrs_ports[user * self.layers :][: self.layers])
        config.check_config()
        return config


def _among(key: str, value: int, allowed: Sequence[int]) -> int:
    if value not in allowed:
        valid = f"one of {list(allowed)}" if len(allowed) < 9 else f"at most {allowed[-1]}"
        raise InputError(f"pusch.{key} must be {valid}, got {value}")
    return value


def _ports(
    given: tuple[int, ...], streams: int, kind: int, length: int, groups: int
) -> tuple[int, ...]:
    """The first ``streams`` of the ports given, or of those that the DMRS has."""
    free = [i * _PORTS_A_SYMBOL[kind] + port for i in range(length) for port in range(2 * groups)]
    dmrs = f"pusch.dmrs_type={kind}, dmrs_length={length} and dmrs_cdm_groups={groups}"
    if len(free) < streams:
        raise InputError(
            f"users × pusch.layers is {streams} streams, but {dmrs} give {len(free)} DMRS ports. "
            "A slot has 12 at most, with type 2, length 2 and 3 groups"
        )
    if given and not (streams <= len(given) == len({*given}) and {*given} <= {*free}):
        raise InputError(
            f"pusch.dmrs_ports must name a different port for each of the {streams} streams, "
            f"among the {free} of {dmrs}; got {list(given)}. null takes the first ones"
        )
    return (given or tuple(free))[:streams]
