"""What TensorBoard shows of a training run, besides the loss."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from unfolded_vmbp.training.module import ModelTraining
from unfolded_vmbp.training.objectives.base import Rows


class TensorBoardReport:
    """Logs each validation beside the objective's references on the same draws."""

    def __init__(
        self, task: ModelTraining, hyperparameters: Mapping[str, Any], axis: str = "snr_db"
    ) -> None:
        self.task, self.hyperparameters, self.axis = task, dict(hyperparameters), axis
        self._begun = False
        self._references: Rows = []

    def report(self, step: int) -> None:
        """Log the task's last validation and its learned values."""
        logger, objective = self.task.logger, self.task.objective
        if not isinstance(logger, TensorBoardLogger):
            return
        if not self._begun:
            self._references = objective.references(self.task.device)
        writer, rows = logger.experiment, self.task.validation_rows + self._references
        scores = {
            f"validation/{objective.metric}_{name}": objective.score(
                [row for row in rows if row["detector"] == name]
            )
            for name in dict.fromkeys(row["detector"] for row in rows)
        }
        if not self._begun:
            self._begun = True
            logger.log_hyperparams(self.hyperparameters, scores, step=step)
            overlay = {objective.metric.upper(): ["Multiline", list(scores)]}
            writer.add_custom_scalars({"Validation": overlay})
        else:
            logger.log_metrics(scores, step)
        for name, value in objective.scalars(self.task.validation_rows).items():
            writer.add_scalar(f"validation/{name}", value, step)
        for name, values in objective.model.learned_values().items():
            for layer, value in enumerate(values.tolist()):
                writer.add_scalar(f"{name}/layer_{layer:02d}", value, step)
        if (figure := objective.figure(rows, self.axis)) is not None:
            writer.add_figure(f"validation/{objective.metric}_by_snr", figure, step, close=False)
