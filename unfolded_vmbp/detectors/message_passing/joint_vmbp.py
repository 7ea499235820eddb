"""The paper's detector for imperfect CSI: von Mises symbol and Gaussian channel messages."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vmbp import checks
from unfolded_vmbp.algebra import abs2, damp
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.detectors.core.calibratable import Calibratable
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.message_passing.vmbp import (
    antenna_message,
    cancel_others,
    on_unit_circle,
    prior_message,
    read_out,
    require_circle,
    symbol_means,
)

_RUNAWAY = 25.0
"""A block has diverged once its channel has moved by this times the energy of h̃ and its error."""


class DivergenceWarning(RuntimeWarning):
    """The iteration diverged on some blocks."""


class Messages(NamedTuple):
    """The antennas' messages. Those to the channel are Gaussian, in natural parameters."""

    to_symbol: Tensor  # η, [B, L, N, K]
    shift: Tensor  # mean over variance, [B, L, N, K]
    precision: Tensor  # one over variance, the same for all of a vector's edges, [B, L, 1, 1]


def channel_message(mean: Tensor, cleaned: Tensor) -> Tensor:
    """Mean of f→h: m₁*·(y_n - Σ_{k'≠k} m₁'·μ'). The paper prints its conjugate, which diverges."""
    return mean.conj() * cleaned


def with_prior(problem: Problem, shift: Tensor, precision: Tensor) -> Tensor:
    """Mean of CN(h̃, σ_e²) times the given evidence, in a form that holds at σ_e² = 0."""
    error_var = problem.csi_error_var.unsqueeze(-1)
    return (problem.h.unsqueeze(1) + error_var * shift) * (1 / (1 + error_var * precision))


class JointLayer(nn.Module):
    """One iteration. Parameters are log-factors on the starting values, as in ``VMBPLayer``."""

    def __init__(self, damping: float, channel_damping: float, error_share: float) -> None:
        super().__init__()
        self.start = (damping, channel_damping, 1.0, error_share)
        self.raw = nn.Parameter(torch.zeros(4))

    def scalars(self, like: Tensor) -> Tensor:
        """Both dampings, noise scale a and error share c; the noise is a·σ² + c·K·Var(h)."""
        return like.new_tensor(self.start) * self.raw.to(like).exp()

    def forward(
        self, problem: Problem, old: Messages | None, start: str, prior: Tensor | None = None
    ) -> Messages:
        """The antennas' next messages; with no last ones, those of iteration 0."""
        damping, channel_damping, scale, share = self.scalars(problem.noise_var)
        # The channel's variance as the other vectors leave it: σ_e² at first, and at L = 1.
        known = 0 if old is None else _others(old.precision)[..., 0]
        channel_var = problem.csi_error_var / (1 + problem.csi_error_var * known)
        noise_var = scale * problem.noise_var + share * problem.h.shape[-1] * channel_var
        precision = (1 / noise_var).unsqueeze(-1).expand(-1, problem.y.shape[1], -1, -1)
        mean = symbol_means(None if old is None else old.to_symbol, prior)
        if old is None:
            h = problem.h.unsqueeze(1)
            cleaned = cancel_others(problem.y, None if mean is None else mean * h)
            to_symbol = antenna_message(h, cleaned, noise_var)
            shift = h * precision if start == "estimate" else torch.zeros_like(to_symbol)
            return Messages(to_symbol, shift, 0 * precision if start == "silent" else precision)
        assert mean is not None
        # h→f: the prior, which the paper's equation leaves out, and the block's other vectors.
        channel = with_prior(problem, _others(old.shift), _others(old.precision))
        cleaned = cancel_others(problem.y, mean * channel)
        return Messages(
            damp(antenna_message(channel, cleaned, noise_var), old.to_symbol, damping),
            damp(channel_message(mean, cleaned) * precision, old.shift, channel_damping),
            damp(precision, old.precision, channel_damping),
        )


