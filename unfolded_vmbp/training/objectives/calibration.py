"""Fitting the soft output's readout, after the layers are trained."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from rich.progress import track
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfolded_vmbp import global_state
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.detectors.core.inputs import prepare
from unfolded_vmbp.training.objectives import batches
from unfolded_vmbp.training.objectives.cases import TrainingCase
from unfolded_vmbp.training.objectives.losses import cross_entropy
from unfolded_vmbp.training.recipe import one_cycle

_LEARNING_RATE, _TOP_WEIGHT = 0.02, 8.0
ReadoutLoss = Callable[[Detector, batches.Batch], Tensor]


def fit_readout(
    detector: Detector,
    readout: nn.Module,
    cases: Sequence[TrainingCase],
    loss_of: ReadoutLoss,
    gradient_clip: float,
    steps: int,
    quiet: bool,
) -> None:
    """Fit the readout that the cases' detectors share, on fresh training draws with no mining."""
    with _only_learning(detector, readout), torch.enable_grad():
        parameters = list(readout.parameters())
        optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99))
        bar = track(range(steps), "Calibrating", transient=True)
        for step in range(steps) if quiet else bar:
            global_state.give_way()
            case = cases[step % len(cases)]
            loss = loss_of(case.detector, case.batch(batches.CALIBRATION, step))
            if not loss.requires_grad:  # the readout is turned off, or this batch needs none
                continue
            optimizer.zero_grad()
            torch.autograd.backward(loss)
            if torch.nn.utils.clip_grad_norm_(parameters, gradient_clip).isfinite():
                optimizer.param_groups[0]["lr"] = _LEARNING_RATE * one_cycle(step / steps)
                optimizer.step()


@contextmanager
def _only_learning(detector: Detector, readout: nn.Module) -> Iterator[None]:
    learning = [(parameter, parameter.requires_grad) for parameter in detector.parameters()]
    try:
        detector.requires_grad_(False)
        readout.requires_grad_(True)
        yield
    finally:  # a module that is interrupted here may be trained again
        for parameter, flag in learning:
            parameter.requires_grad_(flag)


def detect_for_readout(detector: Detector, batch: batches.Batch) -> Detection:
    """The call, with a gradient through the readout alone, so that the layers run compiled."""
    with torch.no_grad():
        problem, layout = prepare(*batch.given, batch.prior, detector.sent_constellation.bits)
        estimate = detector.solve(problem)
    return Detection(estimate, layout, problem.prior)


def bit_loss(found: Detection, sent: Constellation, symbols: Tensor) -> Tensor:
    """The binary cross-entropy of the a-posteriori LLRs, which is what the GMI loses.

    Scoring these, and not the extrinsic LLRs, penalises a prior that leaks into the extrinsic part.
    """
    return sent.mean_over_bits(softplus((1 - 2 * sent.bits_at(symbols)) * found.llr)).mean()


def symbol_loss(found: Detection, symbols: Tensor) -> Tensor:
    """The cross-entropy of the points, and of whether the most likely point is the right one.

    The first alone widens every belief to cover the few errors that land far away, so most of the
    weight goes to the second.
    """
    logits, decided = found.logits, found.symbols
    others = logits.scatter(-1, decided.unsqueeze(-1), -1e30).logsumexp(dim=-1)
    margin = logits.gather(-1, decided.unsqueeze(-1)).squeeze(-1) - others
    top = softplus(torch.where(decided == symbols, -margin, margin))
    return (cross_entropy(logits, symbols) + _TOP_WEIGHT * top).mean()
