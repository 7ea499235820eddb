"""Compiling kernels, and caching them on disk."""

import inspect
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from unfolded_vmbp.kernels.runtime.digest import source_digest

CHECKED = os.environ.get("VMBP_CHECK_KERNELS", "") not in ("", "0")
"""Whether kernels check their indices."""
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": CHECKED}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_kernels: set[Callable[..., bool]] = set()


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that is inlined into the kernels that call it.

    Reference counting is left out, so it must not allocate, nor return a grid to a kernel's body.
    """
    return numba.njit(forceinline=True, _nrt=False, **_INNER)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Like ``helper``, but not inlined: for a long function, or one with several callers."""
    return numba.njit(_nrt=False, **_INNER)(function)


def allocator(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates a kernel's workspace."""
    return numba.njit(forceinline=True, **_INNER)(function)


def kernel(function: Callable[..., bool]) -> Any:
    """Compile ``function(start, stop, ...)``, which Python calls, and cache it on disk.

    It works on the vectors from ``start`` to ``stop``, and returns False if they are not finite.
    """
    # The name is part of the cache's key, so an edit to anything that it imports recompiles it.
    digest = source_digest(Path(inspect.getfile(function)))
    function.__qualname__ += f"_{digest}_checked" if CHECKED else f"_{digest}"
    _kernels.add(function)
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)


class _CompilationLogger(event.Listener):
    """Logs each kernel's compilation, which is why a first call is slow."""

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if function in _kernels:
            name = function.__module__.rpartition(".")[2]
            logging.getLogger(__name__).info("Compiling the kernel %s, once", name)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationLogger())
