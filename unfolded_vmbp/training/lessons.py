"""A detector as training sees it: on each of the links that it is trained for."""

from typing import NamedTuple

import torch

from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.beam_vmbp import BeamVMBP
from unfolded_vmbp.training import data, validation
from unfolded_vmbp.training.recipe import Recipe
from unfolded_vmbp.training.variety import Variety, sibling


class Lesson(NamedTuple):
    """One link, and a detector for it that shares the trained weights."""

    detector: Detector
    scenario: Scenario
    recipe: Recipe
    prior_share: float

    def sharing(self, detector: Detector) -> "Lesson":
        """The same lesson for ``detector``, as it now is."""
        return self._replace(detector=sibling(detector, self.scenario.constellation))

    def batch(self, *position: int, surplus: int = 1) -> data.Batch:
        """The batch at a position of the training stream."""
        return data.training_batch(
            self.scenario, self.recipe, *position, surplus=surplus, prior_share=self.prior_share
        )


def lessons(
    detector: Detector, scenario: Scenario, recipe: Recipe, variety: Variety, narrow: bool = True
) -> list[Lesson]:
    """A lesson for each constellation. With ``narrow``, a beam has its training width."""
    width = {"paths": detector.training_paths} if narrow and isinstance(detector, BeamVMBP) else {}
    return [
        Lesson(sibling(detector, link.constellation, **width), link, own, variety.prior_share)
        for link, own in variety.links(scenario, recipe)
    ]


def validate(taught: list[Lesson], label: str, device: torch.device) -> validation.Rows:
    """The rows of every lesson's validation set."""
    rows = []
    for detector, scenario, recipe, _ in taught:
        rows += validation.measure(scenario, recipe, {label: detector}, device)
    return rows
