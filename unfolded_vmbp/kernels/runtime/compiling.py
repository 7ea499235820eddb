"""The decorators that compile kernels and their parts."""

import gc
import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from unfolded_vmbp.kernels.runtime import notices, threads
from unfolded_vmbp.kernels.runtime.caching import KernelCache
from unfolded_vmbp.kernels.runtime.digest import source_digest
from unfolded_vmbp.kernels.runtime.pipeline import HelperCompiler, HelperDispatcher, KernelCompiler

CHECKED = os.environ.get("VMBP_CHECK_KERNELS", "") not in ("", "0")
"""Whether kernels check their indices."""
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "boundscheck": CHECKED,
    "no_cfunc_wrapper": True,
}
_kernels: set[Callable[..., bool]] = set()


def _inner(function: Callable[..., Any], **options: bool) -> Any:
    options |= _OPTIONS | {"nopython": True, "no_cpython_wrapper": True}
    return HelperDispatcher(function, targetoptions=options, pipeline_class=HelperCompiler)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that is inlined into the kernels that call it.

    Reference counting is left out, so it must not allocate, nor return a grid to a kernel's body.
    """
    return _inner(function, forceinline=True, _nrt=False)


def routine(function: Callable[..., Any]) -> Any:
    """Like ``helper``, but not inlined: for a long function, or one with several callers."""
    # Said outright, or it would take over its first caller's `forceinline`.
    return _inner(function, forceinline=False, _nrt=False)


def allocator(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates a kernel's workspace."""
    return _inner(function, forceinline=True)


def kernel(function: Callable[..., bool]) -> Any:
    """Compile a function that Python calls, and cache it on disk.

    It returns False if its input is not finite. One that a ``Job`` runs takes the range of vectors
    first, as ``start`` and ``stop``.
    """
    # The name is part of the cache's key, so an edit to anything that it imports recompiles it.
    digest = source_digest(Path(inspect.getfile(function)))
    function.__qualname__ += f"_{digest}_checked" if CHECKED else f"_{digest}"
    _kernels.add(function)
    options = _OPTIONS | {"nogil": True, "pipeline_class": KernelCompiler}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return numba.njit(**options)(function)
    with suppress(AttributeError):  # a Numba with other internals keeps its own cache
        compiled._cache = KernelCache(function)
    return compiled


class _KernelListener(event.Listener):
    """Announces a kernel's compilation, and makes garbage collections rare while it lasts.

    Numba makes millions of objects, and each full collection would also visit all of torch's.
    """

    def __init__(self) -> None:
        self._thresholds: list[tuple[int, int, int]] = []

    def on_start(self, started: Any) -> None:
        threads.stop_if_abandoned()  # or Ctrl-C would wait for the whole compilation
        dispatcher = started.data["dispatcher"]
        if dispatcher.py_func in _kernels:
            name = dispatcher.py_func.__module__.rpartition(".")[2]
            notices.compiling(name, cached=dispatcher.stats.cache_path is not None)
            self._thresholds.append(gc.get_threshold())
            gc.set_threshold(100_000, 100)

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"].py_func in _kernels and self._thresholds:
            gc.set_threshold(*self._thresholds.pop())


event.register("numba:compile", _KernelListener())
