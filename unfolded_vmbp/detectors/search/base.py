"""What the detectors that search the tree share."""

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem


class TreeSearch(Detector):
    """A search with a list of ``paths``, whose kernel can also run on some of a call's vectors."""

    csi_error_as_noise = True

    def __init__(
        self, order: int | None, paths: int, constellation: ConstellationLike | None
    ) -> None:
        super().__init__(order, constellation)
        self.paths = checks.integer("paths", paths)

    def width(self, users: int) -> int:
        """The length of the list: ``paths``, or Mᴷ if that is less."""
        return min(self.paths, self.order**users)

    def compiled_search(self, problem: Problem) -> compiled.Search:
        """The kernel, set up for the size and the precision of ``problem``."""
        raise NotImplementedError

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call = compiled.Call.of(problem, self.constellation)
        return call.searched(problem.statistics, self.compiled_search(problem))
