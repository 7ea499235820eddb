"""What a sweep simulates, and how its random stream is cut into batches."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import ChannelModel

_FIRST_VECTORS, _FIRST_BLOCKS, _BATCH_ELEMENTS = 512, 16, 2**20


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
    """The points of a sweep, and when each one stops."""

    points: tuple[Point, ...]
    min_errors: int
    min_channels: int
    max_vectors: int
    iteration_max_vectors: int
    seed: int = 0
    shard: int = 0
    split: str = "evaluation"

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Plan":
        """From the evaluation's config keys: every SNR with every block length and σ_e²."""
        values = {key: checks.as_list(config[key]) for key in Point._fields[:3]}
        lengths = [checks.integer("block_length", value) for value in values["block_length"]]
        errors = [checks.number("csi_error_var", value, low=0) for value in values["csi_error_var"]]
        points = [
            Point(checks.number(key, snr, -120, 200), length, error, key != "snr_db")
            for key in ("snr_db", "iteration_snr_db")
            for length, error, snr in itertools.product(
                lengths, errors, checks.as_list(config[key])
            )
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
        )

    def budget(self, point: Point) -> int:
        """The most vectors that ``point`` may take."""
        return (
            min(self.max_vectors, self.iteration_max_vectors)
            if point.by_iteration
            else self.max_vectors
        )


def batches(channel: ChannelModel, length: int) -> Iterator[range]:
    """The block numbers of each batch: small at first, so that slow detectors stop early.

    This cut decides what is drawn. It depends on the scenario alone, so no row of a sweep depends
    on the others, and a stored sweep can only be resumed as long as it stays the same.
    """
    most = max(
        1,
        _BATCH_ELEMENTS
        // (length * (channel.antennas + channel.users) + channel.antennas * channel.users),
    )
    if channel.mixed_sizes:
        most = 1  # channels of one draw share their size, and would not be independent units
    start, size = 0, min(most, max(_FIRST_BLOCKS, _FIRST_VECTORS // length))
    while True:
        yield range(start, start + size)
        start += size
        size = min(most, start)
