"""What TensorBoard shows of a training run, besides the loss."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger

from unfolded_vmbp.channels.scenario import title
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.evaluation import plots
from unfolded_vmbp.evaluation.contenders import untrained_twin
from unfolded_vmbp.training import validation
from unfolded_vmbp.training.lessons import lessons, validate
from unfolded_vmbp.training.module import DetectorTraining


class Board:
    """Logs each validation beside the untrained detector's and L-MMSE's on the same draws."""

    def __init__(
        self, task: DetectorTraining, hyperparameters: Mapping[str, Any], axis: str = "snr_db"
    ) -> None:
        self.task, self.hyperparameters, self.axis = task, dict(hyperparameters), axis
        self._begun = False

    @cached_property
    def _references(self) -> validation.Rows:
        task = self.task
        detectors: dict[str, Detector] = {
            "lmmse": registry.detector("lmmse", constellation=task.scenario.constellation)
        }
        # A module that was changed after it was built may have no twin.
        with suppress(InputError, TypeError), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(task.recipe.seed)
            detectors = {"untrained": untrained_twin(task.detector)} | detectors
        return [
            row
            for label, detector in detectors.items()
            for row in validate(
                lessons(detector, task.scenario, task.recipe, task.variety), label, task.device
            )
        ]

    def report(self, step: int) -> None:
        """Log the task's last validation and its learned values."""
        logger = self.task.logger
        if not isinstance(logger, TensorBoardLogger):
            return
        writer, rows = logger.experiment, self.task.validation_rows + self._references
        scores = {
            f"validation/ser_{name}": validation.score(
                [row for row in rows if row["detector"] == name]
            )
            for name in dict.fromkeys(row["detector"] for row in rows)
        }
        if not self._begun:
            self._begun = True
            logger.log_hyperparams(self.hyperparameters, scores, step=step)
            writer.add_custom_scalars({"Validation": {"SER": ["Multiline", list(scores)]}})
        else:
            logger.log_metrics(scores, step)
        errors = [row["channel_nmse"] for row in self.task.validation_rows if row["channel_nmse"]]
        if errors:
            writer.add_scalar("validation/channel_nmse", sum(errors) / len(errors), step)
        for name, values in self.task.detector.learned_values().items():
            for layer, value in enumerate(values.tolist()):
                writer.add_scalar(f"{name}/layer_{layer:02d}", value, step)
        scenario = self.task.lessons[0].scenario
        rows = [row for row in rows if row["constellation"] == scenario.constellation.name]
        bound = scenario.constellation if scenario.channel.unit_norm else None
        figure = plots.sweep_figure(rows, "ser", title(scenario.description), bound, self.axis)
        writer.add_figure("validation/ser_by_snr", figure, step, close=False)
