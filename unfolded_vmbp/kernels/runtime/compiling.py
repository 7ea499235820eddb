"""Compiling kernels, and caching them on disk."""

import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

CHECKED = os.environ.get("VMBP_CHECK_KERNELS", "") not in ("", "0")
"""Whether kernels check their indices."""
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12] + "_checked" * CHECKED
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": CHECKED}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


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
