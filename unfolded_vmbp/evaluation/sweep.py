"""The Monte-Carlo loop: every detector on the same draws, each point until it has enough."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

import torch

from unfolded_vmbp import global_state
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.sizes import require_room
from unfolded_vmbp.links.base import Draws, Point, Trial
from unfolded_vmbp.links.batches import Batch
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.models.base import evaluating

_LONG, _MOST_AHEAD = 2**14, 16
"""After ``_LONG`` vectors, batches are drawn in parallel: one per thread, up to ``_MOST_AHEAD``."""

Counts = dict[tuple[str, Point], tuple[Tally, ...]]
"""Tallies by detector label and point: one, or one for each iteration."""


@dataclass
class Sweep:
    """A sweep and its counts so far.

    Each detector and point reads the same stream of draws from its start and stops by itself. Its
    count of vectors is thus its place in the stream, and all that resuming needs.
    """

    scenario: Scenario
    entries: Sequence[SweepEntry]
    plan: Plan
    device: torch.device | str = "cpu"
    counts: Counts = field(default_factory=dict)

    def __post_init__(self) -> None:
        sent = self.scenario.constellation
        for entry in self.entries:
            if (expected := entry.detector.sent_constellation) != sent:
                names = (expected.title, sent.title)
                own, swept = (expected.name, sent.name) if names[0] == names[1] else names
                raise InputError(
                    f"{entry.label} detects {own}, not the sweep's constellation "
                    f"({swept}). Set constellation= for the sweep, not for one detector"
                )
            entry.detector.to(self.device)
        require_room(self.scenario, self.plan, self.entries)

    def cells(self) -> list[tuple[SweepEntry, Point]]:
        """Every pair of detector and point to simulate."""
        return [(entry, point) for point in self.plan.points for entry in self.entries]

    def progress(self, entry: SweepEntry, point: Point) -> float:
        """How far a cell is toward stopping, from 0 to 1."""
        tally, plan = self._tally(entry, point), self.plan
        span = plan.link.span(self.scenario, point.block_length)
        channels = min(tally.units, tally.vectors // span)
        enough = min(plan.link.errors(tally) / plan.min_errors, channels / plan.min_channels)
        return min(1.0, max(enough, tally.vectors / plan.budget(point)))

    def counted(self, entry: SweepEntry, point: Point) -> int:
        """The vectors that a cell has seen."""
        return self._tally(entry, point).vectors

    def warm_up(self) -> None:
        """Call each entry on a small input, to raise its errors and compile its kernels early."""
        draws = self._draw(Batch(0, 1, 1), (1, 0), imperfect=False)
        with torch.no_grad(), evaluating(entry.detector for entry in self.entries):
            for entry in self.entries:
                self.plan.link.warm_up(draws, entry, self.plan.soft)

    def steps(self) -> Iterator[tuple[SweepEntry, Point]]:
        """Simulate what is missing, and yield each cell when it has advanced by a batch."""
        for length, reuse in dict.fromkeys(map(self.plan.stream_of, self.plan.points)):
            cells = [c for c in self.cells() if self.plan.stream_of(c[1]) == (length, reuse)]
            cut = enumerate(self.plan.link.batches(self.scenario, length, reuse))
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
        self, due: list[tuple[SweepEntry, Point]], draw: Draws, start: int, stop: int
    ) -> Iterator[tuple[SweepEntry, Point]]:
        trials: dict[Point, Trial] = {}
        for entry, point in due:
            if point not in trials:
                trials = {point: self.plan.link.trial(draw, point, self.scenario, self.plan.gmi)}
            done, end = self.counted(entry, point), min(stop, self.plan.budget(point))
            with torch.no_grad(), evaluating([entry.detector]):
                new = trials[point].run(entry, range(done - start, end - start))
            old = self.counts.get((entry.label, point), [Tally()] * len(new))
            # One assignment, so that an interrupt finds the batch either counted or not.
            self.counts[entry.label, point] = tuple(a + b for a, b in zip(old, new, strict=True))
            yield entry, point

    def _tally(self, entry: SweepEntry, point: Point) -> Tally:
        return self.counts.get((entry.label, point), (Tally(),))[-1]

    def _draw_all(
        self, group: list[tuple[int, Batch]], length: int, imperfect: bool
    ) -> list[Draws]:
        """Draw the numbered batches in parallel, since drawing takes most of a fast sweep."""

        def draw(item: tuple[int, Batch]) -> Draws:
            return self._draw(item[1], (length, item[0]), imperfect)

        if len(group) > 1:
            # A pool takes no work once the main thread has ended.
            with (
                global_state.paused(),
                suppress(RuntimeError),
                ThreadPoolExecutor(len(group)) as pool,
            ):
                return list(pool.map(draw, group))
        return list(map(draw, group))

    def _draw(self, batch: Batch, position: tuple[int, int], imperfect: bool) -> Draws:
        """``position`` is the block length, and the batch's number in the stream of that length."""
        plan, length = self.plan, position[0]
        rng = stream(plan.seed, plan.split, plan.shard, *position)
        draws = plan.link.draw(self.scenario, rng, plan.split, batch, length, imperfect)
        return draws.to(self.device)
