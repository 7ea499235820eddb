"""What a sweep simulates, and when it stops."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from unfolded_vmbp import checks, limits
from unfolded_vmbp.channels import snr
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.links.base import Link, Point
from unfolded_vmbp.links.kinds import link_of
from unfolded_vmbp.links.uncoded import UncodedLink

LISTS = ("snr_db", "ebno_db", "iteration_snr_db", "block_length", "csi_error_var", "distortion_var")
"""The keys that take a list of values to sweep."""


@dataclass(frozen=True)
class Plan:
    """The points of a sweep, and when each one stops.

    Attributes:
        gmi: whether the detectors' LLRs are read and scored.
        axis: "snr_db" or "ebno_db", in which the points are shown.
        link: what is sent, and what counts as an error.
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
    link: Link = field(default_factory=UncodedLink)

    @classmethod
    def from_config(cls, config: Mapping[str, Any], scenario: Scenario | None = None) -> "Plan":
        """From the evaluation's config keys: every SNR with every block length, σ_e² and D."""
        link = link_of(config)
        snrs = snr.snrs_of(config, scenario or link.scenario(config), link.rate)
        values = {"snr_db": snrs} | {key: checks.as_list(config[key]) for key in Point._fields[1:3]}
        values["distortion_var"] = checks.as_list(config.get("distortion_var", 0))
        levels = {"snr_db": snrs, "iteration_snr_db": checks.as_list(config["iteration_snr_db"])}
        if link.decodes and levels["iteration_snr_db"]:
            raise checks.InputError(
                f"link={link.name} has no counts by iteration: iteration_snr_db=null"
            )
        counts = [sum(map(len, levels.values())), *map(len, list(values.values())[1:])]
        checks.at_most(f"points ({' × '.join(values)})", math.prod(counts), limits.POINTS)
        ends = (snr.LOWEST_DB, snr.HIGHEST_DB)
        lengths = [checks.integer("block_length", value) for value in values["block_length"]]
        errors, distortions = (
            [checks.number(key, value, low=0) for value in values[key]]
            for key in ("csi_error_var", "distortion_var")
        )
        cases = list(itertools.product(lengths, errors, distortions))
        points = [
            Point(checks.number(key, level, *ends), length, error, key != "snr_db", distortion)
            for key in levels
            for (length, error, distortion), level in itertools.product(cases, levels[key])
        ]
        if not all(values.values()):
            raise checks.InputError(f"Each of these needs at least one value, got {values}")
        return cls(
            tuple(dict.fromkeys(points)),
            checks.integer("min_errors", config["min_errors"]),
            checks.integer("min_channels", config["min_channels"]),
            link.budget(config, "max"),
            checks.integer("iteration_max_vectors", config["iteration_max_vectors"]),
            checks.integer("seed", config["seed"], minimum=0),
            checks.integer("shard", 0 if config["shard"] is None else config["shard"], minimum=0),
            checks.integer("max_reuse", config["max_reuse"]),
            gmi=checks.flag("gmi", config.get("gmi", False)),
            axis=snr.axis_of(config),
            link=link,
        )

    @property
    def soft(self) -> bool:
        """Whether LLRs are read."""
        return self.gmi or self.link.decodes

    def stream_of(self, point: Point) -> tuple[int, int]:
        """The block length and the reuse of a point's draws. Points that agree share them."""
        return point.block_length, self.max_reuse if self.link.reuses_channels(point) else 1

    def budget(self, point: Point) -> int:
        """The most vectors that ``point`` may take."""
        return (
            min(self.max_vectors, self.iteration_max_vectors)
            if point.by_iteration
            else self.max_vectors
        )
