"""Refusing to resume a training with other settings than it began with."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unfolded_vmbp import checkpoint, checks, registry
from unfolded_vmbp.channels.scenario import Scenario, identity
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.training.constellation_mix import ConstellationMix
from unfolded_vmbp.training.recipe import Recipe

_START = ("experiment", "seed", "step", "score")
"""The fields that identify the checkpoint from which fine-tuning started."""


def require_same_run(
    last: Path,
    detector: Model,
    scenario: Scenario,
    recipe: Recipe,
    mix: ConstellationMix,
    fine_tuning: bool,
) -> None:
    """Compare with ``last.ckpt``; when ``fine_tuning``, also where it started from."""
    record, settings = checkpoint.read(last), asdict(recipe) | mix.record
    stored = identity(record["scenario"]) | {key: record["training"].get(key) for key in settings}
    model = {"name": registry.name_of(type(detector)), **registry.plain_arguments(detector)}
    _require_same(
        last,
        stored | {"model": {"name": record["detector"], **record["arguments"]}},
        identity(scenario.description) | settings | {"model": model},
    )
    if fine_tuning:
        starts = (record["training"].get("started_from"), detector.trained_with)
        _require_same(last, *({"init_from": s and {k: s.get(k) for k in _START}} for s in starts))


def require_same_fit(best: Path, start: Mapping[str, Any]) -> None:
    """Compare with ``best.ckpt``, for a run that only calibrates and has no ``last.ckpt``."""
    stored, given = (
        {"name": record["detector"], "model": record["arguments"]}
        | {k: v for k, v in record["training"].items() if k not in ("calibrated", "finished")}
        for record in (checkpoint.read(best), start)
    )
    _require_same(best, stored, given)


def _require_same(path: Path, stored: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    if changed := checks.differences(stored, given):
        raise InputError(
            f"Cannot resume {path}: it was started with other settings (stored vs given): "
            f"{'; '.join(changed)}. Repeat the first command with resume=true; "
            "only trainer.* may change"
        )
