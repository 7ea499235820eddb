"""The interface between the trainer and an objective."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.training.constellation_mix import ConstellationMix
from unfolded_vmbp.training.recipe import Recipe

Rows = list[dict[str, Any]]
"""Validation results. Each row has its model's label under "detector"."""


class Step(NamedTuple):
    """A place in the training stream. A batch depends on this and on the seed alone.

    Attributes:
        part: counts the batches whose gradients are accumulated in one step.
        progress: the share of the run's steps that are done.
    """

    rank: int
    number: int
    part: int
    progress: float


class Objective(ABC):
    """All that training knows of a model. A model names its own in ``training_objective``."""

    metric: ClassVar[str]
    """What ``score`` measures, for TensorBoard's tags."""
    calibrates: ClassVar[bool] = False
    """Whether a soft output is fitted after the layers are trained."""

    def __init__(
        self, model: Model, scenario: Scenario, recipe: Recipe, mix: ConstellationMix
    ) -> None:
        self.model, self.scenario, self.recipe, self.mix = model, scenario, recipe, mix

    @abstractmethod
    def loss(self, step: Step, device: torch.device) -> Tensor:
        """Draw the step's batch, and return the model's loss on it."""

    @abstractmethod
    def validate(self, device: torch.device) -> Rows:
        """The model's rows, labelled "trained", on draws that are the same at every call."""

    @abstractmethod
    def score(self, rows: Rows) -> float:
        """One number for a model's rows; lower is better."""

    def references(self, device: torch.device) -> Rows:
        """The rows of other models on the same draws, for TensorBoard to show beside it."""
        return []

    def scalars(self, rows: Rows) -> dict[str, float]:
        """What else TensorBoard shows of the model's rows."""
        return {}

    def figure(self, rows: Rows, axis: str) -> Figure | None:
        """The rows of the model and its references, against "snr_db" or "ebno_db"."""
        return None

    @property
    def readout(self) -> nn.Module | None:
        """The part of the model that ``calibrate`` fits. It is frozen while the layers learn."""
        return None

    def calibrate(self, steps: int, quiet: bool) -> None:
        """Fit the readout, if the objective ``calibrates``."""
        raise NotImplementedError
