"""``vmbp-train``: train a detector from a config."""

import logging
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from unfolded_vmbp import checkpoint, checks
from unfolded_vmbp.channels import scenario as scenarios
from unfolded_vmbp.channels import snr
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.cli import console, folder, launch, objects, precedence
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.training.recipe import Recipe
from unfolded_vmbp.training.variety import Variety


def train(given: DictConfig | Mapping[str, Any]) -> Path:
    """Train as the config says, and return the path of ``best.ckpt``."""
    config = precedence.as_run(launch.plain(given))
    scenario, device = objects.scenario(config), objects.device(config["device"])
    output, recipe = folder.output_dir(config), Recipe.from_config(config, scenario)
    variety = Variety.from_config(config)
    # Under DDP every rank runs this function, and the others find the first one's files.
    leader = all(
        os.environ.get(key, "0") == "0"
        for key in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )
    if leader:
        folder.require_free(output, config["resume"], "last.ckpt", config)
    if (
        config["resume"]
        and not (output / "config.yaml").exists()
        and not (output / "last.ckpt").exists()
    ):
        raise InputError(f"Nothing to resume: {output} has no last.ckpt. Check output_dir")
    torch.manual_seed(recipe.seed)  # for a user's detector that starts from random weights
    detector = _detector(config, scenario)
    if config["resume"] and (output / "last.ckpt").exists():
        _require_same_run(output / "last.ckpt", detector, scenario, recipe, variety)

    from unfolded_vmbp.training.run import Run  # Lightning takes seconds to import

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    placement = {"accelerator": device.type} | (
        {} if device.index is None else {"devices": [device.index]}
    )
    run = Run(
        detector,
        scenario,
        recipe,
        {"devices": 1, **placement, **config["trainer"]},
        output,
        config["name"],
        snr.axis_of(config),
        variety,
    )
    if leader:
        folder.save_config(output, config)
        console.log.info("Training on %s, into %s", scenarios.title(scenario.description), output)
    run.fit()
    if leader:
        best = checkpoint.read(output / "best.ckpt")["training"]
        console.log.info("Best checkpoint: %s (step %d)", output / "best.ckpt", best["step"])
        console.log.info("TensorBoard: tensorboard --logdir %s", output)
    return output / "best.ckpt"


def _detector(config: Mapping[str, Any], scenario: scenarios.Scenario) -> Detector:
    arguments = dict(config["model"])
    name, target = arguments.pop("name", None), arguments.pop("_target_", None)
    for key in ("order", "constellation"):
        if (value := arguments.pop(key, config.get(key))) != config.get(key):
            raise InputError(f"Set {key}={value}, not model.{key}: the data needs it too")
    if target is None:
        cls = registry.DETECTORS[checks.choice("model.name", name, registry.DETECTORS)]
    else:
        cls = objects.detector_class(target)
    if config["init_from"] is None:
        return registry.build(cls, {"constellation": scenario.constellation, **arguments})
    start = checkpoint.load(config["init_from"], cls, constellation=scenario.constellation)
    if type(start) is not cls:
        held = registry.name_of(type(start))
        raise InputError(f"init_from={config['init_from']} holds a {held}; add model={held}")
    return start


def _require_same_run(
    last: Path, detector: Detector, scenario: scenarios.Scenario, recipe: Recipe, variety: Variety
) -> None:
    record = checkpoint.read(last)
    settings = asdict(recipe) | variety.record
    stored = scenarios.identity(record["scenario"]) | {
        key: record["training"].get(key) for key in settings
    }
    changed = checks.differences(
        stored | {"model": {"name": record["detector"], **record["arguments"]}},
        scenarios.identity(scenario.description)
        | settings
        | {"model": {"name": registry.name_of(type(detector)), **detector.arguments}},
    )
    if changed:
        raise InputError(
            f"Cannot resume {last}: it was started with other settings (stored vs given): "
            f"{'; '.join(changed)}. Repeat the first command with resume=true; "
            "only trainer.* may change"
        )


def _job(config: DictConfig) -> None:
    # Saturated beliefs make denormal gradients, on which a CPU is many times slower.
    torch.set_flush_denormal(True)
    train(launch.job_config(config))


def main() -> None:
    """The entry point."""
    launch.launch("train", _job)


if __name__ == "__main__":
    main()
