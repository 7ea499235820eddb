"""The objective of ``slot_vmbp``: the cross-entropy of the bits that it gives a decoder."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_vmbp import checkpoint, registry
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.models.mixed_slots import MixedSlots
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.receivers.slot_vmbp.network import SlotVMBP
from unfolded_vmbp.training.constellation_mix import ConstellationMix, sibling
from unfolded_vmbp.training.objectives.base import Objective, Rows, Step
from unfolded_vmbp.training.objectives.batches import DESCENT
from unfolded_vmbp.training.objectives.slots import TrainingSlot, draw_slot
from unfolded_vmbp.training.recipe import Recipe

BEAM = "general/beam_vmbp"
"""The checkpoint whose weights an untrained receiver's beam is given. They are not trained."""
_GRADIENT_VECTORS = 64
_LOSS_OFFSET = 0.1


class SlotObjective(Objective):
    """Minimises log(0.1 + 1 - GMI), so that a slot's share of errors counts and not their number.

    ``batch_size`` and ``validation_vectors`` count data elements, in whole slots.
    """

    metric = "bit_loss"
    model: SlotVMBP

    def __init__(
        self, model: SlotVMBP, scenario: Scenario, recipe: Recipe, mix: ConstellationMix
    ) -> None:
        super().__init__(model, scenario, recipe, mix)
        if not isinstance(scenario.channel, MixedSlots):
            raise InputError(
                f"{registry.name_of(type(model))} is trained on whole slots, and this channel has "
                "single matrices. Use experiment=general, whose channel.* keys set the mix of slots"
            )
        _give_trained_beam(model)
        self.cases = [
            (sibling(model, own.constellation), own.channel, shifted.snr_db)
            for own, shifted in mix.scenarios(scenario, recipe)
        ]

    def loss(self, step: Step, device: torch.device) -> Tensor:
        rng = stream(self.recipe.seed, "train", DESCENT, step.rank, step.number, step.part)
        losses = []
        for receiver, slot in self._slots(rng, self.recipe.batch_size):
            quick = sibling(receiver, receiver.sent_constellation, _modules=dict(receiver._modules))
            quick.beam = _SampledGradient(receiver.beam)  # type: ignore[assignment]
            losses.append(torch.log(_LOSS_OFFSET + _received_loss(quick, slot, device)))
        return torch.stack(losses).mean()

    @torch.no_grad()
    def validate(self, device: torch.device) -> Rows:
        return [
            _row("trained", _received_loss(receiver, slot, device))
            for receiver, slot in self._validation
        ]

    def score(self, rows: Rows) -> float:
        """The loss as a value of 1 - GMI."""
        return (
            math.exp(np.log([_LOSS_OFFSET + row["bit_loss"] for row in rows]).mean()) - _LOSS_OFFSET
        )

    @torch.no_grad()
    def references(self, device: torch.device) -> Rows:
        """The starting values with the same beam; and that beam with the channel and σ² given."""
        rows, untrained = [], registry.untrained_twin(self.model).to(device)
        untrained.beam.load_state_dict(self.model.beam.state_dict())
        for receiver, slot in self._validation:
            points, data = receiver.sent_constellation, slot.grid.data
            rows.append(_row("untrained", _received_loss(sibling(untrained, points), slot, device)))
            y, h = slot.y[:, data].T, slot.h[..., data].permute(2, 0, 1)
            llr = receiver.beam(y.to(device), h.to(device), slot.noise_var, prior=slot.prior).llr
            rows.append(_row("perfect_csi", _bit_loss(llr, points, slot.symbols)))
        return rows

    @cached_property
    def _validation(self) -> list[tuple[SlotVMBP, TrainingSlot]]:
        return list(
            self._slots(stream(self.recipe.seed, "validation"), self.recipe.validation_vectors)
        )

    def _slots(
        self, rng: np.random.Generator, elements: int
    ) -> Iterator[tuple[SlotVMBP, TrainingSlot]]:
        """Slots with at least so many data elements in all, each with its constellation's model."""
        while elements > 0:
            receiver, channel, sinr_db = self.cases[rng.integers(len(self.cases))]
            assert isinstance(channel, MixedSlots)
            points = receiver.sent_constellation
            slot = draw_slot(channel, points, rng, sinr_db, self.mix.prior_share)
            elements -= slot.grid.data_elements
            yield receiver, slot


def _give_trained_beam(receiver: SlotVMBP) -> None:
    own, untrained = receiver.beam.state_dict(), SlotVMBP().beam.state_dict()
    if all(torch.equal(own[name].to(value), value) for name, value in untrained.items()):
        receiver.beam.load_state_dict(checkpoint.load(BEAM).state_dict())
    receiver.beam.requires_grad_(False)


def _row(label: str, loss: Tensor) -> dict[str, Any]:
    return {"detector": label, "bit_loss": float(loss)}


def _received_loss(receiver: SlotVMBP, slot: TrainingSlot, device: torch.device) -> Tensor:
    llr = receiver(slot.y.to(device), slot.grid, prior=slot.prior).llr
    return _bit_loss(llr, receiver.sent_constellation, slot.symbols)


def _bit_loss(llr: Tensor, points: Constellation, symbols: Tensor) -> Tensor:
    """1 - GMI."""
    signs = (1 - 2 * points.bits_at(symbols)).to(llr)
    real = points.used_bits(llr.shape[-2]).to(llr.device)
    return nn.functional.softplus(signs * llr)[..., real].mean() / math.log(2)


class _Found(NamedTuple):
    symbols: Tensor
    extrinsic: Tensor


class _SampledGradient(nn.Module):
    """A detector's compiled answer on all vectors, with the gradient of a few, scaled up.

    That gradient is unbiased. The torch path on all of them would take ten times as long.
    """

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.detector, self.sent_constellation = detector, detector.sent_constellation

    def forward(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: Tensor,
        prior: Tensor | None,
        distortion_var: Tensor | None = None,
    ) -> _Found:
        with torch.no_grad():
            found = self.detector(y, h, noise_var, prior=prior, distortion_var=distortion_var)
        shape = y.shape[:-1]
        chosen = torch.randperm(shape.numel(), device=y.device)[:_GRADIENT_VECTORS]
        some = torch.unravel_index(chosen, shape)
        if distortion_var is not None:
            distortion_var = distortion_var.expand(*shape, -1)[some]
        given = (y[some], h[some], noise_var.expand(shape)[some])
        llr = self.detector(
            *given, prior=None if prior is None else prior[some], distortion_var=distortion_var
        ).extrinsic
        slope = (llr - llr.detach()) * (shape.numel() / len(chosen))
        extrinsic = found.extrinsic.index_put(some, slope, accumulate=True)
        return _Found(found.symbols, extrinsic)
