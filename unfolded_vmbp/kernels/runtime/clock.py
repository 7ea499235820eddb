"""A clock that stands still while Numba compiles.

Some kernels are needed only by a rare vector, so no warm-up can keep them out of a timed call.
"""

import time
from typing import Any

from numba.core import event


class _Clock(event.Listener):
    def __init__(self) -> None:
        self._lost = self._stopped_at = 0.0
        self._stopped_by: Any = None  # the outermost of the compilations that are under way

    def on_start(self, started: Any) -> None:
        if self._stopped_by is None:
            self._stopped_at, self._stopped_by = self.now(), started.data

    def on_end(self, ended: Any) -> None:
        if ended.data is self._stopped_by:
            self._lost, self._stopped_by = time.perf_counter() - self._stopped_at, None

    def now(self) -> float:
        """In seconds, like ``time.perf_counter``."""
        return time.perf_counter() - self._lost if self._stopped_by is None else self._stopped_at


_clock = _Clock()
event.register("numba:compile", _clock)
now = _clock.now
