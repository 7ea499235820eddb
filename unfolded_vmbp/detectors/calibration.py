"""The readout that turns a learned detector's last belief into calibrated probabilities."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from unfolded_vmbp.algebra import abs2

_FEATURES, _HIDDEN = 7, 24


class Calibration(nn.Module):
    """Sets the concentration of each belief and keeps its direction, so no decision changes.

    Message passing is as sure of a wrong fixed point as of the right one, so one temperature
    cannot serve. A small network reads the signs of a wrong one: a large residual, and beliefs
    that lie between points. It runs only when soft output is read; untrained, it does nothing.
    """

    def __init__(self, order: int) -> None:
        super().__init__()
        self.order = order
        # A fixed start: building a detector neither reads nor moves the global random state.
        start = torch.randn(_HIDDEN, _FEATURES, generator=torch.Generator().manual_seed(0))
        self.hidden = nn.Parameter(start / math.sqrt(_FEATURES))
        self.hidden_bias = nn.Parameter(torch.zeros(_HIDDEN))
        self.output = nn.Parameter(torch.zeros(1, _HIDDEN))
        self.output_bias = nn.Parameter(torch.zeros(1))

    def forward(self, eta: Tensor, snr: Tensor, misfit: Tensor) -> Tensor:
        """Rescale ``eta [B, L, K]``.

        Args:
            eta: the beliefs.
            snr: each user's g/σ².
            misfit: each user's |z - Gm|²/(g·σ²), near 1 when all decisions are right.
        """
        spacing = math.sin(math.pi / self.order) ** 2
        between = torch.cos(self.order * torch.atan2(eta.imag.contiguous(), eta.real + 1e-12))
        features = [
            torch.log1p(spacing * (abs2(eta) + 1e-12).sqrt()) - 2,
            torch.log1p(spacing * snr) - 2,
            torch.log1p(misfit),
            torch.log(0.1 + misfit.mean(dim=-1, keepdim=True)),
            torch.log(0.01 + (misfit / (1e-3 + spacing * snr)).mean(dim=-1, keepdim=True)) + 2,
            2 * between,
            4 * between.mean(dim=-1, keepdim=True) - 2,
        ]
        # Bounded inputs keep the network on known ground far outside its training range.
        x = torch.tanh(torch.stack(torch.broadcast_tensors(*features)).flatten(1) / 4) * 4
        x = silu(torch.addmm(self.hidden_bias.to(x).unsqueeze(1), self.hidden.to(x), x))
        log_gain = (self.output.to(x) @ x + self.output_bias.to(x)).reshape(eta.shape)
        return eta * torch.exp(6 * torch.tanh(log_gain / 12))
