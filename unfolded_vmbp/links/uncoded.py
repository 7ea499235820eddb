"""The uncoded link: uniform symbols through y = Hx + w, and a count of the wrong decisions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors.core.base import IterativeDetector
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.kernels.runtime import clock
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.links.base import Link, Point
from unfolded_vmbp.links.batches import Batch
from unfolded_vmbp.links.draws import Draw, draw_blocks
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.scores import tallied, vector_scores
from unfolded_vmbp.links.tally import Scores, Tally


@dataclass(frozen=True)
class UncodedLink(Link):
    """Blocks of vectors that share a channel, for detectors."""

    name = "uncoded"

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        passes = checks.integer("turbo_passes", config.get("turbo_passes", 0), minimum=0)
        if passes or config.get("code"):
            raise checks.InputError(
                "turbo_passes and code.* belong to a coded link: add link=coded"
            )
        return cls()

    def reuses_channels(self, point: Point) -> bool:
        return point.block_length == 1 and not point.csi_error_var

    def draw(
        self,
        scenario: Scenario,
        rng: np.random.Generator,
        split: str,
        batch: Batch,
        block_length: int,
        imperfect: bool,
    ) -> Draw:
        channel, sent = scenario.channel, scenario.constellation
        return draw_blocks(channel, sent, rng, split, batch.blocks, batch.length, imperfect)

    def trial(self, draws: Draw, point: Point, scenario: Scenario, gmi: bool) -> "UncodedTrial":
        return UncodedTrial(draws, point, scenario.channel.fixed, gmi, continues=True)

    def warm_up(self, draws: Draw, entry: SweepEntry, soft: bool) -> None:
        result = entry.detector(draws.received(1.0)[:1], draws.h[:1], 1.0)
        _ = result.llr if soft else result.symbols


@dataclass(frozen=True)
class UncodedTrial:
    """A draw at one operating point.

    Attributes:
        fixed_channel: whether all its blocks share one matrix.
        gmi: whether to read and score the LLRs. Reading them counts toward the detector's time.
        continues: whether the draw's earlier vectors have already been counted. The tally is then
            an increment to theirs, so that a block counted in two parts stays one unit.
    """

    draw: Draw
    point: Point
    fixed_channel: bool
    gmi: bool = False
    continues: bool = False

    @cached_property
    def _received(self) -> Tensor:
        return self.draw.received(self.point.noise_var, self.point.distortion_var)

    @cached_property
    def _estimate(self) -> Tensor:
        error_var = self.point.csi_error_var
        return self.draw.estimate(error_var) if error_var else self.draw.h

    def given(self, entry: SweepEntry, blocks: slice) -> tuple[Tensor, Tensor, float, float]:
        """The arguments of the entry's call on ``blocks``."""
        h = (self.draw.h if entry.perfect_csi else self._estimate)[blocks]
        error_var = 0.0 if entry.perfect_csi else self.point.csi_error_var
        return self._received[blocks], h, self.point.noise_var, error_var

    def run(self, entry: SweepEntry, vectors: range) -> tuple[Tally, ...]:
        """Count over ``vectors`` of the draw: one tally, or one an iteration if the point asks."""
        length, detector = self.draw.symbols.shape[1], entry.detector
        # Whole blocks are detected, because a joint detector needs them, and then counted in part.
        blocks = slice(vectors.start // length, -(-vectors.stop // length))
        given, keywords = self.given(entry, blocks), entry.keywords(self.point.distortion_var)
        began = clock.now()
        if self.point.by_iteration and isinstance(detector, IterativeDetector):
            results = detector.trace(*given, **keywords)
        else:
            results = [detector(*given, **keywords)]
        # The LLRs come first: a search that has given them has its decisions too.
        soft = [entry.llr_scaling.applied(r.llr.cpu()) if self.gmi else None for r in results]
        results[-1].symbols.cpu()  # waits for an accelerator, or for a search
        seconds = clock.now() - began
        fresh = int(self.continues and vectors.start % length > 0)
        count = partial(self._tally, blocks=blocks, vectors=vectors)
        return tuple(
            replace(tallied(self.scores(result, llr, blocks), count), seconds=seconds)
            + self.channel_tally(entry, result, blocks, fresh)
            for result, llr in zip(results, soft, strict=True)
        )

    def scores(self, result: Detection, llr: Tensor | None, blocks: slice) -> list[Scores]:
        """What each vector adds to the tally of each constellation's users, ``[B, L]``."""
        return vector_scores(self.draw.constellation, self.draw.symbols[blocks], result, llr)

    def channel_tally(
        self, entry: SweepEntry, result: Detection, blocks: slice, first: int = 0
    ) -> Tally:
        """The error of the channel that the detector used, from its block ``first`` on."""
        if not self.point.csi_error_var:
            return Tally()
        used = self.given(entry, blocks)[1] if result.channel is None else result.channel
        true = self.draw.h[blocks][first:].cpu().to(torch.complex128)
        return Tally(
            channel_error=float(abs2(used[first:].cpu() - true).sum()),
            channel_energy=float(abs2(true).sum()),
        )

    def _tally(self, scores: Scores, blocks: slice, vectors: range) -> Tally:
        length = self.draw.symbols.shape[1]
        start, stop = (end - blocks.start * length for end in (vectors.start, vectors.stop))
        if self.fixed_channel and not self.point.csi_error_var:  # every vector is a unit
            return Tally.of({name: x.ravel()[start:stop] for name, x in scores.items()})
        drops = None if self.draw.drops is None else self.draw.drops[blocks]

        def between(start: int, stop: int) -> Tally:
            count = -(-stop // length)
            numbers = np.arange(count * length).reshape(count, length)
            counted = (numbers >= start) & (numbers < stop)
            units = {name: x[:count].sum(axis=1, where=counted) for name, x in scores.items()}
            return Tally.of(units, None if drops is None else drops[:count])

        if self.continues and start and drops is None:
            return between(0, stop) - between(0, start)
        return between(start, stop)
