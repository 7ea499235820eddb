"""One training run, from a detector and a scenario to the best checkpoint."""

import errno
import logging
import re
import signal
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfolded_vmbp import checkpoint, checks, global_state, registry, signals, storage
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.scenario import Scenario, identity
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.training.callbacks.best_checkpoint import AtomicIO, BestCheckpoint
from unfolded_vmbp.training.callbacks.progress_bar import StepBar
from unfolded_vmbp.training.callbacks.stopper import Stopped, Stopper, interrupt
from unfolded_vmbp.training.callbacks.tensorboard import TensorBoardReport
from unfolded_vmbp.training.constellation_mix import ConstellationMix
from unfolded_vmbp.training.module import ModelTraining
from unfolded_vmbp.training.objectives import objective_of
from unfolded_vmbp.training.recipe import Recipe

_log = logging.getLogger(__name__)
# Advice on resuming loaders, moot for data drawn from the step number, and a deprecation that
# Lightning itself triggers in torch.
_IRRELEVANT = (".*resuming from a checkpoint that ended.*", ".*isinstance.treespec, LeafSpec.*")
_FULL = ("32", "32-true", "None")
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_MIXED = ("16", "16-mixed", "bf16", "bf16-mixed")


class Run:
    """A training run, checked on construction. Nothing is written until ``fit``.

    Args:
        trainer_arguments: for Lightning's ``Trainer``. With ``max_steps=0``, only the soft output
            of a trained detector is fitted.
        folder: None to write nothing.
        experiment: the config's name, so that an evaluation can find the baselines again.
        axis: "snr_db" or "ebno_db", for the validation figure.
    """

    def __init__(
        self,
        detector: Model,
        scenario: Scenario,
        recipe: Recipe,
        trainer_arguments: Mapping[str, Any],
        folder: Path | None,
        experiment: str,
        axis: str = "snr_db",
        mix: ConstellationMix | None = None,
    ) -> None:
        name = registry.name_of(type(detector))
        objective_class = objective_of(detector)
        if objective_class is None or not list(detector.parameters()):
            raise checks.InputError(f"model {name} has nothing to train")
        calibrates = detector.trained_with is not None and objective_class.calibrates
        self.steps = checks.integer(
            "trainer.max_steps", trainer_arguments.get("max_steps"), minimum=int(not calibrates)
        )
        for split in ("train", "validation"):  # a file may be too small for its split
            scenario.channel.draw(stream(recipe.seed, split), 1, split)
        # Parameters that the user froze stay frozen, unless all are, as in a loaded model.
        if not any(parameter.requires_grad for parameter in detector.train().parameters()):
            detector.requires_grad_(True)
        objective = objective_class(detector, scenario, recipe, mix or ConstellationMix())
        if (readout := objective.readout) is not None:
            # The readout is frozen for now, or it would hide errors from the loss, not remove them.
            readout.requires_grad_(False)
        self.task, self.folder = ModelTraining(objective), folder
        provenance = {"experiment": experiment, **asdict(recipe), "max_steps": self.steps}
        provenance |= {key: value for key, value in objective.mix.record.items() if value}
        if detector.trained_with is not None:
            provenance["started_from"] = detector.trained_with
        link = scenario.description | {"constellation": scenario.constellation.name}
        shown = {"model": name, **registry.plain_arguments(detector), **link, **provenance}
        self.checkpoints = BestCheckpoint(
            self.task, folder, provenance, TensorBoardReport(self.task, shown, axis).report
        )
        wanted = trainer_arguments.get("enable_progress_bar", True)
        self.quiet = not (wanted and global_state.may_draw_progress())
        self.trainer = self._trainer({**trainer_arguments, "enable_progress_bar": not self.quiet})

    def _trainer(self, arguments: dict[str, Any]) -> lightning.Trainer:
        checks.arguments("trainer", lightning.Trainer, arguments)
        precision = str(arguments.pop("precision", None))
        if precision in _MIXED:
            _log.info("trainer.precision=%s has no effect: detectors need all 32 bits", precision)
        elif precision in ("64", "64-true"):
            arguments["precision"] = "64-true"
        elif precision not in _FULL:
            raise checks.InputError(
                f"trainer.precision={precision} is not supported: detectors use complex "
                "numbers, in 32 or 64 bits. Leave it out"
            )
        devices = arguments.get("devices")
        one = devices in (1, "1") or (isinstance(devices, list) and len(devices) == 1)
        alone = one and arguments.get("num_nodes", 1) == 1
        if self.folder is None and not alone:
            raise checks.InputError("Training in several processes needs an output_dir")
        callbacks = [
            self.checkpoints,
            Stopper(self.checkpoints.save_last),
            *[StepBar()] * (not self.quiet),
        ]
        callbacks += checks.as_list(arguments.pop("callbacks", None))  # type: ignore[arg-type]
        # A task of a SLURM job array must not be taken for one rank of a DDP run.
        plugins = [AtomicIO(), *[LightningEnvironment()] * alone]
        logger = self.folder and TensorBoardLogger(self.folder, "", "", default_hp_metric=False)
        own = {
            "logger": logger or False,
            "callbacks": callbacks,
            "plugins": plugins + checks.as_list(arguments.pop("plugins", None)),
            "enable_checkpointing": False,
            "default_root_dir": self.folder,
        }
        if alone:
            # Lightning took it from the environment, on import.
            rank_zero_only.rank = 0  # type: ignore[attr-defined]
        try:
            return lightning.Trainer(**{**own, **arguments, "max_steps": self.steps})
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise checks.InputError(f"Lightning refused the trainer settings: {error}") from error

    def fit(self) -> dict[str, Any] | None:
        """Train, from ``last.ckpt`` if the folder has one, and calibrate the best detector.

        Returns:
            Its record, and the detector has its weights. None on a rank other than the first.
        """
        if self.steps:
            self._descend()
        elif self.checkpoints.best_record() is None:
            self.checkpoints.keep_best(self.starting_record())
        record = self.checkpoints.best_record() if self.trainer.is_global_zero else None
        if record is None:
            return None
        detector, training = self.task.detector, record["training"] | {"finished": True}
        detector.cpu().load_state_dict(record["weights"])
        objective = self.task.objective
        if objective.calibrates and not training.get("calibrated"):
            most = 4 * (self.steps or training["max_steps"])
            steps = min(objective.recipe.calibration_steps, most)
            objective.calibrate(steps, self.quiet)
            training["calibrated"] = steps > 0
        record = checkpoint.describe(detector, record["scenario"], training)[checkpoint.KEY]
        self.checkpoints.keep_best(record)
        return record

    def _descend(self) -> None:
        last = self.folder and self.folder / "last.ckpt"
        with _ignoring(_IRRELEVANT), signals.handled(signal.SIGINT, interrupt):
            try:
                self.trainer.fit(
                    self.task, ckpt_path=last if last and last.exists() else None, weights_only=True
                )
            except Stopped as stopped:
                if not self.trainer.is_global_zero:  # or Lightning would kill the first rank
                    raise SystemExit(0) from None
                signals.stop(stopped.number)
            except OSError as error:
                if self.folder is None or error.errno not in _NO_ROOM or error.filename:
                    raise
                with storage.writing(self.folder / "events.out.tfevents.*"):  # the others are named
                    raise

    def starting_record(self) -> dict[str, Any]:
        """The trained detector's checkpoint record, with the settings of this calibration."""
        task, detector = self.task, self.task.detector
        assert detector.trained_on is not None and detector.trained_with is not None
        training = detector.trained_with | {"calibrated": False, "finished": False}
        same_link = identity(detector.trained_on) == identity(task.scenario.description)
        if not (same_link and asdict(task.recipe).items() <= training.items()):
            training["calibrated_on"] = task.scenario.description | asdict(task.recipe)
        return checkpoint.describe(detector, detector.trained_on, training)[checkpoint.KEY]


@contextmanager
def _ignoring(messages: Iterable[str]) -> Iterator[None]:
    """Hide these warnings. ``catch_warnings`` would also undo other threads' filters at its end."""
    own = [("ignore", re.compile(message), Warning, None, 0) for message in messages]
    filters: Any = warnings.filters
    filters[:0] = own
    try:
        yield
    finally:
        for each in own:
            with suppress(ValueError):  # the program has reset its filters
                filters.remove(each)
