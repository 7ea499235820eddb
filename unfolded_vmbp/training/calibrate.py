"""Fitting the soft output's readout, after the layers are trained."""

import torch
from rich.progress import track

from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors.gram_vmbp import GramNetwork
from unfolded_vmbp.detectors.inputs import prepare
from unfolded_vmbp.training import data
from unfolded_vmbp.training.loss import cross_entropy
from unfolded_vmbp.training.recipe import Recipe, one_cycle

_LEARNING_RATE, _TOP_WEIGHT = 0.02, 8.0


def calibrate(
    detector: GramNetwork, scenario: Scenario, recipe: Recipe, steps: int, quiet: bool
) -> None:
    """Fit ``detector.calibration`` on fresh, unselected training draws. No decision changes.

    Cross-entropy alone widens every belief to cover the few errors that land far away. So most of
    the weight goes to the same loss on one question: is the most likely point the right one?
    """
    parameters = list(detector.calibration.requires_grad_(True).parameters())
    optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
    for step in track(range(steps), "Calibrating", transient=True, disable=quiet):
        batch = data.training_batch(scenario, recipe, data.CALIBRATION, step)
        with torch.no_grad():
            problem, layout = prepare(*batch.given)
            estimate = detector.solve(problem)
        logits, decided = layout.unfold(estimate.logits()), layout.unfold(estimate.symbols)
        others = logits.scatter(-1, decided.unsqueeze(-1), -1e30).logsumexp(dim=-1)
        margin = logits.gather(-1, decided.unsqueeze(-1)).squeeze(-1) - others
        top = torch.nn.functional.softplus(torch.where(decided == batch.symbols, -margin, margin))
        optimizer.zero_grad()
        torch.autograd.backward((cross_entropy(logits, batch.symbols) + _TOP_WEIGHT * top).mean())
        if torch.nn.utils.clip_grad_norm_(parameters, 5.0).isfinite():
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * one_cycle(step / steps)
            optimizer.step()
