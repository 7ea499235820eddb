"""The commands' output: short messages, and no traceback for a user's mistake."""

import io
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table

from unfolded_vmbp.checkpoint import MismatchWarning
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.message_passing.joint_vmbp import DivergenceWarning
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.reporting import tables
from unfolded_vmbp.reporting.crossings import crossings
from unfolded_vmbp.signals import Terminated

log = logging.getLogger("unfolded_vmbp")


def show(table: Table) -> None:
    """Print a table. In a pipe or a log file it takes the width that it needs."""
    console = Console()
    (console if console.is_terminal else Console(width=250)).print(table)


def show_results(results: Results) -> None:
    """Print a sweep's table."""
    show(tables.table(results))
    for line in crossings(results):
        log.info("%s", line)


def tolerate_any_text() -> None:
    """Print an escape for a character that the terminal lacks, where Python would raise."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def messages() -> Iterator[None]:
    """Print the package's log, and each of its warnings once, as plain lines."""
    handler, level, seen = logging.StreamHandler(sys.stdout), log.level, set()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show_warning(message: Warning | str, category: type[Warning], *where: object) -> None:
            if not issubclass(category, MismatchWarning | DivergenceWarning):
                usual(message, category, *where)  # type: ignore[arg-type]
            elif str(message) not in seen:
                seen.add(str(message))
                log.warning("Warning: %s", message)

        warnings.showwarning = show_warning  # type: ignore[assignment]
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False
        try:
            yield
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            log.propagate = True


@contextmanager
def plain_errors(to_go_on: str = "add resume=true and the same output_dir") -> Iterator[None]:
    """End the process with one message for bad input, a file that fails, or Ctrl-C."""
    tolerate_any_text()
    try:
        with stopping(to_go_on):
            yield
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


@contextmanager
def stopping(to_go_on: str) -> Iterator[None]:
    """End the process with one message, and the signal's status, on Ctrl-C or SIGTERM."""
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        terminated = isinstance(stop, Terminated)
        print(
            f"{'Terminated' if terminated else 'Interrupted'}. To go on, {to_go_on}",
            file=sys.stderr,
        )
        raise SystemExit(143 if terminated else 130) from None
