"""Telling the user why a first call is slow."""

import logging
import os
import sys
from contextlib import suppress

_log = logging.getLogger(__name__)
_REMEDY = "Set NUMBA_CACHE_DIR to a folder that can be written."
_said: set[str] = set()


def compiling(name: str, cached: bool) -> None:
    """The kernel ``name`` starts to compile. ``cached`` is whether it has a cache folder."""
    _log.debug("Compiling the kernel %s", name)
    how_often = (
        "Each compiles only once for an install."
        if cached
        else f"With no cache folder, every process does so. {_REMEDY}"
    )
    _say_once("compiling", f"is compiling its kernels, which can take a minute. {how_often}")


def not_saved(error: OSError) -> None:
    """A compiled kernel could not be written to the cache."""
    _say_once(
        "not saved", f"could not cache a kernel, and will compile it again ({error}). {_REMEDY}"
    )


def _say_once(topic: str, text: str) -> None:
    """One line a process on each ``topic``: in the program's log if it has one, else on stderr."""
    quiet = os.environ.get("VMBP_QUIET", "") not in ("", "0")
    if quiet or topic in _said or not _log.isEnabledFor(logging.WARNING):
        return
    _said.add(topic)
    line = f"unfolded-vmbp {text} VMBP_QUIET=1 hides this line."
    # The commands keep the package's log from the root, and print it past their progress bars.
    # A bar does make room for what is written to ``sys.stderr``.
    if logging.root.handlers and logging.getLogger("unfolded_vmbp").propagate:
        _log.warning("%s", line)
    elif sys.stderr is not None:
        with suppress(OSError, ValueError):  # it is closed, or nobody reads it
            print(line, file=sys.stderr, flush=True)
