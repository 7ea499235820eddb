"""Fitting the soft output's readout, after the layers are trained."""

from collections.abc import Sequence

import torch
from rich.progress import track
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.beam_vmbp import BeamVMBP
from unfolded_vmbp.detectors.gram_vmbp import GramNetwork
from unfolded_vmbp.detectors.inputs import prepare
from unfolded_vmbp.training import data
from unfolded_vmbp.training.lessons import Lesson
from unfolded_vmbp.training.loss import cross_entropy
from unfolded_vmbp.training.recipe import one_cycle

_LEARNING_RATE, _TOP_WEIGHT = 0.02, 8.0


def readout_of(detector: Detector) -> nn.Module | None:
    """The part of a detector that shapes its soft output and no decision, if it has one."""
    return detector.calibration if isinstance(detector, GramNetwork | BeamVMBP) else None


def calibrate(readout: nn.Module, taught: Sequence[Lesson], steps: int, quiet: bool) -> None:
    """Fit ``readout``, which the lessons' detectors share, on fresh, unselected training draws."""
    taught[0].detector.requires_grad_(False)
    parameters = list(readout.requires_grad_(True).parameters())
    optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
    for step in track(range(steps), "Calibrating", transient=True, disable=quiet):
        lesson = taught[step % len(taught)]
        detector, batch = lesson.detector, lesson.batch(data.CALIBRATION, step)
        beam = isinstance(detector, BeamVMBP)
        loss = (_bit_loss if beam else _symbol_loss)(detector, batch)
        if not loss.requires_grad:  # an ablation has turned the readout off
            return
        optimizer.zero_grad()
        torch.autograd.backward(loss)
        if torch.nn.utils.clip_grad_norm_(parameters, 0.05 if beam else 5.0).isfinite():
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * one_cycle(step / steps)
            optimizer.step()


def _bit_loss(detector: Detector, batch: data.Batch) -> Tensor:
    """What the GMI loses. A-posteriori, so that a prior that echoes in the extrinsic part costs."""
    signs = 1 - 2 * detector.sent_constellation.labels[batch.symbols]
    return softplus(signs * detector(*batch.given, **batch.known).llr).mean()


def _symbol_loss(detector: Detector, batch: data.Batch) -> Tensor:
    """Cross-entropy alone widens every belief to cover the few errors that land far away. So most
    of the weight goes to the same loss on one question: is the most likely point the right one?
    """
    points = detector.sent_constellation
    with torch.no_grad():
        problem, layout = prepare(*batch.given, batch.prior, points.bits)
        estimate = detector.solve(problem)
    logits, decided = layout.unfold(estimate.logits()), layout.unfold(estimate.symbols)
    if batch.prior is not None:
        logits = logits + points.log_prior(batch.prior)
    others = logits.scatter(-1, decided.unsqueeze(-1), -1e30).logsumexp(dim=-1)
    margin = logits.gather(-1, decided.unsqueeze(-1)).squeeze(-1) - others
    top = softplus(torch.where(decided == batch.symbols, -margin, margin))
    return (cross_entropy(logits, batch.symbols) + _TOP_WEIGHT * top).mean()
