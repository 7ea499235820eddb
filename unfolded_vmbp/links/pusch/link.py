"""The PUSCH link: a transport block for each user in every slot, for receivers and detectors."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from statistics import fmean
from typing import Any, Self

import numpy as np

from unfolded_vmbp import checks, storage
from unfolded_vmbp.channels.scenario import Scenario, constellation_of, listed, require_matrices
from unfolded_vmbp.channels.slots.base import SlotChannel
from unfolded_vmbp.channels.slots.kinds import slot_channel
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation, PerUser
from unfolded_vmbp.constellations.names import DEFAULT_ORDER
from unfolded_vmbp.links.base import Link, Point, Row
from unfolded_vmbp.links.batches import Batch
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.pusch import options
from unfolded_vmbp.links.pusch.allocation import Allocation
from unfolded_vmbp.links.pusch.slots import Slots, draw_slots
from unfolded_vmbp.links.pusch.transmitters import transmitters_of
from unfolded_vmbp.links.pusch.trial import Decoding, PuschTrial
from unfolded_vmbp.links.tally import Tally

_BATCH_ELEMENTS, _MOST_SLOTS = 2**21, 16
"""A batch has at most so many channel coefficients, unless one slot has more."""


@dataclass(frozen=True)
class PuschLink(Link):
    """Slots, whose data elements are the sweep's vectors.

    Attributes:
        data_elements: D. This and the rest are Sionna's, and are stored for reading without it.
        coded_bits: of the longest transport block.
        information: the information bits of all transport blocks of a slot.
        code_rate: the MCS table's.
        net_rate: that, less what Sionna's Eb/N0 counts for the pilots and the cyclic prefix.
        block_sizes, code_rates: each user's, where the modulations differ.
    """

    name, stored_as, decodes, uses_sionna = "pusch", "pusch", True, True
    unit, budget_key, sizing_keys = "slot", "max_slots", "pusch.prbs"
    entry_keys = options.KEYS
    allocation: Allocation
    decoding: Decoding
    data_elements: int
    coded_bits: int
    information: int
    code_rate: float
    net_rate: float
    block_sizes: tuple[int, ...] = ()
    code_rates: tuple[float, ...] = ()

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        for key, only in (("block_length", 1), ("csi_error_var", 0)):
            if checks.as_list(config[key]) != [only]:
                raise InputError(
                    f"link=pusch has no {key}: the channel varies over the slot, and is estimated "
                    f"from its pilots. Leave {key}={only}"
                )
        for key in config["code"]:
            checks.choice("code key of link=pusch", key, Decoding._fields[1:])
        decoding = Decoding(
            checks.integer("turbo_passes", config["turbo_passes"], minimum=0),
            *(checks.integer(f"code.{key}", config["code"][key]) for key in Decoding._fields[1:]),
        )
        allocation = Allocation.from_keys(config["pusch"], config["users"])
        senders = transmitters_of(allocation)
        elements = senders.grid.data_elements
        sizes = (
            elements * allocation.layers * senders.constellation.bits,
            sum(senders.block_sizes),
        )
        # Stored records are compared, so a rate must not depend on its last digits.
        rates = (round(senders.code_rate, 10), round(senders.net_rate, 10))
        link = cls(allocation, decoding, elements, *sizes, *rates)
        if not isinstance(senders.constellation, PerUser):
            return link
        each = tuple(round(rate, 10) for rate in senders.code_rates)
        return replace(link, block_sizes=tuple(senders.block_sizes), code_rates=each)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        own = storage.known_fields(record, cls.__dataclass_fields__)
        keys = storage.known_fields(own.pop("allocation"), Allocation.__dataclass_fields__)
        for some in (own, keys):
            some |= {key: tuple(value) for key, value in some.items() if isinstance(value, list)}
        decoding = Decoding(**storage.known_fields(own.pop("decoding"), Decoding._fields))
        return cls(Allocation(**keys), decoding, **own)

    @property
    def record(self) -> dict[str, Any]:
        used = {key: value for key, value in asdict(self).items() if value != ()}
        return used | {"decoding": self.decoding._asdict()}

    @property
    def identity(self) -> dict[str, Any]:
        code = self.decoding._asdict()
        passes = code.pop("turbo_passes")
        return {"pusch": asdict(self.allocation), "code": code, "turbo_passes": passes}

    @property
    def title(self) -> str:
        keys, passes = self.allocation, self.turbo_passes
        mcs = "/".join(map(str, dict.fromkeys(keys.mcs)))
        turbo = f", {passes} turbo pass{'es' * (passes > 1)}" * bool(passes)
        return f"PUSCH of {keys.prbs} PRB{'s' * (keys.prbs > 1)}, MCS {mcs}{turbo}"

    @property
    def rate(self) -> float:
        return self.net_rate

    @property
    def turbo_passes(self) -> int:
        return self.decoding.turbo_passes

    @classmethod
    def scenario(cls, config: Mapping[str, Any]) -> Scenario:
        keys = Allocation.from_keys(config["pusch"], config["users"])
        antennas = checks.integer("antennas", config["antennas"])
        require_matrices(antennas, keys.streams, correlated=True)
        channel = slot_channel(config["channel"], antennas, keys.users, keys.layers)
        sent = transmitters_of(keys).constellation
        each = sent.of_users(keys.streams)
        stated = config["constellation"] is not None or config["order"] != DEFAULT_ORDER
        if stated and listed(other := constellation_of(config)) not in (listed(sent), each):
            raise InputError(
                "On link=pusch the MCS sets the constellation, and "
                f"pusch.mcs={config['pusch']['mcs']} sends {sent.title}, not {other.title}. Leave "
                "constellation out"
            )
        sizes = {"antennas": channel.antennas, "users": keys.users, "streams": keys.streams}
        described = {key: value for key, value in config["channel"].items() if value is not None}
        return Scenario(channel, sent, sizes | {"channel": described}).sending(sent)

    def budget(self, config: Mapping[str, Any], name: str) -> int:
        """``max_slots`` or ``tune_slots``, unless the key in vectors is given."""
        if config[f"{name}_vectors"] is None:
            return checks.integer(f"{name}_slots", config[f"{name}_slots"]) * self.data_elements
        return -(-super().budget(config, name) // self.data_elements) * self.data_elements

    def admitted(self, entry: SweepEntry) -> SweepEntry:
        return replace(entry, options=options.settled(entry, self.allocation.dmrs_length))

    def tuning_choices(self, entry: SweepEntry) -> dict[str, Sequence[Any]]:
        demaps = not entry.built and "demapping" in entry.detector.arguments
        return options.tuning_choices(entry) | ({"demapping": ("app", "maxlog")} if demaps else {})

    def span(self, scenario: Scenario, block_length: int) -> int:
        return self.data_elements

    def matrices(self, scenario: Scenario, block_length: int) -> int:
        """One for each element, and as many more as the interferers' columns fill."""
        assert isinstance(scenario.channel, SlotChannel)
        streams = self.allocation.streams
        return self._elements * (streams + scenario.channel.interferers) // streams

    @property
    def _elements(self) -> int:
        """Of a slot with at least four PRBs: under that, a drop's rays take the most memory."""
        return self.allocation.symbols[1] * 12 * max(self.allocation.prbs, 4)

    def batches(self, scenario: Scenario, block_length: int, reuse: int) -> Iterator[Batch]:
        keys, elements = self.allocation, self.data_elements
        coefficients = scenario.channel.antennas * keys.streams * self._elements
        slots = min(_MOST_SLOTS, max(1, _BATCH_ELEMENTS // coefficients))
        return (Batch(start, slots, elements) for start in itertools.count(0, slots * elements))

    def draw(
        self,
        scenario: Scenario,
        rng: np.random.Generator,
        split: str,
        batch: Batch,
        block_length: int,
        imperfect: bool,
    ) -> Slots:
        assert isinstance(scenario.channel, SlotChannel)
        senders = transmitters_of(self.allocation)
        return draw_slots(scenario.channel, senders, rng, split, batch.blocks)

    def trial(self, draws: Slots, point: Point, scenario: Scenario, gmi: bool) -> PuschTrial:
        return PuschTrial(draws, point, self.decoding, gmi)

    def warm_up(self, draws: Slots, entry: SweepEntry, soft: bool) -> None:
        PuschTrial(draws, Point(0, 1, 0), self.decoding, False).first_pass(entry, slice(0, 1))

    def restricted(self, sent: PerUser, streams: Sequence[int]) -> Self:
        keys = self.allocation
        users = [stream // keys.layers for stream in streams[:: keys.layers]]
        return replace(
            self,
            allocation=replace(keys, mcs=tuple(keys.mcs[user] for user in users)),
            coded_bits=self.data_elements * keys.layers * sent.each[streams[0]].bits,
            information=sum(self.block_sizes[user] for user in users),
            code_rate=round(fmean(self.code_rates[user] for user in users), 10),
        )

    def information_bits(self, tally: Tally, sent: Constellation) -> int:
        return tally.vectors // self.data_elements * self.information

    def columns(self, tally: Tally, takes_prior: bool) -> Row:
        return super().columns(tally, takes_prior) | {
            "code_length": self.coded_bits,
            "code_rate": self.code_rate,
            "slots": tally.vectors // self.data_elements,
            "layers": self.allocation.layers,
            "prbs": self.allocation.prbs,
            "mcs": " ".join(map(str, self.allocation.mcs)),
        }
