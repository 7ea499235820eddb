"""What a sweep simulates, and how its random stream is cut into batches."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from unfolded_vmbp import checks
from unfolded_vmbp.channels import snr
from unfolded_vmbp.channels.base import ChannelModel
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.evaluation.coding import Coding

_FIRST_VECTORS, _FIRST_BLOCKS, _BATCH_ELEMENTS = 512, 16, 2**20
_FRESH_CHANNELS = 2**14
"""A channel serves one more vector for each time that a stream has passed this many vectors."""


class Point(NamedTuple):
    """One operating point. ``by_iteration`` asks for a count after every iteration."""

    snr_db: float
    block_length: int
    csi_error_var: float
    by_iteration: bool = False

    @property
    def noise_var(self) -> float:
        """σ² = 1/SNR."""
        return float(10 ** (-self.snr_db / 10))


@dataclass(frozen=True)
class Plan:
    """The points of a sweep, and when each one stops.

    Attributes:
        gmi: whether the detectors' LLRs are read and scored.
        axis: "snr_db" or "ebno_db", in which the points are shown.
        coding: the code of a coded link, whose errors are wrong codewords.
    """

    points: tuple[Point, ...]
    min_errors: int
    min_channels: int
    max_vectors: int
    iteration_max_vectors: int
    seed: int = 0
    shard: int = 0
    max_reuse: int = 1
    split: str = "evaluation"
    gmi: bool = False
    axis: str = "snr_db"
    coding: Coding | None = None

    @classmethod
    def from_config(cls, config: Mapping[str, Any], scenario: Scenario | None = None) -> "Plan":
        """From the evaluation's config keys: every SNR with every block length and σ_e²."""
        coding = Coding.from_config(config)
        snrs = snr.snrs_of(config, scenario, coding.rate if coding else 1)
        values = {"snr_db": snrs} | {key: checks.as_list(config[key]) for key in Point._fields[1:3]}
        levels = {"snr_db": snrs, "iteration_snr_db": checks.as_list(config["iteration_snr_db"])}
        if coding and levels["iteration_snr_db"]:
            raise checks.InputError("link=coded has no counts by iteration: iteration_snr_db=null")
        limits = (snr.LOWEST_DB, snr.HIGHEST_DB)
        lengths = [checks.integer("block_length", value) for value in values["block_length"]]
        errors = [checks.number("csi_error_var", value, low=0) for value in values["csi_error_var"]]
        points = [
            Point(checks.number(key, level, *limits), length, error, key != "snr_db")
            for key in levels
            for length, error, level in itertools.product(lengths, errors, levels[key])
        ]
        if not all(values.values()):
            raise checks.InputError(f"Each of these needs at least one value, got {values}")
        return cls(
            tuple(dict.fromkeys(points)),
            checks.integer("min_errors", config["min_errors"]),
            checks.integer("min_channels", config["min_channels"]),
            checks.integer("max_vectors", config["max_vectors"]),
            checks.integer("iteration_max_vectors", config["iteration_max_vectors"]),
            checks.integer("seed", config["seed"], minimum=0),
            checks.integer("shard", 0 if config["shard"] is None else config["shard"], minimum=0),
            checks.integer("max_reuse", config["max_reuse"]),
            gmi=checks.flag("gmi", config.get("gmi", False)),
            axis=snr.axis_of(config),
            coding=coding,
        )

    @property
    def soft(self) -> bool:
        """Whether LLRs are read."""
        return self.gmi or self.coding is not None

    def stream_of(self, point: Point) -> tuple[int, int]:
        """The block length and the reuse of a point's draws. Points that agree share them."""
        free = point.block_length == 1 and not point.csi_error_var and not self.coding
        return point.block_length, self.max_reuse if free else 1

    def budget(self, point: Point) -> int:
        """The most vectors that ``point`` may take."""
        return (
            min(self.max_vectors, self.iteration_max_vectors)
            if point.by_iteration
            else self.max_vectors
        )


class Batch(NamedTuple):
    """``blocks`` channels with ``length`` vectors each, from vector ``start`` of a stream on."""

    start: int
    blocks: int
    length: int

    @property
    def stop(self) -> int:
        """The first vector of the next batch."""
        return self.start + self.blocks * self.length


def batches(channel: ChannelModel, block_length: int, reuse: int) -> Iterator[Batch]:
    """Cut a stream into batches: small at first, so that slow detectors stop early.

    Drawing a channel costs more than detecting a vector, but vectors of one channel tell less than
    independent ones. So a stream starts with a channel a vector, and only a long one works up to
    ``reuse`` vectors a channel.

    This cut decides what is drawn. It depends on the scenario alone, so no row of a sweep depends
    on the others, and a stored sweep can only be resumed as long as it stays the same.
    """
    antennas, users, start = channel.antennas, channel.users, 0
    while True:
        length = block_length * (
            reuse if channel.fixed else min(reuse, max(1, start // _FRESH_CHANNELS))
        )
        most = max(1, _BATCH_ELEMENTS // (length * (antennas + users) + antennas * users))
        wanted = max(_FIRST_BLOCKS, max(start, _FIRST_VECTORS) // length)
        # Channels of one mixed draw share their size, and would not be independent units.
        batch = Batch(start, 1 if channel.mixed_sizes else min(most, wanted), length)
        yield batch
        start = batch.stop
