"""Stopping a training between two batches on Ctrl-C or SIGTERM, with its state saved."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NoReturn

import lightning

from unfolded_vmbp import signals


class Stopped(BaseException):
    """Carries a signal's number past Lightning, which would handle Ctrl-C and SIGTERM itself."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def interrupt(number: int, frame: object) -> NoReturn:
    """A handler for the time before the first batch, in which there is nothing to save."""
    raise Stopped(number)


class Stopper(lightning.Callback):
    """Calls ``save`` on every rank once any has had a signal. A second signal does not wait."""

    def __init__(self, save: Callable[[lightning.Trainer], None]) -> None:
        self.save, self.number = save, 0
        self._handlers = ExitStack()

    def on_train_start(self, *_: Any) -> None:
        # Only now, because Lightning has just set its own, which would exit with the status 0.
        for number in (signal.SIGINT, signal.SIGTERM):
            self._handlers.enter_context(signals.handled(number, self._note))

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        # Not at the end of the last one: a resumed run would skip the validation that was due.
        self._stop_if_asked(trainer)

    def on_train_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._handlers.close()
        self._stop_if_asked(trainer)

    def on_exception(self, *_: Any) -> None:
        self._handlers.close()

    def _note(self, number: int, frame: object) -> None:
        if self.number == number == signal.SIGINT:
            raise Stopped(number)
        self.number = self.number or number

    def _stop_if_asked(self, trainer: lightning.Trainer) -> None:
        asked = bool(self.number or trainer.received_sigterm)
        if trainer.strategy.reduce_boolean_decision(asked, all=False):
            self.save(trainer)
            raise Stopped(self.number or signal.SIGTERM)
