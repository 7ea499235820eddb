"""Taking turns with what a process has only one of.

That is torch's generator, Hydra's search path, Matplotlib's settings and its text layout, and the
warning filters. One lock serves them all, so that no two threads can wait for each other.
"""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import rich
import torch

_HANDOVER = 1e-4
"""In seconds. Locks are not fair, so a waiting thread needs time to wake."""


def _new_lock() -> None:
    global _lock, _training
    _lock, _training = threading.RLock(), threading.local()


_lock: AbstractContextManager[object]
_training: threading.local
_new_lock()
if hasattr(os, "register_at_fork"):  # the thread that holds it may not be in the child
    os.register_at_fork(after_in_child=_new_lock)


def held() -> AbstractContextManager[object]:
    """Keep our other threads from the global state. It may be nested."""
    return _lock


@contextmanager
def own_generator() -> Iterator[None]:
    """Have torch's global generator to oneself, and leave it as it was."""
    with held(), torch.random.fork_rng(devices=[]):
        yield


@contextmanager
def training(seed: int) -> Iterator[None]:
    """Hold the global state for a training, except where it has ``paused``.

    Lightning and a user's model may draw from torch's generator, or reset it, at any time.
    """
    outer = getattr(_training, "turn", None)
    with ExitStack() as turn:
        _take(turn)
        torch.manual_seed(seed)
        _training.turn = turn
        try:
            yield
        finally:
            _training.turn = outer


@contextmanager
def paused() -> Iterator[None]:
    """Give the other threads their turn, if this one is training. Its generator is kept."""
    turn = getattr(_training, "turn", None)
    if turn is None:
        yield
        return
    state, _training.turn = torch.get_rng_state(), None
    turn.close()
    try:
        yield
    finally:
        _take(turn)
        torch.set_rng_state(state)
        _training.turn = turn


def give_way() -> None:
    """Pause between two steps. Within one, a backward pass may draw a layer's dropout again."""
    with paused():
        time.sleep(_HANDOVER)


def _take(turn: ExitStack) -> None:
    turn.enter_context(own_generator())
    lightning = logging.getLogger("lightning.pytorch")
    turn.callback(lightning.setLevel, lightning.level)
    lightning.setLevel(logging.WARNING)


def may_draw_progress() -> bool:
    """Only the main thread does, and not inside a bar of the program's own.

    A bar redirects ``sys.stdout``, and Lightning's takes Rich's console from any other.
    """
    # Rich has no public way to ask. Before 14.1 it kept one display, and now it keeps a stack.
    console = vars(rich.get_console())
    in_use = console.get("_live") or console.get("_live_stack")
    return threading.current_thread() is threading.main_thread() and not in_use
