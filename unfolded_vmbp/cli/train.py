"""``vmbp-train``: train a detector from a config."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from unfolded_vmbp.cli import launch
from unfolded_vmbp.runs import folder, training


def train(given: DictConfig | Mapping[str, Any]) -> Path:
    """Train as the config says, and return the path of ``best.ckpt``."""
    config = launch.plain(given)
    output = folder.output_dir(config)
    training.run(config)
    return output / "best.ckpt"


def _job(given: DictConfig) -> float | None:
    """The best validation score, for Hydra's sweepers to minimise."""
    config = launch.job_config(given)
    folder.output_dir(config)
    return training.run(config).score


def main() -> None:
    """The entry point."""
    launch.launch("train", _job)


if __name__ == "__main__":
    main()
