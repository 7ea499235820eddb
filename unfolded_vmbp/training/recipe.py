"""The settings of a training run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unfolded_vmbp import checks, limits
from unfolded_vmbp.channels import snr
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.search.base import checked_width
from unfolded_vmbp.models.base import Model


@dataclass(frozen=True)
class Recipe:
    """The config keys of the same names; ``configs/train.yaml`` explains each.

    A range given as ``ebno_db`` is kept as the ``snr_db`` that it stands for.
    """

    seed: int
    snr_db: tuple[float, float]
    block_length: tuple[int, int]
    csi_error_var: tuple[float, float]
    batch_size: int
    learning_rate: float
    loss_knee: float
    inner_loss: float
    hard_mining: int
    calibration_steps: int
    validation_vectors: int

    @classmethod
    def from_config(cls, config: Mapping[str, Any], scenario: Scenario | None = None) -> "Recipe":
        """Check the keys. A list of SNRs, block lengths or σ_e² stands for its whole range."""
        lengths = [
            checks.integer("block_length", n) for n in checks.as_list(config["block_length"])
        ]
        shortest, longest = _extent("block_length", lengths, 1)
        return cls(
            checks.integer("seed", config["seed"], minimum=0),
            _extent("snr_db", snr.snrs_of(config, scenario), snr.LOWEST_DB),
            (int(shortest), int(longest)),
            _extent("csi_error_var", config["csi_error_var"], 0),
            checks.integer("batch_size", config["batch_size"]),
            checks.number("learning_rate", config["learning_rate"], low=0),
            checks.number("loss_knee", config["loss_knee"], low=1e-6),
            checks.number("inner_loss", config["inner_loss"], low=0),
            checks.integer("hard_mining", config["hard_mining"]),
            checks.integer("calibration_steps", config["calibration_steps"], minimum=0),
            checks.integer("validation_vectors", config["validation_vectors"]),
        )

    @property
    def imperfect(self) -> bool:
        """Whether the detector is given channel estimates."""
        return self.csi_error_var[1] > 0

    def require_room(self, model: Model, scenario: Scenario) -> None:
        """Refuse a batch, or a step of ``model`` on it, beyond the ``limits``."""
        (antennas, users), (shortest, longest) = scenario.largest_size, self.block_length
        name = "batch_size" if self.batch_size >= longest else "block_length"
        vectors, size = max(self.batch_size, longest), f"{antennas}×{users}"
        keys = f"{name}={vectors}" + f", hard_mining={self.hard_mining}" * (self.hard_mining > 1)
        drawn = checks.at_most(
            f"vectors at once ({keys})", vectors * self.hard_mining, limits.VECTORS
        )
        numbers = (
            drawn * (antennas + users) + max(1, self.batch_size // shortest) * antennas * users
        )
        checks.at_most(f"numbers in a batch ({keys}, {size})", numbers, limits.ARRAY)
        if isinstance(model, Detector):
            each = model.workspace(antennas, users)
            checks.at_most("validation_vectors", self.validation_vectors, limits.VALIDATION)
        else:
            each, held = antennas * users, self.validation_vectors
            things = f"numbers in the validation slots (validation_vectors={held}, {size})"
            checks.at_most(things, held * each, limits.STEP)
        layers = getattr(model, "iterations", 1)
        if paths := getattr(model, "training_paths", None):  # a layer for each user
            width = checked_width("training_paths", paths, scenario.constellation, users)
            each, layers = width * (users + scenario.order), users
        things = f"numbers in a training step ({name}={vectors}, {size}, {layers} layers)"
        checks.at_most(things, vectors * each * max(1, layers), limits.STEP)


def one_cycle(progress: float) -> float:
    """The learning rate over its peak: a warm-up for 15% of the run, then a cosine decay."""
    if progress < 0.15:
        return 0.04 + 0.96 * progress / 0.15
    return (1 + math.cos(math.pi * (progress - 0.15) / 0.85)) / 2


def _extent(name: str, value: object, low: float) -> tuple[float, float]:
    values = [checks.number(name, item, low) for item in checks.as_list(value)]
    if not values:
        raise checks.InputError(f"{name} needs at least one value")
    return min(values), max(values)
