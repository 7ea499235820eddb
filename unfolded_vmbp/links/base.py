"""The interface between a sweep and a link."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import torch

from unfolded_vmbp import checks
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.constellations import Constellation, PerUser
from unfolded_vmbp.links.batches import Batch, batches
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.receivers.base import Receiver

Row = dict[str, Any]


class Point(NamedTuple):
    """One operating point. ``by_iteration`` asks for a count after every iteration."""

    snr_db: float
    block_length: int
    csi_error_var: float
    by_iteration: bool = False
    distortion_var: float = 0.0

    @property
    def noise_var(self) -> float:
        """σ² = 1/SNR."""
        return float(10 ** (-self.snr_db / 10))


class Draws(Protocol):
    """The random part of a batch, to which any point can be applied. Only its link looks inside."""

    def to(self, device: torch.device | str) -> Self:
        """The same draws, with what a model is given on another device."""


class Trial(Protocol):
    """A batch's draws at one point."""

    def run(self, entry: SweepEntry, vectors: range) -> tuple[Tally, ...]:
        """What ``vectors`` of the batch add to the counts: one tally, or one an iteration."""


class Link(ABC):
    """A simulated link: what is sent, what the model is given, and what counts as an error.

    A subclass is a frozen dataclass of its settings, with a line in ``kinds.py`` and a config in
    ``configs/link``.
    """

    name: ClassVar[str]
    stored_as: ClassVar[str | None] = None
    """The field of ``results.json`` that holds its ``record``."""
    decodes: ClassVar[bool] = False
    """Whether a decoder reads the LLRs. Errors are then wrong codewords, and not wrong symbols."""
    uses_sionna: ClassVar[bool] = False
    """Whether its draws depend on Sionna's version."""
    unit: ClassVar[str] = "channel"
    """What its intervals take for independent, on a channel without drops."""
    budget_key: ClassVar[str] = "max_vectors"
    """The key with which a user gives a point more of them."""
    sizing_keys: ClassVar[str] = "block_length"
    """The keys that set the length of a transmission."""
    entry_keys: ClassVar[tuple[str, ...]] = ()
    """Keys of an entry of ``detectors`` that the link reads. They become its ``options``."""

    @classmethod
    @abstractmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """From a sweep's keys, which it checks."""

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """From its ``record``. This needs no optional dependency."""
        return cls()

    def completed(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """A config of its kind, with its own choices where that leaves one open."""
        return dict(config)

    @property
    def record(self) -> dict[str, Any]:
        """Its settings in plain types."""
        return {}

    @property
    def identity(self) -> dict[str, Any]:
        """The settings that must agree for counts to be added, under the config's keys."""
        return {self.name: self.record}

    @property
    def title(self) -> str:
        """What it adds to the scenario's name in tables and plots."""
        return ""

    @property
    def rate(self) -> float:
        """The information bits for each bit sent, for Eb/N0."""
        return 1

    @property
    def turbo_passes(self) -> int:
        """How often a decoder's output goes back to the model."""
        return 0

    @classmethod
    def scenario(cls, config: Mapping[str, Any]) -> Scenario | None:
        """The scenario, if the link's own keys decide it. None leaves it to the usual keys."""
        return None

    def budget(self, config: Mapping[str, Any], name: str) -> int:
        """The most vectors of a point in the sweep (``name="max"``), or in tuning ("tune")."""
        return checks.integer(f"{name}_vectors", config[f"{name}_vectors"])

    def admitted(self, entry: SweepEntry) -> SweepEntry:
        """The entry with its ``options`` checked and complete. One that cannot run is refused."""
        if isinstance(entry.detector, Receiver):
            raise checks.InputError(
                f"{entry.label} is a receiver, and needs pilots, which link={self.name} "
                "does not send. Use link=pusch, or an experiment such as pusch_uma"
            )
        return entry

    def tuning_choices(self, entry: SweepEntry) -> dict[str, Sequence[Any]]:
        """Further settings that ``tune=true`` chooses on this link, with the values to try."""
        return {}

    def span(self, scenario: Scenario, block_length: int) -> int:
        """The vectors of one transmission, which are drawn and counted together."""
        return block_length

    def matrices(self, scenario: Scenario, block_length: int) -> int:
        """The channel matrices that are held for one transmission."""
        return 1

    def reuses_channels(self, point: Point) -> bool:
        """Whether a long stream may send more vectors over a channel than the point asks for."""
        return False

    def batches(self, scenario: Scenario, block_length: int, reuse: int) -> Iterator[Batch]:
        """Split a stream into batches of transmissions. Stored sweeps depend on this split."""
        return batches(scenario.channel, self.span(scenario, block_length), reuse)

    @abstractmethod
    def draw(
        self,
        scenario: Scenario,
        rng: np.random.Generator,
        split: str,
        batch: Batch,
        block_length: int,
        imperfect: bool,
    ) -> Draws:
        """Draw a batch. With ``imperfect``, also the errors of the channel estimates."""

    @abstractmethod
    def trial(self, draws: Any, point: Point, scenario: Scenario, gmi: bool) -> Trial:
        """What ``draw`` returned, at ``point``. With ``gmi``, the LLRs are scored too."""

    @abstractmethod
    def warm_up(self, draws: Any, entry: SweepEntry, soft: bool) -> None:
        """Call the entry on a few vectors, to raise its errors and compile its kernels early."""

    def errors(self, tally: Tally) -> int:
        """The errors on which a point stops."""
        return tally.codeword_errors if self.decodes else tally.symbol_errors

    def restricted(self, sent: PerUser, streams: Sequence[int]) -> Self:
        """The link as the ``streams`` of one constellation have it, for their own rows."""
        return self

    def information_bits(self, tally: Tally, sent: Constellation) -> int:
        """The bits among which the bit errors of one constellation's users were counted."""
        return tally.symbols * sent.bits

    def columns(self, tally: Tally, takes_prior: bool) -> Row:
        """Its own cells of a row of ``results.csv``, for a model that takes priors or does not."""
        if not self.decodes:
            return {}
        low, high = tally.codeword_interval()
        return {
            "codewords": tally.codewords,
            "codeword_errors": tally.codeword_errors,
            "bler": tally.codeword_errors / tally.codewords,
            "bler_low": low,
            "bler_high": high,
            "turbo_passes": self.turbo_passes if takes_prior else 0,
        }
