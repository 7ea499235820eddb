"""The LightningModule that trains any model."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.optim import Optimizer

from unfolded_vmbp import global_state
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.models.user_code import user_code_digest
from unfolded_vmbp.training.objectives.base import Objective, Rows, Step
from unfolded_vmbp.training.objectives.batches import TORCH
from unfolded_vmbp.training.recipe import one_cycle

_MOST_SKIPS = 20


class _Ticks:
    """An endless dummy loader. Each step draws its own batch, so prefetching cannot shift it."""

    def __iter__(self) -> Iterator[int]:
        return itertools.repeat(0)


class ModelTraining(lightning.LightningModule):
    """Minimises an objective, on batches that depend only on the seed, the rank and the step.

    Attributes:
        detector: the model, under the name by which ``last.ckpt`` has its weights.
        validation_rows: the result of the last validation.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self.objective, self.detector = objective, objective.model
        self.scenario, self.recipe = objective.scenario, objective.recipe
        self.validation_rows: Rows = []
        self._skipped, self._validated = 0, -1

    @property
    def progress(self) -> float:
        """The share of ``trainer.max_steps`` done."""
        return self.global_step / self.trainer.max_steps

    def train_dataloader(self) -> _Ticks:
        return _Ticks()

    def val_dataloader(self) -> list[int]:
        return [0]

    def configure_optimizers(self) -> Optimizer:
        trainable = [p for p in self.detector.parameters() if p.requires_grad]
        return torch.optim.Adam(trainable, betas=(0.9, 0.99), foreach=True)

    def training_step(self, tick: int, index: int) -> Tensor:
        part = index % self.trainer.accumulate_grad_batches
        # Seeded by step, so that a user's model with dropout resumes to the same weights.
        position = (TORCH, self.global_rank, self.global_step, part)
        torch.manual_seed(stream(self.recipe.seed, "train", *position).integers(2**32))
        step = Step(self.global_rank, self.global_step, part, self.progress)
        loss = self.objective.loss(step, self.device)
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        # A non-finite loss makes the gradient non-finite too, so that every rank skips the step.
        return loss if loss.is_meta or loss.isfinite() else loss * math.nan

    def on_train_batch_end(self, *_: Any) -> None:
        global_state.give_way()

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        """Go back to the last whole step: gradients that were being accumulated are not saved."""
        progress = content["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        batches = content["global_step"] * self.trainer.accumulate_grad_batches
        for counters in (progress["total"], progress["current"]):
            counters.update(dict.fromkeys(counters, batches))

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        rate = self.recipe.learning_rate * one_cycle(self.progress)
        optimizer.param_groups[0]["lr"] = rate
        self.log("train/learning_rate", rate, batch_size=1)
        if not self.global_step and user_code_digest(self.detector):
            self._warn_of_idle_parameters()
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if torch.nn.utils.get_total_norm(gradients).isfinite():
            self._skipped = 0
            return
        optimizer.zero_grad(set_to_none=True)
        self._skipped += 1
        if self._skipped >= min(_MOST_SKIPS, self.trainer.max_steps):
            raise InputError(
                f"Training stopped at step {self.global_step}: the loss or its gradient was not "
                f"finite {self._skipped} times in a row. None of those steps was applied, and "
                "best.ckpt is intact. Lower learning_rate, or use fewer iterations"
            )

    def _warn_of_idle_parameters(self) -> None:
        learning = {name: p for name, p in self.detector.named_parameters() if p.requires_grad}
        if idle := [name for name, p in learning.items() if p.grad is None]:
            warnings.warn(f"The training loss does not reach {', '.join(idle)}", stacklevel=1)

    def validation_step(self, *_: Any) -> None:
        self.log(
            "validation/score",
            self.score(),
            prog_bar=True,
            logger=False,
            batch_size=1,
            sync_dist=True,
        )

    def measure(self) -> float:
        """Run the validation set, keep its rows, and return their score."""
        self.validation_rows = self.objective.validate(self.device)
        self._validated = self.global_step
        return self.objective.score(self.validation_rows)

    def score(self) -> float:
        """The validation score of this step."""
        if self._validated != self.global_step:
            return self.measure()
        return self.objective.score(self.validation_rows)
