"""The objective of ``beam_vmbp``: how nearly each layer prunes the path that was sent."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.detectors.core import csi_error
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.inputs import prepare
from unfolded_vmbp.detectors.search.beam_vmbp import BeamVMBP
from unfolded_vmbp.detectors.search.tree import leaves
from unfolded_vmbp.detectors.search.widening import GROWTH
from unfolded_vmbp.training.objectives.batches import Batch
from unfolded_vmbp.training.objectives.calibrated import ReadoutObjective
from unfolded_vmbp.training.objectives.calibration import bit_loss

_STEEPNESS, _SLACK = 4.0, 0.5


class PruningObjective(ReadoutObjective):
    """Trains the look-ahead on a narrow beam, and then fits the soft output at the full width."""

    def training_attributes(self, detector: BeamVMBP) -> dict[str, Any]:
        return {"paths": detector.training_paths, "max_paths": None, "cautious": False}

    def readout_attributes(self, detector: BeamVMBP) -> dict[str, Any]:
        # The widest searches would take most of the time, for a few vectors.
        return {
            "max_paths": detector.max_paths and min(detector.max_paths, GROWTH * detector.paths)
        }

    def batch_loss(self, detector: BeamVMBP, batch: Batch, progress: float) -> Tensor:
        return pruning_loss(detector, batch)

    def readout_loss(self, detector: Detector, batch: Batch) -> Tensor:
        # The whole call, since the beam's readout runs within its search.
        found = detector(*batch.given, **batch.known)
        return bit_loss(found, detector.sent_constellation, batch.symbols)


def pruning_loss(detector: BeamVMBP, batch: Batch) -> Tensor:
    """The mean over vectors of Σ sigmoid(4·(true - cutoff)/(cutoff - best + ½)) over the layers.

    All three are path metrics with their look-ahead. The cutoff is that of the worst other child
    that would be kept, so the true path survives a layer if it is below the cutoff. Layers after
    the one that prunes the true path do not count.
    """
    problem, _ = prepare(*batch.given, batch.prior, detector.constellation.bits)
    problem = csi_error.as_noise(problem, detector.constellation)
    layer, users = detector.layer, batch.symbols.shape[-1]
    paths = min(detector.training_paths, leaves(detector.constellation, users))
    with torch.no_grad():
        costs = detector.costs(problem.normalised()[0])
        levels = list(detector.descend(costs, paths))
    sent = costs.tree.by_level(batch.symbols.unsqueeze(-1))
    place, followed = (
        torch.zeros_like(sent[:, :, 0]),
        torch.ones_like(sent[:, :, 0], dtype=torch.bool),
    )
    # Every weight gets a gradient, even from a batch with nothing to prune.
    loss = 0 * layer.look_ahead.trend.sum()
    for depth, level in enumerate(levels[:-1]):
        true = place * detector.order + sent[:, :, depth]
        if level.candidates.shape[-1] > paths and layer.looks_ahead:
            running = level.rank < INFINITE_COST
            rank = level.children.gather(2, level.candidates)
            rank = rank + layer.penalty(level.before, costs, depth, level.candidates)
            is_true = running & (level.candidates == true)
            others = (
                torch.where(running & ~is_true, rank, INFINITE_COST)
                .topk(paths, largest=False)
                .values
            )
            contested = (
                followed & is_true.any(dim=-1, keepdim=True) & (others[..., -1:] < INFINITE_COST)
            )
            own = torch.where(is_true, rank, 0).sum(dim=-1, keepdim=True)
            own, best, cutoff = (
                torch.where(contested, x, 0) for x in (own, others[..., :1], others[..., -1:])
            )
            danger = torch.sigmoid(
                _STEEPNESS * (own - cutoff) / (cutoff - best.minimum(own) + _SLACK)
            )
            loss = loss + (danger * contested).mean()
        found = (level.kept == true) & (level.after.metric < INFINITE_COST / 2)
        place, followed = (
            found.int().argmax(dim=-1, keepdim=True),
            followed & found.any(dim=-1, keepdim=True),
        )
    return loss
