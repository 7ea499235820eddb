"""A detector as training sees it: once for each constellation that it is trained for."""

from typing import Any, NamedTuple

from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.training.constellation_mix import ConstellationMix, sibling
from unfolded_vmbp.training.objectives import batches
from unfolded_vmbp.training.recipe import Recipe


class TrainingCase(NamedTuple):
    """One scenario, and a detector for it that shares the trained weights."""

    detector: Detector
    scenario: Scenario
    recipe: Recipe
    prior_share: float

    def batch(self, *position: int, surplus: int = 1) -> batches.Batch:
        """The batch at a position of the training stream."""
        return batches.training_batch(
            self.scenario, self.recipe, *position, surplus=surplus, prior_share=self.prior_share
        )


def training_cases(
    detector: Detector, scenario: Scenario, recipe: Recipe, mix: ConstellationMix, **attributes: Any
) -> list[TrainingCase]:
    """A case for each constellation of the mix, whose detector has these other ``attributes``."""
    return [
        TrainingCase(
            sibling(detector, own.constellation, **attributes), own, shifted, mix.prior_share
        )
        for own, shifted in mix.scenarios(scenario, recipe)
    ]
