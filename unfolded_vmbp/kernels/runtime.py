"""Compiling kernels, caching them on disk, and running them on several threads."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.grids import CHECKED, Floats
from unfolded_vmbp.kernels.lanes import WIDTH

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12] + "_checked" * CHECKED
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": CHECKED}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_WORK_A_TASK = 1_000_000
"""Multiply-adds below which waking another thread costs more than it saves."""


class Given(NamedTuple):
    """The input as it came. The arrays are C-contiguous, with complex numbers as pairs."""

    y: Floats  # [B, L, 2N]
    h: Floats  # [B, N, 2K]
    noise_var: Floats  # [B, L or 1], double precision
    noise_floor: float  # the least σ², as a share of the mean column power
    threads: int

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """B, L, N and K."""
        return self.y.shape[0], self.y.shape[1], self.h.shape[1], self.h.shape[2] // 2


def helper(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel into its callers.

    Reference counting is left out, so it must not allocate, nor return a grid to a kernel's body.
    """
    return numba.njit(forceinline=True, _nrt=False, **_INNER)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Like ``helper``, for a piece that is long enough to be called and not copied."""
    return numba.njit(_nrt=False, **_INNER)(function)


def allocator(function: Callable[..., Any]) -> Any:
    """Compile a piece that makes a kernel's working memory."""
    return numba.njit(forceinline=True, **_INNER)(function)


def kernel(function: Callable[..., bool]) -> Any:
    """Compile ``function(start, stop, ...)``, which returns False if its input is not finite."""
    # Numba checks only the kernel's own file for changes; the name brings in the helpers' files.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)


@helper
def groups_of(count: int) -> int:
    """The sets of lanes that ``count`` numbers take."""
    return (count + WIDTH - 1) // WIDTH


def wide(users: int) -> int | None:
    """An argument for a kernel: the groups of users, or None for one.

    None is a type of its own, so that case is compiled apart, with no loops over groups.
    """
    return -(-users // WIDTH) if users > WIDTH else None


def floats(array: NDArray[np.complexfloating]) -> Floats:
    """Complex numbers as pairs of floats along the last axis."""
    return np.ascontiguousarray(array).view(array.real.dtype)


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="vmbp-kernel")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


class Job:
    """Kernels that run one after the other on each range of ``count`` vectors.

    A range passes through all of them while it is in the cache, and threads are woken once. Plain
    threads on kernels that release the GIL are safe under concurrent callers and after a fork.
    None of the threading layers that ship with Numba is both.
    """

    def __init__(self, count: int, threads: int) -> None:
        self.count, self.threads = count, threads
        self._stages: list[tuple[Any, tuple[Any, ...]]] = []
        self._work, self._finite = 0, True

    def add(self, compiled: Any, work: int, *arguments: Any) -> None:
        """Queue ``compiled(start, stop, *arguments)``: about ``work`` multiply-adds a vector."""
        self._stages.append((compiled, arguments))
        self._work += work

    def run(self) -> bool:
        """Run what is queued. Return whether all input so far has been finite."""
        stages, work = self._stages, self._work
        self._stages, self._work = [], 0

        def task(start: int, stop: int) -> bool:
            return all(compiled(start, stop, *arguments) for compiled, arguments in stages)

        if self._finite and stages and self.count:
            self._finite = _share(task, self.count, max(1, _WORK_A_TASK // work), self.threads)
        return self._finite


def run(compiled: Any, given: Given, work: int, *rest: Any) -> bool:
    """Run one kernel over all the vectors of ``given``."""
    job = Job(given.sizes[0] * given.sizes[1], given.threads)
    job.add(compiled, work, given, *rest)
    return job.run()


def _share(task: Callable[[int, int], bool], count: int, least: int, threads: int) -> bool:
    """Run ``task`` on ranges of at least ``least`` that cover ``count``."""
    if threads == 1 or count < 2 * least:
        return task(0, count)
    # Tasks shrink toward the end, so that the threads finish together.
    edges = [0]
    while edges[-1] < count:
        edges.append(min(count, edges[-1] + max(least, (count - edges[-1]) // (2 * threads - 1))))
    waiting = list(pairwise(edges))[::-1]

    def drain() -> bool:
        finite = True
        while True:
            try:
                start, stop = waiting.pop()
            except IndexError:
                return finite
            finite &= task(start, stop)

    helpers = [_pool.submit(drain) for _ in range(min(threads, len(waiting)) - 1)]
    results = [drain()] + [future.cancel() or future.result() for future in helpers]
    return all(results)
