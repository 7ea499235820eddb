"""Ending in good order on SIGTERM, which schedulers send, as on Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

Handler = Callable[[int, object], None]


class Terminated(SystemExit):
    """What SIGTERM raises. Uncaught, it ends the process with the signal's usual status."""

    def __init__(self, code: int = 128 + signal.SIGTERM) -> None:
        super().__init__(code)


def stop(number: int, frame: object = None) -> NoReturn:
    """Raise the exception of a signal."""
    raise KeyboardInterrupt if number == signal.SIGINT else Terminated


@contextmanager
def handled(number: int, handler: Handler) -> Iterator[None]:
    """Handle a signal for a while. An ignored one stays so, and only the main thread has a say."""
    before = signal.getsignal(number)
    if before in (signal.SIG_IGN, None) or threading.current_thread() != threading.main_thread():
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@contextmanager
def stoppable() -> Iterator[None]:
    """Have SIGTERM raise ``Terminated``, unless the program has its own use for it."""
    if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    with handled(signal.SIGTERM, stop):
        yield
