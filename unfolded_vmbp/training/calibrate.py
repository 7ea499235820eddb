"""Fitting the soft output's readout, after the layers are trained."""

from collections.abc import Sequence
from typing import TypeGuard

import torch
from rich.progress import track
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.beam_vmbp import BeamVMBP
from unfolded_vmbp.detectors.calibratable import Calibratable
from unfolded_vmbp.detectors.detection import Detection
from unfolded_vmbp.detectors.gram_vmbp import GramNetwork
from unfolded_vmbp.detectors.inputs import prepare
from unfolded_vmbp.training import data
from unfolded_vmbp.training.lessons import Lesson
from unfolded_vmbp.training.loss import cross_entropy
from unfolded_vmbp.training.recipe import one_cycle

_LEARNING_RATE, _TOP_WEIGHT = 0.02, 8.0


def has_readout(detector: Detector) -> TypeGuard[GramNetwork | BeamVMBP | Calibratable]:
    """Whether there is a soft output to fit."""
    return isinstance(detector, GramNetwork | BeamVMBP | Calibratable)


def readout_of(detector: Detector) -> nn.Module | None:
    """The part of a detector that shapes its soft output and no decision, if it has one."""
    return detector.calibration if has_readout(detector) else None


def calibrate(detector: Detector, taught: Sequence[Lesson], steps: int, quiet: bool) -> None:
    """Fit the readout, which the lessons' detectors share, on fresh, unselected training draws."""
    if isinstance(detector, Calibratable) and steps:
        detector.add_calibration()
        taught = [lesson.sharing(detector) for lesson in taught]
    if (readout := readout_of(detector)) is None:
        return
    learning = [(parameter, parameter.requires_grad) for parameter in detector.parameters()]
    try:
        _fit(detector.requires_grad_(False), readout, taught, steps, quiet)
    finally:  # a module that is interrupted here may be trained again
        for parameter, flag in learning:
            parameter.requires_grad_(flag)


def _fit(
    detector: Detector, readout: nn.Module, taught: Sequence[Lesson], steps: int, quiet: bool
) -> None:
    parameters = list(readout.requires_grad_(True).parameters())
    optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
    by_symbol = isinstance(detector, GramNetwork)
    for step in track(range(steps), "Calibrating", transient=True, disable=quiet):
        lesson = taught[step % len(taught)]
        batch = lesson.batch(data.CALIBRATION, step)
        loss = (_symbol_loss if by_symbol else _bit_loss)(lesson.detector, batch)
        if not loss.requires_grad:  # an ablation or a subclass has turned the readout off
            return
        optimizer.zero_grad()
        torch.autograd.backward(loss)
        if torch.nn.utils.clip_grad_norm_(parameters, 5.0 if by_symbol else 0.05).isfinite():
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * one_cycle(step / steps)
            optimizer.step()


def _detected(detector: Detector, batch: data.Batch) -> Detection:
    """The call, with a gradient through the readout alone, so that the layers run compiled."""
    if isinstance(detector, BeamVMBP):  # its readout runs within the search
        return detector(*batch.given, **batch.known)
    with torch.no_grad():
        problem, layout = prepare(*batch.given, batch.prior, detector.sent_constellation.bits)
        estimate = detector.solve(problem)
    return Detection(estimate, layout, problem.prior)


def _bit_loss(detector: Detector, batch: data.Batch) -> Tensor:
    """What the GMI loses. A-posteriori, so that a prior that echoes in the extrinsic part costs."""
    signs = 1 - 2 * detector.sent_constellation.labels[batch.symbols]
    return softplus(signs * _detected(detector, batch).llr).mean()


def _symbol_loss(detector: Detector, batch: data.Batch) -> Tensor:
    """Cross-entropy alone widens every belief to cover the few errors that land far away. So most
    of the weight goes to the same loss on one question: is the most likely point the right one?
    """
    found = _detected(detector, batch)
    logits, decided = found.logits, found.symbols
    others = logits.scatter(-1, decided.unsqueeze(-1), -1e30).logsumexp(dim=-1)
    margin = logits.gather(-1, decided.unsqueeze(-1)).squeeze(-1) - others
    top = softplus(torch.where(decided == batch.symbols, -margin, margin))
    return (cross_entropy(logits, batch.symbols) + _TOP_WEIGHT * top).mean()
