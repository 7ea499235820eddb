"""A training from its config: the detector and the run."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from unfolded_vmbp import checkpoint, checks, global_state, registry, signals
from unfolded_vmbp.channels import scenario as scenarios
from unfolded_vmbp.channels import snr
from unfolded_vmbp.checkpoint.saving import verified
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.runs import folder, objects, precedence, resuming
from unfolded_vmbp.training.constellation_mix import ConstellationMix
from unfolded_vmbp.training.recipe import Recipe

_log = logging.getLogger(__name__)


class Trained(NamedTuple):
    """The best detector and its validation score. Under DDP only the first rank has a score."""

    detector: Model
    score: float | None


def run(given: Mapping[str, Any]) -> Trained:
    """Train as a plain config says, into its folder if it has one."""
    config = precedence.as_run(given)
    scenario, device = objects.scenario(config), objects.device(config["device"])
    output, recipe = folder.optional_output_dir(config), Recipe.from_config(config, scenario)
    mix, typed = ConstellationMix.from_config(config), config.pop("typed_model_keys", None)
    with _own_state(recipe.seed), signals.stoppable():
        detector = _detector(config, scenario, checks.as_list(typed))
        recipe.require_room(detector, scenario)
        if detector is config["model"] and (output or mix.constellations):
            _require_rebuilt(detector)

        from unfolded_vmbp.training.run import Run  # Lightning takes seconds to import

        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)  # its import resets it
        placement = {"accelerator": device.type, "devices": 1}
        placement |= {} if device.index is None else {"devices": [device.index]}
        training = Run(
            detector,
            scenario,
            recipe,
            {**placement, **config["trainer"]},
            output,
            config["name"],
            snr.axis_of(config),
            mix,
        )
        # Under DDP every rank runs this function, and the others find the first one's files.
        owned = output if training.trainer.is_global_zero else None
        marker = "last.ckpt" if training.steps else "best.ckpt"
        with folder.claimed(owned, config["resume"], marker):
            if owned:
                if (last := owned / "last.ckpt").exists():
                    started = config["init_from"] is not None
                    resuming.require_same_run(last, detector, scenario, recipe, mix, started)
                elif not training.steps and (owned / "best.ckpt").exists():
                    resuming.require_same_fit(owned / "best.ckpt", training.starting_record())
                folder.save_config(owned, config | _model_as_run(config, detector))
                _log.info("Training on %s, into %s", scenarios.title(scenario.description), owned)
            record = training.fit()
    if record is None:
        return Trained(detector, None)
    detector.trained_on, detector.trained_with = record["scenario"], record["training"]
    if output:
        best, step = output / "best.ckpt", record["training"]["step"]
        _log.info("Best checkpoint: %s (step %d)", best, step)
        _log.info("TensorBoard: tensorboard --logdir %s", output)
    return Trained(detector.eval().requires_grad_(False), record["training"]["score"])


@contextmanager
def _own_state(seed: int) -> Iterator[None]:
    """Set torch's seed and denormal mode for training, and restore the global state afterwards."""
    flushing = not torch.tensor(1e-30, dtype=torch.float32) * 1e-10
    # The seed is for a user's detector that starts from random weights.
    with global_state.training(seed), torch.enable_grad():
        # Saturated beliefs make denormal gradients, on which a CPU is many times slower.
        torch.set_flush_denormal(True)
        try:
            yield
        finally:
            torch.set_flush_denormal(flushing)


def _detector(
    config: Mapping[str, Any], scenario: scenarios.Scenario, typed: list[object]
) -> Model:
    points, start = scenario.constellation, config["init_from"]
    if isinstance(module := config["model"], Model):
        if module.sent_constellation != points:
            raise InputError(
                f"model detects {module.sent_constellation.title}, and the link sends "
                f"{points.title}. Set constellation= to the model's"
            )
        return module
    arguments = dict(config["model"])
    name, target = arguments.pop("name", None), arguments.pop("_target_", None)
    for key in ("order", "constellation"):
        if (value := arguments.pop(key, config.get(key))) != config.get(key):
            raise InputError(f"Set {key}={value}, not model.{key}: the data needs it too")
    if target is None:
        cls = registry.MODELS[checks.choice("model.name", name, registry.MODELS)]
    else:
        cls = objects.detector_class(target)
    if start is None:
        return registry.build(cls, {"constellation": points, **arguments})
    held = checkpoint.read(checkpoint.locate(start))["detector"]
    if not issubclass(cls, registry.MODELS.get(held, Model)) or (target is None and held != name):
        remedy = f"model={held}"
        if held not in registry.MODELS:
            remedy = f"model=custom model._target_={held}"
        raise InputError(f"init_from={start} holds a {held}; add {remedy}")
    # The checkpoint's arguments are kept, except for those that the user has set.
    changes = {key: value for key, value in arguments.items() if key in typed}
    return checkpoint.load(start, cls, constellation=points, **changes)


def _require_rebuilt(module: Model) -> None:
    try:
        verified(module)
    except checkpoint.CheckpointError as error:
        raise InputError(
            f"{error}. As it is, it trains only without output_dir and constellations"
        ) from error


def _model_as_run(config: Mapping[str, Any], detector: Model) -> dict[str, Any]:
    if isinstance(config["model"], Model) or config["init_from"] is None:
        return {}
    named = {key: value for key, value in config["model"].items() if key in ("name", "_target_")}
    own = {k: v for k, v in detector.arguments.items() if k not in ("order", "constellation")}
    return {"model": named | own}
