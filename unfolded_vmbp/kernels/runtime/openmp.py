"""Borrowing torch's threads, where they are GNU OpenMP's, as on Linux.

They spin for some milliseconds after each parallel operation. Any other thread then has to share a
core with one of them, but they themselves take up new work at once.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

_FORKED = 0x40
"""Among Linux's flags of a process: it has not replaced its parent's program."""
_SOFT_PAUSE = 1
_Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def is_available() -> bool:
    """Whether torch has such threads, and lets them spin."""
    return _library(os.getpid()) is not None and not sys.is_finalizing()


def run(drain: Callable[[], bool], threads: int) -> bool:
    """Call ``drain`` in each of torch's threads and in this one. Return whether all said True."""
    library, results, errors = _library(os.getpid()), [], []
    assert library is not None

    @_Work
    def assist(_: None) -> None:
        try:
            results.append(drain())
        except BaseException as error:  # ctypes would only print it
            errors.append(error)

    # Not GOMP_parallel, in whose callback this thread would lose a KeyboardInterrupt.
    start, end = library.GOMP_parallel_start, library.GOMP_parallel_end
    try:
        start(assist, None, threads)
        results.append(drain())
    finally:
        end()
    if errors:
        raise errors[0]
    return all(results)


@cache
def _library(process: int) -> ctypes.CDLL | None:
    if sys.platform != "linux" or os.environ.get("OMP_WAIT_POLICY", "").upper() == "PASSIVE":
        return None
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        library = ctypes.CDLL(sys.modules["torch._C"].__file__)
    except (OSError, KeyError):
        return None
    needed = ("GOMP_parallel_start", "GOMP_parallel_end", "omp_pause_resource_all")
    is_gnu = all(hasattr(library, name) for name in needed) and not hasattr(library, "kmp_malloc")
    # A child of a fork would wait for ever for the threads that its parent had. So it borrows none,
    # and those that were started here end before a fork, for the sake of the child's torch.
    if flags & _FORKED or not is_gnu:
        return None
    os.register_at_fork(before=lambda: library.omp_pause_resource_all(_SOFT_PAUSE))
    return library
