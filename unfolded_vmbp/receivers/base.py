"""The call that all receivers share."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vmbp.constellations import PerUser
from unfolded_vmbp.detectors.core.inputs import Array
from unfolded_vmbp.eager import eager
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.models.precision import full_precision
from unfolded_vmbp.receivers.grid import Grid
from unfolded_vmbp.receivers.reception import Reception, SlotEstimate
from unfolded_vmbp.receivers.slot import Slot, prepare


class Receiver(Model):
    """A model that is given a slot and its pilots. A subclass implements ``receive``."""

    alternative_for_lists = "slot_vmbp"

    def receive(self, slot: Slot) -> SlotEstimate:
        """Estimate the channel and detect the data of checked slots, at least one."""
        raise NotImplementedError

    @eager
    def forward(
        self,
        y: Array,
        grid: Grid,
        noise_var: Array | None = None,
        prior: Array | None = None,
        distortion_var: Array | None = None,
    ) -> Reception:
        """Find the data in y = Hx + w, where H differs from element to element and is unknown.

        Args:
            y: received slots, ``[..., N, T, F]``: antennas, OFDM symbols and subcarriers.
            grid: the pilots, and the places of the data.
            noise_var: σ² = E|w_n|², a number or ``[...]``. Without it, it is estimated.
            prior: the bits' a-priori log P(1)/P(0), ``[..., D, K, bits]``; ±inf marks a known bit.
            distortion_var: the variance that each stream adds to what it sends, a number or
                ``[..., K]``. Without it, it is estimated.
        """
        points = self.sent_constellation
        slot, leading = prepare(y, grid, noise_var, prior, distortion_var, points.bits)
        points.of_users(grid.streams)
        if slot.prior is not None:
            slot = replace(slot, prior=points.without_padding(slot.prior))
        with full_precision(slot.y.device):
            estimate = self.receive(slot) if len(slot.y) else self._nothing(slot)
        return Reception(estimate, leading, slot.prior)

    def example_output(self, device: torch.device) -> Tensor:
        """Its LLRs on a small slot of two streams, or of those that its constellations list."""
        points = self.sent_constellation
        streams = len(points.each) if isinstance(points, PerUser) else 2
        pilots = torch.zeros(streams, 4, 6 * streams)
        pilots[:, 0] = torch.eye(streams).repeat(1, 6)
        h = torch.randn(streams + 2, streams, dtype=torch.complex64)
        data = (pilots == 0).all(dim=0)
        x = pilots + data * torch.randn(pilots.shape, dtype=torch.complex64)
        y = torch.einsum("nk,ktf->ntf", h, x)
        y = y + 0.3 * torch.randn(y.shape, dtype=torch.complex64)
        return self(y.to(device), Grid(pilots, data)).llr

    def _nothing(self, slot: Slot) -> SlotEstimate:
        y, (elements, streams) = slot.y, (slot.grid.data_elements, slot.grid.streams)
        llr = y.real.new_zeros(0, elements, streams, self.sent_constellation.bits)
        channel = y.new_zeros(0, y.shape[1], streams, *y.shape[2:])
        noise_var, distortion_var = llr.new_zeros(0), llr.new_zeros(0, streams)
        return SlotEstimate(llr[..., 0].long(), llr, lambda: channel, noise_var, distortion_var)
