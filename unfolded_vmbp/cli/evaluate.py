"""``vmbp-evaluate``: sweep detectors over a scenario."""

from collections.abc import Mapping
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from unfolded_vmbp.cli import console, launch
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.reporting import report
from unfolded_vmbp.runs import folder, inherit, sweeping


def evaluate(given: DictConfig | Mapping[str, Any]) -> Results:
    """Run the sweep that the config describes, write its report, and return its results."""
    config = launch.plain(given)
    output = sweeping.output_of(config) or folder.output_dir(config)
    finished = sweeping.run(config)
    console.show_results(finished)
    console.log.info("Results: %s", output / "results.csv")
    if config.get("plots", True):
        console.log.info("Plot: %s.png", output / next(iter(report.plotted(finished))))
    return finished


def _job(config: DictConfig) -> None:
    overrides = list(HydraConfig.get().overrides.task)
    evaluate(inherit.from_checkpoint(launch.job_config(config), overrides))


def main() -> None:
    """The entry point."""
    launch.launch("evaluate", _job)


if __name__ == "__main__":
    main()
