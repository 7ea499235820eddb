"""What detectors return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_vmbp import psk
from unfolded_vmbp.detectors.inputs import Layout


@dataclass(frozen=True)
class Estimate:
    """A detector's answer to a ``Problem``, in blocks.

    Attributes:
        symbols: point indices, ``[B, L, K]``.
        logits: computes the log-probabilities ``[B, L, K, M]`` when someone asks for them.
        channel: the refined channel, ``[B, N, K]``.
        forwarded: vectors that a cascade sent on, ``[B, L]``.
        diverged: vectors on which the iteration diverged, ``[B, L]``.
    """

    symbols: Tensor
    logits: Callable[[], Tensor]
    channel: Tensor | None = None
    forwarded: Tensor | None = None
    diverged: Tensor | None = None

    @classmethod
    def from_belief(cls, eta: Tensor, order: int) -> "Estimate":
        """The estimate that von Mises parameters ``eta [B, L, K]`` stand for."""
        return cls(psk.nearest(eta, order), lambda: psk.logits(eta, order))

    @classmethod
    def join(cls, parts: Sequence["Estimate"], dim: int) -> "Estimate":
        """Concatenate along the blocks (``dim=0``) or the vectors (``dim=1``)."""
        if len(parts) == 1:
            return parts[0]

        def joined(values: list[Tensor | None]) -> Tensor | None:
            present = [value for value in values if value is not None]
            return torch.cat(present, dim) if present else None

        return cls(
            torch.cat([part.symbols for part in parts], dim),
            lambda: torch.cat([part.logits() for part in parts], dim),
            joined([part.channel for part in parts]),
            joined([part.forwarded for part in parts]),
            joined([part.diverged for part in parts]),
        )


class Detection:
    """The result of ``detector(y, h, noise_var)``, with the caller's leading axes.

    Attributes:
        symbols: index m of the point exp(2πj·m/M), ``[..., K]`` int64.
        channel: the refined channel in the shape of ``h``; None unless the detector is joint.
        forwarded: ``[...]`` bool, the vectors sent on to the tree search; None unless a cascade.
        diverged: ``[...]`` bool, the vectors of diverged blocks; None if it cannot happen.
    """

    def __init__(self, estimate: Estimate, layout: Layout) -> None:
        self._logits, self._layout = estimate.logits, layout
        self._grad_enabled = torch.is_grad_enabled()
        channel, forwarded, diverged = estimate.channel, estimate.forwarded, estimate.diverged
        self.symbols = layout.unfold(estimate.symbols)
        self.channel = None if channel is None else channel.reshape(layout.channel_shape)
        self.forwarded = None if forwarded is None else layout.unfold(forwarded)
        self.diverged = None if diverged is None else layout.unfold(diverged)

    @cached_property
    def logits(self) -> Tensor:
        """Log-probabilities of the points up to a constant, ``[..., K, M]``."""
        # Reading late must give what reading at once would have given.
        with torch.set_grad_enabled(self._grad_enabled):
            return self._layout.unfold(self._logits())

    @cached_property
    def llr(self) -> Tensor:
        """log P(1)/P(0) of the Gray bits, top bit first, ``[..., K, log2 M]``."""
        with torch.set_grad_enabled(self._grad_enabled):
            return psk.llr(self.logits)

    @property
    def forwarded_share(self) -> float | None:
        """The share of vectors that a cascade sent on."""
        return None if self.forwarded is None else float(self.forwarded.double().mean())

    def __getstate__(self) -> dict[str, object]:
        # A closure cannot be pickled, so a result that leaves its process takes its logits along.
        return {**vars(self), "logits": self.logits, "_logits": None}

    def __repr__(self) -> str:
        return f"Detection(symbols={list(self.symbols.shape)})"
