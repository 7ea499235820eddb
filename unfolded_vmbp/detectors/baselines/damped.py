"""The arguments that the paper's iterative baselines share."""

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.core.base import IterativeDetector


class DampedDetector(IterativeDetector):
    """An iterative detector with one fixed damping, the weight of the new message."""

    alternative_for_lists = "vep"

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        damping: float = 1.0,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, iterations, constellation)
        self.damping = checks.fraction("damping", damping)
