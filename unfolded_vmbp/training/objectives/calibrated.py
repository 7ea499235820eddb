"""The objectives of detectors whose soft output has a readout, which is fitted after the layers."""

from typing import Any, ClassVar

from torch import Tensor, nn

from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.training.objectives.batches import Batch
from unfolded_vmbp.training.objectives.calibration import (
    bit_loss,
    detect_for_readout,
    fit_readout,
    symbol_loss,
)
from unfolded_vmbp.training.objectives.cases import training_cases
from unfolded_vmbp.training.objectives.cross_entropy import CrossEntropyObjective


class ReadoutObjective(CrossEntropyObjective):
    """For a detector with a ``calibration``: a part that shapes its LLRs and no decision."""

    calibrates = True
    gradient_clip: ClassVar[float] = 0.05
    model: Any

    @property
    def readout(self) -> nn.Module | None:
        return self.model.calibration

    def readout_attributes(self, detector: Any) -> dict[str, Any]:
        """Attributes that the detector has only while its readout is fitted."""
        return {}

    def readout_loss(self, detector: Detector, batch: Batch) -> Tensor:
        """The loss that fitting the readout minimises."""
        found = detect_for_readout(detector, batch)
        return bit_loss(found, detector.sent_constellation, batch.symbols)

    def calibrate(self, steps: int, quiet: bool) -> None:
        if (readout := self.readout) is not None:
            attributes = self.readout_attributes(self.model)
            cases = training_cases(self.model, self.scenario, self.recipe, self.mix, **attributes)
            fit_readout(
                self.model, readout, cases, self.readout_loss, self.gradient_clip, steps, quiet
            )


class CalibratedObjective(ReadoutObjective):
    """For a ``Calibratable``, which has no readout until one is fitted."""

    def calibrate(self, steps: int, quiet: bool) -> None:
        if steps:
            self.model.add_calibration()
        super().calibrate(steps, quiet)


class GramObjective(ReadoutObjective):
    """For the Gram detectors, whose readout is fitted on symbols."""

    gradient_clip = 5.0

    def readout_loss(self, detector: Detector, batch: Batch) -> Tensor:
        return symbol_loss(detect_for_readout(detector, batch), batch.symbols)
