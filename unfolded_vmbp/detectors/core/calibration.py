"""The readout that turns a learned detector's last belief into calibrated probabilities."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import Belief, Constellation, constellation
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.kernels.linalg.statistics import SILENT
from unfolded_vmbp.kernels.message_passing.calibration import FEATURES, HIDDEN


class Calibration(nn.Module):
    """Rescales each belief's confidence and keeps its centre, so that no decision changes.

    Message passing is as confident at a wrong fixed point as at the right one, so one temperature
    is not enough. A small network reads the signs of a wrong one: a large residual, and beliefs
    that lie between points. It runs only when soft output is read, or is weighed against a prior.
    Untrained, it does nothing.
    """

    def __init__(self, order: int | Constellation) -> None:
        super().__init__()
        self.constellation = constellation(order)
        # A fixed start: building a detector neither reads nor moves the global random state.
        start = torch.randn(HIDDEN, FEATURES, generator=torch.Generator().manual_seed(0))
        self.hidden = nn.Parameter(start / math.sqrt(FEATURES))
        self.hidden_bias = nn.Parameter(torch.zeros(HIDDEN))
        self.output = nn.Parameter(torch.zeros(1, HIDDEN))
        self.output_bias = nn.Parameter(torch.zeros(1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "constellation" not in state:  # a pickle of 0.1.0, which knew PSK alone
            self.constellation = constellation(state["order"])

    def snapshot(self) -> Tensor:
        """A copy of the weights in one row, for soft output that is read after they have changed.

        It keeps their gradient in any mode: the readout is fitted on calls that need no other.
        """
        with torch.enable_grad():
            parts = (self.hidden.flatten(), self.hidden_bias, self.output[0], self.output_bias)
            return torch.cat(parts)

    def read_out(
        self,
        belief: Belief,
        residual: Tensor,
        power: Tensor,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Estimate:
        """The calibrated estimate from the last belief and its ``residual`` = z - Gm."""
        points, weights = self.constellation, self.snapshot()
        snr = power * points.by_user("energy", power) / noise_var
        misfit = abs2(residual) / (power + SILENT) / noise_var

        def calibrated() -> Belief:
            return self(belief, snr, misfit, weights)

        # How sure a belief is matters to the decision only when it is weighed against a prior.
        symbols = points.nearest(belief if prior is None else calibrated(), prior)
        return Estimate(symbols, SoftOutput.of_belief(calibrated, points, prior))

    def forward(self, belief: Belief, snr: Tensor, misfit: Tensor, weights: Tensor) -> Belief:
        """Raise the beliefs ``[B, L, K]`` to a power each.

        Args:
            snr: each user's g·E|x|²/σ².
            misfit: each user's |z - Gm|²/(g·σ²), near 1 when all decisions are right.
            weights: a ``snapshot``.
        """
        points = self.constellation
        spacing = points.by_user("spacing", snr) ** 2 / (4 * points.by_user("energy", snr))
        alignment = points.alignment(belief)
        features = [
            torch.log1p(spacing * points.concentration(belief)) - 2,
            torch.log1p(spacing * snr) - 2,
            torch.log1p(misfit),
            torch.log(0.1 + misfit.mean(dim=-1, keepdim=True)),
            torch.log(0.01 + (misfit / (1e-3 + spacing * snr)).mean(dim=-1, keepdim=True)) + 2,
            2 * alignment,
            4 * alignment.mean(dim=-1, keepdim=True) - 2,
        ]
        # Bounded inputs keep the network on known ground far outside its training range.
        x = torch.tanh(torch.stack(torch.broadcast_tensors(*features)).flatten(1) / 4) * 4
        hidden, bias, output, offset = weights.to(x).split([HIDDEN * FEATURES, HIDDEN, HIDDEN, 1])
        x = silu(torch.addmm(bias.unsqueeze(1), hidden.reshape(HIDDEN, FEATURES), x))
        log_gain = (output @ x + offset).reshape(belief.eta.shape)
        return belief.raised(torch.exp(6 * torch.tanh(log_gain / 12)))
