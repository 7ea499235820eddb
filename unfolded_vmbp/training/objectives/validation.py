"""The fixed validation set: the same draws at every check, from a stream of its own."""

import itertools

import numpy as np
import torch

from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.training.objectives.base import Rows
from unfolded_vmbp.training.recipe import Recipe


def plan(recipe: Recipe) -> Plan:
    """SNRs across the training range; with imperfect CSI, at two block lengths and two σ_e²."""
    lengths, errors = [min(recipe.block_length[1], 8)], [0.0]
    if recipe.imperfect:
        lengths = np.geomspace(*recipe.block_length, 4)[1:3].round().astype(int).tolist()
        least, most = np.sqrt(recipe.csi_error_var)
        errors = (np.linspace(least, most, 4)[1:3] ** 2).tolist()
    snrs = np.linspace(*recipe.snr_db, 3 if recipe.imperfect else 5).tolist()
    points = dict.fromkeys(itertools.starmap(Point, itertools.product(snrs, lengths, errors)))
    vectors = recipe.validation_vectors
    return Plan(tuple(points), 2**62, 1, vectors, vectors, recipe.seed, split="validation")


def measure(
    scenario: Scenario, recipe: Recipe, detectors: dict[str, Detector], device: torch.device
) -> Rows:
    """The rows of a sweep of ``detectors`` over the validation set."""
    sweep = Sweep(scenario, [SweepEntry(*item) for item in detectors.items()], plan(recipe), device)
    sweep.run()
    return Results.of(sweep).rows()


def score(rows: Rows) -> float:
    """The geometric mean SER, so that high SNRs count as much as low ones.

    Each point gets ten more errors, or one with next to none would decide by chance.
    """
    return float(
        np.exp(np.mean([np.log((row["symbol_errors"] + 10) / row["symbols"]) for row in rows]))
    )