class JointVMBP(Calibratable):
    """vM-BP on symbols and channel entries over a block, at O(NKL) a layer.

    Untrained, it is the paper's algorithm with its two misprints corrected. A block that diverges
    is flagged in ``diverged``, and starts again with its channel estimate taken for exact.

    Args:
        iterations: the number of layers after the initialisation.
        damping: the weight of the new message to a symbol.
        channel_damping: the weight of the new message to a channel entry; ``damping`` if None.
        start: the messages to the channel at iteration 0, which the paper leaves open. "silent"
            has no precision; "estimate" is CN(h̃, σ²); "zero" is CN(0, σ²), the update at m₁ = 0.
        error_share: where a learned addition to σ² starts, as a share of K·Var(h), the power that
            the channel's remaining error puts on an antenna. The paper's algorithm has none.
    """

    joint = True
    alternative_for_lists = "gram_vmbp"

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 20,
        damping: float = 0.6,
        channel_damping: float | None = None,
        start: str = "silent",
        error_share: float = 0.0,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, iterations, constellation)
        require_circle(self.constellation, "joint_vmbp", "joint_gram_vmbp")
        self.start = checks.choice("start", start, ("silent", "estimate", "zero"))
        values = (
            checks.fraction("damping", damping),
            checks.fraction(
                "channel_damping", damping if channel_damping is None else channel_damping
            ),
            checks.number("error_share", error_share, low=0),
        )
        self.layers = nn.ModuleList(JointLayer(*values) for _ in range(self.iterations + 1))

    def workspace(self, antennas: int, users: int) -> int:
        return 4 * antennas * users

    def learned_values(self) -> dict[str, Tensor]:
        like = torch.empty(0)
        rows = [layer.scalars(like) for layer in self.layers if isinstance(layer, JointLayer)]
        names = ("damping", "channel_damping", "noise_scale", "error_share")
        return dict(zip(names, torch.stack(rows).detach().T, strict=True))

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        points, prior = self.constellation, problem.prior
        problem = on_unit_circle(problem, points)
        known = () if prior is None else (prior_message(points, prior),)
        limit = _RUNAWAY * (abs2(problem.h) + problem.csi_error_var).sum(dim=(1, 2))
        diverged = torch.zeros_like(limit, dtype=torch.bool)
        messages = None
        for layer in self.layers:
            messages = layer(problem, messages, self.start, *known)
            channel = _channel_belief(problem, messages)
            # Negated, so that NaN counts as beyond the limit.
            runaway = ~(abs2(channel - problem.h).sum(dim=(1, 2)) <= limit)
            if not runaway.is_meta and runaway.any():
                diverged = diverged | runaway
                problem, messages = self._restart(problem, messages, runaway, *known)
                channel = _channel_belief(problem, messages)
            belief = messages.to_symbol.sum(dim=-2)
            if layer is self.layers[-1] and self.calibration is not None:
                refined = _refined(problem, messages, channel)
                estimate = read_out(self.calibration, refined, belief, *known)
            else:
                estimate = Estimate.from_belief(belief * points.energy**-0.5, points, prior)
            flags = diverged.unsqueeze(1).expand(problem.y.shape[:2])
            yield replace(estimate, channel=channel, diverged=flags)

    def _restart(
        self, problem: Problem, messages: Messages, blocks: Tensor, *known: Tensor | None
    ) -> tuple[Problem, Messages]:
        warnings.warn(
            "joint_vmbp diverged on some blocks: they are marked in `diverged` and detected on the "
            "unrefined channel. Set error_share=1, which counts the channel error as noise; or "
            "lower the damping; or load 'imperfect_csi/joint_gram_vmbp'.",
            DivergenceWarning,
            stacklevel=2,
        )
        exact = replace(problem, csi_error_var=problem.csi_error_var * ~blocks[:, None, None])
        pairs = zip(self.layers[0](exact, None, self.start, *known), messages, strict=True)
        return exact, Messages(*(torch.where(blocks[:, None, None, None], *pair) for pair in pairs))


def _others(message: Tensor) -> Tensor:
    return message.sum(dim=1, keepdim=True) - message


def _refined(problem: Problem, messages: Messages, channel: Tensor) -> Problem:
    """The problem on the refined channel, whose remaining error counts as noise."""
    error_var = problem.csi_error_var
    left = error_var / (1 + error_var * messages.precision.sum(dim=1))
    return replace(problem, h=channel, noise_var=problem.noise_var + channel.shape[-1] * left)


def _channel_belief(problem: Problem, messages: Messages) -> Tensor:
    totals = (x.sum(dim=1, keepdim=True) for x in (messages.shift, messages.precision))
    return with_prior(problem, *totals)[:, 0]
