"""How far a sweep is, as a share of the time that it will take."""

from collections import defaultdict

from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.entry import SweepEntry


class Forecast:
    """Estimates the share of a sweep's time that has passed.

    The share of finished points would mislead, since points with many errors end at once.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.share = sweep, 0.0
        self._vectors = {(e.label, point): sweep.counted(e, point) for e, point in sweep.cells()}
        self._seconds: dict[tuple[str, bool], float] = defaultdict(float)
        self._timed: dict[tuple[str, bool], int] = defaultdict(int)
        self._left = {(e.label, point): self._vectors_left(e, point) for e, point in sweep.cells()}

    def advance(self, entry: SweepEntry, point: Point, seconds: float) -> float:
        """Take note of a batch that took ``seconds``, and return the share, which never falls."""
        cell, kind = (entry.label, point), (entry.label, point.by_iteration)
        counted = self.sweep.counted(entry, point)
        self._seconds[kind] += seconds
        self._timed[kind] += counted - self._vectors[cell]
        self._vectors[cell], self._left[cell] = counted, self._vectors_left(entry, point)
        costs = {kind: self._seconds[kind] / count for kind, count in self._timed.items()}
        slowest, spent = max(costs.values()), sum(self._seconds.values())
        left = sum(
            vectors * costs.get((label, point.by_iteration), slowest)
            for (label, point), vectors in self._left.items()
        )
        self.share = max(self.share, spent / (spent + left) if left else 1.0)
        return self.share

    def _vectors_left(self, entry: SweepEntry, point: Point) -> float:
        done = self.sweep.progress(entry, point)
        counted = self.sweep.counted(entry, point)
        return counted * (1 / done - 1) if done else self.sweep.plan.budget(point)
