"""The Monte-Carlo loop: every detector on the same draws, each point until it has enough."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

import torch

from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.link import Draw, draw_blocks
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.base import evaluating
from unfolded_vmbp.evaluation.contenders import Contender
from unfolded_vmbp.evaluation.counting import Trial
from unfolded_vmbp.evaluation.frames import CodedTrial, Frames, draw_frames
from unfolded_vmbp.evaluation.plan import Batch, Plan, Point, batches
from unfolded_vmbp.evaluation.tally import Tally

_LONG, _MOST_AHEAD = 2**14, 16
"""Past this many vectors, a batch a thread is drawn at once, up to this many."""

Counts = dict[tuple[str, Point], tuple[Tally, ...]]
"""Tallies by detector label and point: one, or one for each iteration."""


@dataclass
class Sweep:
    """A sweep and its counts so far.

    Each detector and point reads the same stream of draws from its start and stops by itself. Its
    count of vectors is thus its place in the stream, and all that resuming needs.
    """

    scenario: Scenario
    contenders: Sequence[Contender]
    plan: Plan
    device: torch.device | str = "cpu"
    counts: Counts = field(default_factory=dict)

    def __post_init__(self) -> None:
        sent = self.scenario.constellation
        for contender in self.contenders:
            if (expected := contender.detector.sent_constellation) != sent:
                raise InputError(
                    f"{contender.label} detects {expected.title}, not the sweep's constellation "
                    f"({sent.title}). Set constellation= for the sweep, not for one detector"
                )
            contender.detector.to(self.device)

    def cells(self) -> list[tuple[Contender, Point]]:
        """Every pair of detector and point to simulate."""
        return [(contender, point) for point in self.plan.points for contender in self.contenders]

    def progress(self, contender: Contender, point: Point) -> float:
        """How far a cell is toward stopping, from 0 to 1."""
        tally, plan = self._tally(contender, point), self.plan
        errors = tally.codeword_errors if plan.coding else tally.symbol_errors
        channels = min(tally.units, tally.vectors // self._span(point.block_length))
        enough = min(errors / plan.min_errors, channels / plan.min_channels)
        return min(1.0, max(enough, tally.vectors / plan.budget(point)))

    def counted(self, contender: Contender, point: Point) -> int:
        """The vectors that a cell has seen."""
        return self._tally(contender, point).vectors

    def warm_up(self) -> None:
        """Detect one vector with each detector, so that refusals and compiling come first."""
        drawn = self._draw(Batch(0, 1, 1), (1, 0), imperfect=False)
        draw = drawn.draw if isinstance(drawn, Frames) else drawn
        given = (draw.received(1.0)[:1], draw.h[:1], 1.0)
        with torch.no_grad(), evaluating(contender.detector for contender in self.contenders):
            for contender in self.contenders:
                result = contender.detector(*given)
                if self.plan.soft:
                    _ = result.llr

    def steps(self) -> Iterator[tuple[Contender, Point]]:
        """Simulate what is missing, and yield each cell when it has advanced by a batch."""
        for length, reuse in dict.fromkeys(map(self.plan.stream_of, self.plan.points)):
            cells = [c for c in self.cells() if self.plan.stream_of(c[1]) == (length, reuse)]
            cut = enumerate(batches(self.scenario.channel, self._span(length), reuse))
            ahead = 1
            while cells := [cell for cell in cells if self.progress(*cell) < 1]:
                reached = min(self.counted(*cell) for cell in cells)
                needed = (item for item in cut if item[1].stop > reached)
                group = list(islice(needed, ahead))
                imperfect = any(point.csi_error_var for _, point in cells)
                draws = self._draw_all(group, length, imperfect)
                for (_, batch), draw in zip(group, draws, strict=True):
                    due = [
                        cell
                        for cell in cells
                        if self.progress(*cell) < 1 and self.counted(*cell) < batch.stop
                    ]
                    yield from self._advance(due, draw, batch.start, batch.stop)
                ahead = min(torch.get_num_threads(), _MOST_AHEAD) if reached > _LONG else 1

    def run(self) -> Counts:
        """Simulate to the end."""
        for _ in self.steps():
            pass
        return self.counts

    def _advance(
        self, due: list[tuple[Contender, Point]], draw: Draw | Frames, start: int, stop: int
    ) -> Iterator[tuple[Contender, Point]]:
        trials: dict[Point, Trial | CodedTrial] = {}
        for contender, point in due:
            if point not in trials:
                trials = {point: self._trial(draw, point)}
            done, end = self.counted(contender, point), min(stop, self.plan.budget(point))
            with torch.no_grad(), evaluating([contender.detector]):
                new = trials[point].run(contender, range(done - start, end - start))
            old = self.counts.get((contender.label, point), [Tally()] * len(new))
            # One assignment, so that an interrupt finds the batch either counted or not.
            self.counts[contender.label, point] = tuple(
                a + b for a, b in zip(old, new, strict=True)
            )
            yield contender, point

    def _trial(self, drawn: Draw | Frames, point: Point) -> Trial | CodedTrial:
        draw = drawn.draw if isinstance(drawn, Frames) else drawn
        trial = Trial(draw, point, self.scenario.channel.fixed, self.plan.gmi, continues=True)
        return CodedTrial(drawn, trial) if isinstance(drawn, Frames) else trial

    def _span(self, block_length: int) -> int:
        """The vectors of one transmission: a block, or in a coded link a frame."""
        if self.plan.coding is None:
            return block_length
        return math.prod(self.plan.coding.frame(block_length, self.scenario.constellation.bits))

    def _tally(self, contender: Contender, point: Point) -> Tally:
        return self.counts.get((contender.label, point), (Tally(),))[-1]

    def _draw_all(
        self, group: list[tuple[int, Batch]], length: int, imperfect: bool
    ) -> list[Draw | Frames]:
        """Draw numbered batches side by side: drawing is most of a fast sweep, and is serial."""

        def draw(item: tuple[int, Batch]) -> Draw | Frames:
            return self._draw(item[1], (length, item[0]), imperfect)

        if len(group) > 1:
            # A pool takes no work once the main thread has ended.
            with suppress(RuntimeError), ThreadPoolExecutor(len(group)) as pool:
                return list(pool.map(draw, group))
        return list(map(draw, group))

    def _draw(self, batch: Batch, position: tuple[int, int], imperfect: bool) -> Draw | Frames:
        channel, sent, plan = self.scenario.channel, self.scenario.constellation, self.plan
        rng = stream(plan.seed, plan.split, plan.shard, *position)
        if plan.coding:
            count, length = batch.blocks, position[0]
            frames = draw_frames(
                channel, sent, plan.coding, rng, plan.split, count, length, imperfect
            )
            return frames.to(self.device)
        draw = draw_blocks(channel, sent, rng, plan.split, batch.blocks, batch.length, imperfect)
        return draw.to(self.device)
