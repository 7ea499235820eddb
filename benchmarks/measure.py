"""Measuring time and memory."""

import ctypes
import re
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

_TURN = 0.15


def seconds(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each call's median time."""
    return {name: statistics.median(times) for name, times in turns(calls, rounds).items()}


def turns(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
    """Each call's time in each round. They take turns, so the machine's drift hits them all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            turn: list[float] = []
            while sum(turn) < _TURN:
                began = time.perf_counter()
                call()
                turn.append(time.perf_counter() - began)
            times[name].append(statistics.median(turn))
    return times


def resident_megabytes(field: str) -> float | None:
    """The process's "VmRSS" or its peak "VmHWM"; None outside Linux."""
    if not sys.platform.startswith("linux"):
        return None
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) / 1024 if found else None


def peak_megabytes(call: Callable[[], object]) -> float | None:
    """Make the call, and return how far it raised the resident memory, where Linux tells."""
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        call()
        return None
    before = resident_megabytes("VmRSS")
    call()
    peak = resident_megabytes("VmHWM")
    return None if before is None or peak is None else peak - before
