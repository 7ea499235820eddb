"""Sharing a range of vectors among threads.

Plain threads on kernels that release the GIL are safe under concurrent callers and after a fork.
None of the threading layers that ship with Numba is both. Torch's own are used where they can be.

An idle virtual core takes up to 3 ms to wake, so the pool gets no call of under about 0.3 ms.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise

from unfolded_vmbp.kernels.runtime import clock, openmp

_GIL_TURNS = 8
"""So many threads can take the GIL, one after the other, in the time of a part of ``min_size``."""
_current_cpu = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if os.name == "posix" else None
_helping = threading.local()


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="vmbp-kernel")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def _other_cpus() -> set[int]:
    """The processors that this thread may use and is not on; none where the system cannot tell."""
    if _current_cpu is None or not hasattr(os, "sched_getaffinity"):
        return set()
    return os.sched_getaffinity(0) - {_current_cpu()}


def run_in_threads(
    task: Callable[[int, int], bool], count: int, min_size: int, threads: int
) -> bool:
    """Split ``range(count)`` into parts, and run ``task`` on each.

    Args:
        min_size: the least part that is worth waking a thread of the pool for.

    Returns:
        Whether every ``task(start, stop)`` returned True.
    """
    # Torch's threads are awake, but must all take part, since OpenMP ends those that are left out.
    # That pays if each one's share lasts as long as they all need to get past the GIL.
    share = max(1, min_size * threads // _GIL_TURNS)
    if threads > 1 and count >= threads * share and openmp.is_available():
        return openmp.run(_drainer(task, _parts(count, min(share, min_size), threads)), threads)
    if threads == 1 or count < 2 * min_size:
        return task(0, count)
    parts = _parts(count, min_size, threads)
    return _run_in_pool(_drainer(task, parts), min(threads, len(parts)))


def _parts(count: int, min_size: int, threads: int) -> list[tuple[int, int]]:
    """They shrink toward the end, so that the threads finish together."""
    edges = [0]
    while edges[-1] < count:
        edges.append(
            min(count, edges[-1] + max(min_size, (count - edges[-1]) // (2 * threads - 1)))
        )
    return list(pairwise(edges))


def _drainer(task: Callable[[int, int], bool], parts: list[tuple[int, int]]) -> Callable[[], bool]:
    """What each thread calls: it runs parts until none is left."""
    waiting, caller, its_clock = parts[::-1], threading.get_ident(), clock.own.clock
    failures: list[bool] = []  # the caller's

    def drain() -> bool:
        finite, is_caller = True, threading.get_ident() == caller
        if not is_caller:
            _helping.failures, clock.own.clock = failures, its_clock
        try:
            while True:
                try:
                    start, stop = waiting.pop()
                except IndexError:
                    return finite
                finite &= task(start, stop)
        except BaseException:
            if is_caller:
                failures.append(True)
            raise
        finally:
            waiting.clear()  # after an interrupt, the others stop too

    return drain


def stop_if_abandoned() -> None:
    """End this thread's work, if that is for a caller who has failed or been interrupted."""
    if getattr(_helping, "failures", None):
        raise KeyboardInterrupt


def _run_in_pool(drain: Callable[[], bool], threads: int) -> bool:
    other_cpus = _other_cpus()

    def assist() -> bool:
        # In a virtual machine, Linux wakes a thread on its waker's processor if the others have
        # gone idle, and the two then take turns there. The mask also serves the next call.
        if other_cpus:
            with suppress(OSError):
                os.sched_setaffinity(0, other_cpus)
        return drain()

    helpers = []
    # Once the main thread has ended, the pool takes no more work and the caller does it all.
    with suppress(RuntimeError):
        for _ in range(threads - 1):
            helpers.append(_pool.submit(assist))
    return all([drain()] + [future.cancel() or future.result() for future in helpers])
