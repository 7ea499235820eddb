"""Sharing a range of vectors among threads.

Plain threads on kernels that release the GIL are safe under concurrent callers and after a fork.
None of the threading layers that ship with Numba is both.

An idle virtual core takes up to 3 ms to wake, so a call of under about 0.3 ms stays on one thread.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise

_current_cpu = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if os.name == "posix" else None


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
    """Split ``range(count)`` into parts of ``min_size`` or more, and run ``task`` on each.

    Returns:
        Whether every ``task(start, stop)`` returned True.
    """
    if threads == 1 or count < 2 * min_size:
        return task(0, count)
    # Tasks shrink toward the end, so that the threads finish together.
    edges = [0]
    while edges[-1] < count:
        edges.append(
            min(count, edges[-1] + max(min_size, (count - edges[-1]) // (2 * threads - 1)))
        )
    waiting, other_cpus = list(pairwise(edges))[::-1], _other_cpus()

    def drain() -> bool:
        finite = True
        while True:
            try:
                start, stop = waiting.pop()
            except IndexError:
                return finite
            finite &= task(start, stop)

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
        for _ in range(min(threads, len(waiting)) - 1):
            helpers.append(_pool.submit(assist))
    try:
        results = [drain()]
    finally:
        waiting.clear()  # after an interrupt, the others stop too
    return all(results + [future.cancel() or future.result() for future in helpers])
