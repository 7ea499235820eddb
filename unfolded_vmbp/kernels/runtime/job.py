"""Queueing the kernels of one call."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.threads import run_in_threads

_MIN_WORK_PER_TASK = 12_000_000
"""Multiply-adds below which waking another thread costs more than it saves."""


class KernelInput(NamedTuple):
    """A call's input, not yet normalised: C-contiguous arrays, with complex numbers as pairs."""

    y: Floats  # [B, L, 2N]
    h: Floats  # [B, N, 2K]
    noise_var: Floats  # [B, L or 1] or [1, 1], double precision
    noise_floor: float  # the least σ², as a share of the mean column power
    threads: int

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """B, L, N and K."""
        return self.y.shape[0], self.y.shape[1], self.h.shape[1], self.h.shape[2] // 2


def floats(array: NDArray[np.complexfloating]) -> Floats:
    """Complex numbers as pairs of floats along the last axis."""
    return np.ascontiguousarray(array).view(np.float32 if array.itemsize == 8 else np.float64)


class Job:
    """Kernels that run one after the other on each range of ``count`` vectors.

    A range passes through all of them while it is in the cache, and threads are woken once.

    Attributes:
        finite: whether all input so far has been finite. If not, nothing more is run.
    """

    def __init__(self, count: int, threads: int) -> None:
        self.count, self.threads = count, threads
        self._stages: list[tuple[Any, tuple[Any, ...]]] = []
        self._work, self.finite = 0, True

    def add(self, compiled: Any, work: int, *arguments: Any) -> None:
        """Queue ``compiled(start, stop, *arguments)``: about ``work`` multiply-adds a vector."""
        self._stages.append((compiled, arguments))
        self._work += work

    def run(self) -> bool:
        """Run what is queued. Return ``finite``."""
        stages, work = self._stages, self._work
        self._stages, self._work = [], 0

        def task(start: int, stop: int) -> bool:
            for compiled, arguments in stages:  # noqa: SIM110, since a generator costs more
                if not compiled(start, stop, *arguments):
                    return False
            return True

        if self.finite and stages and self.count:
            self.finite = run_in_threads(
                task, self.count, max(1, _MIN_WORK_PER_TASK // work), self.threads
            )
        return self.finite


def run(compiled: Any, inputs: KernelInput, work: int, *rest: Any) -> bool:
    """Run one kernel over all the vectors of ``inputs``."""
    job = Job(inputs.sizes[0] * inputs.sizes[1], inputs.threads)
    job.add(compiled, work, inputs, *rest)
    return job.run()
