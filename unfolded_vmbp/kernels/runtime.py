"""Compiling kernels, caching them on disk, and queueing them for a call."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from unfolded_vmbp.kernels.grids import CHECKED, Floats
from unfolded_vmbp.kernels.lanes import WIDTH
from unfolded_vmbp.kernels.threads import share

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12] + "_checked" * CHECKED
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": CHECKED}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_WORK_A_TASK = 12_000_000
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


class _Announcer(event.Listener):
    """Says why a first call is slow."""

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if function.__qualname__.endswith(_DIGEST):
            name = function.__module__.rpartition(".")[2]
            logging.getLogger(__name__).info("Compiling the kernel %s, once", name)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@helper
def groups_of(count: int) -> int:
    """The sets of lanes that ``count`` numbers take."""
    return (count + WIDTH - 1) // WIDTH


def wide(count: int, like: Floats) -> int | None:
    """An argument for a kernel: the groups that ``count`` numbers take, or None for one.

    None is a type of its own, so that case is compiled apart, with no loops over groups. Only
    single precision, unchecked, is worth the second compilation.
    """
    return -(-count // WIDTH) if count > WIDTH or like.itemsize > 4 or CHECKED else None


def floats(array: NDArray[np.complexfloating]) -> Floats:
    """Complex numbers as pairs of floats along the last axis."""
    return np.ascontiguousarray(array).view(np.float32 if array.itemsize == 8 else np.float64)


class Job:
    """Kernels that run one after the other on each range of ``count`` vectors.

    A range passes through all of them while it is in the cache, and threads are woken once.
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
            for compiled, arguments in stages:  # noqa: SIM110, since a generator costs more
                if not compiled(start, stop, *arguments):
                    return False
            return True

        if self._finite and stages and self.count:
            self._finite = share(task, self.count, max(1, _WORK_A_TASK // work), self.threads)
        return self._finite


def run(compiled: Any, given: Given, work: int, *rest: Any) -> bool:
    """Run one kernel over all the vectors of ``given``."""
    job = Job(given.sizes[0] * given.sizes[1], given.threads)
    job.add(compiled, work, given, *rest)
    return job.run()
