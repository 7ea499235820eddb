"""Detectors that are a published algorithm until training fits a readout to their last belief."""

from collections.abc import Mapping
from typing import Any

from unfolded_vmbp.constellations import Belief, ConstellationLike
from unfolded_vmbp.detectors.core.base import IterativeDetector
from unfolded_vmbp.detectors.core.calibration import Calibration
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem


class Calibratable(IterativeDetector):
    """An iterative detector whose weights may come with a ``Calibration``.

    Attributes:
        calibration: None until training has fitted one. It changes no decision without a prior.
    """

    training_objective = "calibrated"

    def __init__(
        self, order: int | None, iterations: int, constellation: ConstellationLike | None
    ) -> None:
        super().__init__(order, iterations, constellation)
        self.calibration: Calibration | None = None

    def add_calibration(self) -> Calibration:
        """The detector's readout; a new one does nothing yet."""
        if self.calibration is None:
            like = next(self.parameters())
            added = Calibration(self.sent_constellation).to(like)
            self.calibration = added.requires_grad_(like.requires_grad).train(self.training)
        return self.calibration

    def estimate_of(self, belief: Belief, problem: Problem, layer: int) -> Estimate:
        """The estimate of a layer's Gaussian belief; the last one's goes through the readout."""
        points, prior = self.sent_constellation, problem.prior
        if layer < self.iterations or self.calibration is None:
            return Estimate.from_belief(belief, points, prior)
        residual = problem.matched_residual(points.posterior(belief, prior).mean)
        return self.calibration.read_out(belief, residual, problem.power, problem.noise_var, prior)

    def _upgrade_first_release(self) -> None:
        super()._upgrade_first_release()
        self.calibration = None

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        if any(key.startswith(f"{prefix}calibration.") for key in state_dict):
            self.add_calibration()
        else:
            self.calibration = None
        super()._load_from_state_dict(state_dict, prefix, *rest)
