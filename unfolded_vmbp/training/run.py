"""One training run, from a detector and a scenario to ``best.ckpt``."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfolded_vmbp import checkpoint, checks
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.baselines.sphere import Sphere
from unfolded_vmbp.detectors.cascade import Cascade
from unfolded_vmbp.training.board import Board
from unfolded_vmbp.training.calibrate import calibrate, readout_of
from unfolded_vmbp.training.keeper import AtomicIO, Keeper
from unfolded_vmbp.training.lessons import lessons
from unfolded_vmbp.training.module import DetectorTraining
from unfolded_vmbp.training.recipe import Recipe
from unfolded_vmbp.training.variety import Variety

# Advice on resuming loaders, moot for data drawn from the step number, and a deprecation that
# Lightning itself triggers in torch.
_IRRELEVANT = (".*resuming from a checkpoint that ended.*", ".*isinstance.treespec, LeafSpec.*")


class _StepBar(RichProgressBar):
    """Lightning's bar without the epoch, which means nothing for an endless stream."""

    def _get_train_description(self, current_epoch: int) -> str:
        return "Training"


class Run:
    """A training run, checked on construction. Nothing is written until ``fit``.

    Args:
        trainer_arguments: for Lightning's ``Trainer``.
        experiment: the config's name, so that an evaluation can find the baselines again.
        axis: "snr_db" or "ebno_db", for the validation figure.
    """

    def __init__(
        self,
        detector: Detector,
        scenario: Scenario,
        recipe: Recipe,
        trainer_arguments: Mapping[str, Any],
        folder: Path,
        experiment: str,
        axis: str = "snr_db",
        variety: Variety | None = None,
    ) -> None:
        name = registry.name_of(type(detector))
        if isinstance(detector, Cascade | Sphere) or not list(detector.parameters()):
            raise checks.InputError(f"model {name} has nothing to train")
        for split in ("train", "validation"):  # a file may be too small for its split
            scenario.channel.draw(stream(recipe.seed, split), 1, split)
        detector.train().requires_grad_(True)
        if (readout := readout_of(detector)) is not None:
            # Left to learn now, the readout would hide errors from the loss, not remove them.
            readout.requires_grad_(False)
        self.task, self.folder = DetectorTraining(detector, scenario, recipe, variety), folder
        steps = checks.integer("trainer.max_steps", trainer_arguments.get("max_steps"))
        provenance = {"experiment": experiment, **asdict(recipe), "max_steps": steps}
        provenance |= {key: value for key, value in self.task.variety.record.items() if value}
        link = scenario.description | {"constellation": scenario.constellation.name}
        board = Board(self.task, {"model": name, **detector.arguments, **link, **provenance}, axis)
        self.quiet = not trainer_arguments.get("enable_progress_bar", True)
        callbacks: list[lightning.Callback] = [Keeper(self.task, folder, provenance, board.report)]
        own = {
            "logger": TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
            "callbacks": callbacks if self.quiet else [*callbacks, _StepBar()],
            "plugins": [AtomicIO()],
            "enable_checkpointing": False,
            "default_root_dir": folder,
        }
        checks.arguments("trainer", lightning.Trainer, trainer_arguments)
        try:
            self.trainer = lightning.Trainer(**{**own, **trainer_arguments, "max_steps": steps})
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise checks.InputError(f"Lightning refused the trainer settings: {error}") from error

    def fit(self) -> None:
        """Train, from ``last.ckpt`` if the folder has one, and calibrate the best detector."""
        last = self.folder / "last.ckpt"
        with warnings.catch_warnings():
            for message in _IRRELEVANT:
                warnings.filterwarnings("ignore", message)
            self.trainer.fit(
                self.task, ckpt_path=last if last.exists() else None, weights_only=True
            )
        if self.trainer.is_global_zero and readout_of(self.task.detector) is not None:
            self._calibrate_best(self.task.detector)

    def _calibrate_best(self, detector: Detector) -> None:
        path, task = self.folder / "best.ckpt", self.task
        record = checkpoint.read(path)
        if record["training"].get("calibrated"):
            return
        detector.cpu().load_state_dict(record["weights"])
        trained = checkpoint.read(self.folder / "last.ckpt")["training"]["step"]
        steps = min(task.recipe.calibration_steps, 4 * trained)
        readout = readout_of(detector)
        assert readout is not None
        taught = lessons(detector, task.scenario, task.recipe, task.variety, narrow=False)
        with torch.enable_grad():
            calibrate(readout, taught, steps, self.quiet)
        training = record["training"] | {"calibrated": steps > 0}
        checkpoint.write(checkpoint.describe(detector, record["scenario"], training), path)
