"""What the detectors that search the tree share."""

from collections.abc import Callable

import numpy as np
import torch

from unfolded_vmbp import checks, limits
from unfolded_vmbp.constellations import Constellation, ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.search.tree import leaves, rounding_of
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.search.chunks import Vectors
from unfolded_vmbp.kernels.symbols.conversion import uniform_stand_ins, user_alphabets


class TreeSearch(Detector):
    """A search with a list of ``paths``, whose kernel can also run on some of a call's vectors."""

    csi_error_as_noise = True
    takes_constellation_list = True
    max_paths: int | None = None

    def __init__(
        self, order: int | None, paths: int, constellation: ConstellationLike | None
    ) -> None:
        super().__init__(order, constellation)
        self.paths = checks.integer("paths", paths)

    def width(self, users: int) -> int:
        """The length of the list: ``paths``, or the number of leaves if that is less."""
        points = self.sent_constellation
        if self.max_paths and self.max_paths > limits.PATHS:
            checked_width("max_paths", self.max_paths, points, users)
        return checked_width("paths", self.paths, points, users)

    def compiled_search(self, problem: Problem) -> compiled.Search:
        """The kernel, set up for the size and the precision of ``problem``."""
        raise NotImplementedError

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call = compiled.Call.of(problem, self.constellation)
        return call.searched(problem.statistics, self.compiled_search(problem))


def checked_width(name: str, paths: int, points: Constellation, users: int) -> int:
    """``paths``, or the number of leaves if that is less, if it is within the ``limits``."""
    width = checks.at_most(name, min(paths, leaves(points, users)), limits.PATHS)
    checks.at_most(
        f"numbers in a search ({name}={paths}, {users} users, {points.order} points)",
        width * (users + points.order),
        limits.ARRAY,
    )
    return width


def vectors_for(
    problem: Problem, points: Constellation, by_axis: bool = False
) -> Callable[[Statistics, Floats], Vectors]:
    """What makes a kernel's input from the statistics and prior of some of the vectors."""
    users, dtype = (
        problem.h.shape[-1],
        np.float32 if problem.y.dtype == torch.complex64 else np.float64,
    )
    alphabets = user_alphabets(points, users, dtype, by_axis)
    rest = (alphabets, uniform_stand_ins(points, users, dtype), rounding_of(problem))
    return lambda statistics, prior: Vectors(statistics, prior, *rest)
