"""Each thread's clock, which stands still while Numba compiles for that thread.

Some kernels are needed only by a rare vector, so no warm-up can keep them out of a timed call.
"""

import threading
import time
from dataclasses import dataclass
from typing import Any

from numba.core import event


@dataclass
class Clock:
    """Numba compiles under one lock, so threads may share a clock."""

    lost: float = 0.0
    stopped_at: float = 0.0
    stopped_by: Any = None  # the outermost of the compilations that are under way


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.clock = Clock()


own = _OfThread()
"""A thread that works for another takes that one's ``clock``."""


def now() -> float:
    """In seconds, like ``time.perf_counter``."""
    clock = own.clock
    return time.perf_counter() - clock.lost if clock.stopped_by is None else clock.stopped_at


class _Listener(event.Listener):
    def on_start(self, started: Any) -> None:
        if (clock := own.clock).stopped_by is None:
            clock.stopped_at, clock.stopped_by = now(), started.data

    def on_end(self, ended: Any) -> None:
        if (clock := own.clock).stopped_by is ended.data:
            clock.lost, clock.stopped_by = time.perf_counter() - clock.stopped_at, None


event.register("numba:compile", _Listener())
