"""The objective of a detector: the cross-entropy of its symbols, validated by its SER."""

from contextlib import suppress
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_vmbp import registry
from unfolded_vmbp.channels.scenario import Scenario, title
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.reporting import plots
from unfolded_vmbp.training.constellation_mix import ConstellationMix
from unfolded_vmbp.training.objectives import batches, validation
from unfolded_vmbp.training.objectives.base import Objective, Rows, Step
from unfolded_vmbp.training.objectives.cases import TrainingCase, training_cases
from unfolded_vmbp.training.objectives.losses import training_loss
from unfolded_vmbp.training.recipe import Recipe

_MINING_FROM = 0.3


class CrossEntropyObjective(Objective):
    """Trains a detector on y = Hx + w. The constellations of the mix take turns."""

    metric = "ser"
    model: Detector

    def __init__(
        self, model: Detector, scenario: Scenario, recipe: Recipe, mix: ConstellationMix
    ) -> None:
        super().__init__(model, scenario, recipe, mix)
        self.cases = self._cases_of(model)

    def training_attributes(self, detector: Any) -> dict[str, Any]:
        """Attributes that the detector has only while its layers are trained and validated."""
        return {}

    def batch_loss(self, detector: Any, batch: batches.Batch, progress: float) -> Tensor:
        """The loss of one case's detector on its batch."""
        return training_loss(detector, batch, self.recipe, progress)

    def loss(self, step: Step, device: torch.device) -> Tensor:
        case = self.cases[step.number % len(self.cases)]
        mining = step.progress >= _MINING_FROM and not self.model.joint
        surplus = self.recipe.hard_mining if mining else 1
        position = (batches.DESCENT, step.rank, step.number, step.part)
        batch = case.batch(*position, surplus=surplus).to(device)
        if surplus > 1:
            batch = batches.hardest(batch, case.detector, surplus)
        return self.batch_loss(case.detector, batch, step.progress)

    def validate(self, device: torch.device) -> Rows:
        return _rows(self.cases, "trained", device)

    def score(self, rows: Rows) -> float:
        return validation.score(rows)

    def references(self, device: torch.device) -> Rows:
        """The rows of the untrained detector and of L-MMSE."""
        rows = []
        # A module that was changed after it was built may not be rebuilt untrained.
        twin = None
        with suppress(InputError, TypeError), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.recipe.seed)
            twin = registry.untrained_twin(self.model)
        if twin is not None:
            rows = _rows(self._cases_of(twin), "untrained", device)
        linear = registry.detector("lmmse", constellation=self.scenario.constellation)
        cases = training_cases(linear, self.scenario, self.recipe, self.mix)
        return rows + _rows(cases, "lmmse", device)

    def scalars(self, rows: Rows) -> dict[str, float]:
        errors = [row["channel_nmse"] for row in rows if row["channel_nmse"]]
        return {"channel_nmse": sum(errors) / len(errors)} if errors else {}

    def figure(self, rows: Rows, axis: str) -> Figure:
        """The SER on the first constellation."""
        scenario = self.cases[0].scenario
        rows = [row for row in rows if row["constellation"] == scenario.constellation.name]
        bound = scenario.constellation if scenario.channel.unit_norm else None
        return plots.sweep_figure(rows, "ser", title(scenario.description), bound, axis)

    def _cases_of(self, detector: Detector) -> list[TrainingCase]:
        attributes = self.training_attributes(detector)
        return training_cases(detector, self.scenario, self.recipe, self.mix, **attributes)


def _rows(cases: list[TrainingCase], label: str, device: torch.device) -> Rows:
    rows = []
    for detector, scenario, recipe, _ in cases:
        rows += validation.measure(scenario, recipe, {label: detector}, device)
    return rows
