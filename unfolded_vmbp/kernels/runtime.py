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

from unfolded_vmbp.kernels.lanes import WIDTH

Floats = NDArray[np.floating]
Lanes = Any
"""A value of ``lanes.LanesType``; it exists only in compiled code."""

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]
_WORK_A_TASK = 1_000_000
"""Multiply-adds below which waking another thread costs more than it saves."""


class Given(NamedTuple):
    """What every kernel is given. The arrays are C-contiguous, with complex numbers as pairs."""

    y: Floats  # [B, L, 2N]
    h: Floats  # [B, N, 2K]
    noise_var: Floats  # [B, L or 1], double precision
    least_noise: float  # as a share of the mean column power
    threads: int

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """B, L, N and K."""
        return self.y.shape[0], self.y.shape[1], self.h.shape[1], self.h.shape[2] // 2


def helper(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel. It must not allocate: reference counting is left out."""
    return numba.njit(
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )(function)


def kernel(function: Callable[..., bool]) -> Any:
    """Compile ``function(start, stop, ...)``, which returns False if its input is not finite."""
    # Numba checks only the kernel's own file for changes; the name brings in the helpers' files.
    function.__qualname__ += f"_{_DIGEST}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return numba.njit(**options)(function)


@numba.njit
def scratch(size: int, like: Floats) -> Floats:
    """Zeros in the precision of ``like`` that start on a cache line, so no load straddles two."""
    memory = np.zeros(size + 2 * WIDTH, like.dtype)
    return memory[(-np.int64(memory.ctypes.data) % 64) // memory.itemsize :][:size]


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


def run(compiled: Any, given: Given, work: int, *rest: Any) -> bool:
    """Run a kernel over all the vectors, which take about ``work`` multiply-adds each.

    Plain threads on kernels that release the GIL are safe under concurrent callers and after a
    fork. None of the threading layers that ship with Numba is both.
    """
    count, threads = given.sizes[0] * given.sizes[1], given.threads
    arguments = (given.y, given.h, given.noise_var, given.least_noise, *rest)
    least = max(1, _WORK_A_TASK // work)
    if threads == 1 or count < 2 * least:
        return bool(compiled(0, count, *arguments))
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
            finite &= compiled(start, stop, *arguments)

    helpers = [_pool.submit(drain) for _ in range(min(threads, len(waiting)) - 1)]
    results = [drain()] + [future.cancel() or future.result() for future in helpers]
    return all(results)
