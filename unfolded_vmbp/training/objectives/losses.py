"""The cross-entropy losses of detectors."""

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.detectors.core.base import Detector, IterativeDetector
from unfolded_vmbp.training.objectives.batches import Batch
from unfolded_vmbp.training.recipe import Recipe

_CHANNEL_WEIGHT = 0.02


def cross_entropy(logits: Tensor, symbols: Tensor) -> Tensor:
    """-log P(sent point) for each symbol."""
    return logits.logsumexp(dim=-1) - logits.gather(-1, symbols.unsqueeze(-1)).squeeze(-1)


def training_loss(detector: Detector, batch: Batch, recipe: Recipe, progress: float) -> Tensor:
    """The mean of k·log(1 + cross-entropy/k), with k the knee.

    Plain cross-entropy lets one confident error outweigh a batch, and deep networks diverge on it.
    Inner layers add the same loss, fading out by half-way. A refined channel adds the log of its
    squared error relative to that of the estimate given.
    """
    inner_weight = recipe.inner_loss * max(0.0, 1 - 2 * progress)
    if inner_weight and isinstance(detector, IterativeDetector):
        *inner, last = detector.trace(*batch.given, **batch.known)
    else:
        inner, last = [], detector(*batch.given, **batch.known)

    def softened(logits: Tensor) -> Tensor:
        knee = recipe.loss_knee
        return knee * torch.log1p(cross_entropy(logits, batch.symbols) / knee).mean()

    loss, watched = softened(last.logits), inner[2::2]
    for result in watched:
        loss = loss + inner_weight / len(watched) * softened(result.logits)
    if last.channel is not None and recipe.imperfect:
        power = abs2(batch.true_h).mean(dim=(1, 2, 3))
        after, before = (
            abs2(h - batch.true_h).mean(dim=(1, 2, 3)) / power + 1e-9
            for h in (last.channel, batch.h)
        )
        loss = loss + _CHANNEL_WEIGHT * torch.log(after / before).mean()
    return loss
