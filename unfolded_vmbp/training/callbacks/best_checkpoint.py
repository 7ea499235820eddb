"""Keeping the best detector, and writing ``best.ckpt`` and ``last.ckpt``."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_vmbp import checkpoint
from unfolded_vmbp.training.module import ModelTraining


class AtomicIO(TorchCheckpointIO):
    """Makes Lightning write its checkpoints atomically, through ``checkpoint.write``."""

    def save_checkpoint(
        self, content: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if checkpoint.KEY in content:
            checkpoint.write(content, Path(path))
        else:  # the bare weights that a spawned process hands back
            super().save_checkpoint(content, path, storage_options)


class BestCheckpoint(lightning.Callback):
    """After each validation, saves the run's state, and the detector if it is the best so far.

    The starting point is validated too, so ``best.ckpt`` is never worse than where training began.

    Args:
        folder: None keeps the best in memory alone.
        provenance: how the run was made, in plain types.
        report: called with the step after each validation.
    """

    def __init__(
        self,
        task: ModelTraining,
        folder: Path | None,
        provenance: Mapping[str, Any],
        report: Callable[[int], None],
    ) -> None:
        self.task, self.folder, self.provenance, self.report = task, folder, provenance, report
        self.best, self.step = math.inf, -1
        self._record: dict[str, Any] | None = None

    @property
    def state_key(self) -> str:
        """The name under which ``last.ckpt`` has this callback's state, in every release."""
        return "Keeper"

    def best_record(self) -> dict[str, Any] | None:
        """The checkpoint record of the best detector so far."""
        if self.folder is None or not (self.folder / "best.ckpt").exists():
            return self._record
        return checkpoint.read(self.folder / "best.ckpt")

    def keep_best(self, record: dict[str, Any]) -> None:
        """Keep ``record`` as the best so far."""
        self._record = record
        if self.folder:
            checkpoint.write({checkpoint.KEY: record}, self.folder / "best.ckpt")

    def save_last(self, trainer: lightning.Trainer) -> None:
        """Write the state that a run resumes from."""
        if self.folder:
            trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"step": self.step}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.step = state["step"]
        # Read from the file: a run killed between its two writes has a newer best than its state.
        record = self.best_record()
        self.best = record["training"]["score"] if record else math.inf

    def on_load_checkpoint(
        self, trainer: lightning.Trainer, _: lightning.LightningModule, content: dict[str, Any]
    ) -> None:
        stored = content[checkpoint.KEY]["training"]
        own = {key: value for key, value in self.provenance.items() if key != "started_from"}
        self.provenance = own | {key: stored[key] for key in stored.keys() & {"started_from"}}

    def on_train_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        if self.best == math.inf:
            self._keep(trainer)

    def on_validation_end(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        if not trainer.sanity_checking:
            self._keep(trainer)

    def on_train_end(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        if self.step != trainer.global_step:
            self._keep(trainer)

    def on_save_checkpoint(
        self, trainer: lightning.Trainer, _: lightning.LightningModule, content: dict[str, Any]
    ) -> None:
        content.update(self._content(trainer))

    def _content(self, trainer: lightning.Trainer, **more: Any) -> dict[str, Any]:
        score = self.task.score() if self.step == trainer.global_step else None
        training = {**self.provenance, "step": trainer.global_step, "score": score, **more}
        return checkpoint.describe(self.task.detector, self.task.scenario.description, training)

    def _keep(self, trainer: lightning.Trainer) -> None:
        score, self.step = self.task.score(), trainer.global_step
        if score <= self.best:
            self.best = score
            if trainer.is_global_zero:
                self.keep_best(self._content(trainer, finished=False)[checkpoint.KEY])
        self.save_last(trainer)
        if trainer.is_global_zero:
            self.report(self.step)
