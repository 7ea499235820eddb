"""What receivers return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vmbp.eager import eager
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.models.precision import full_precision


@dataclass(frozen=True)
class SlotEstimate:
    """A receiver's answer to a ``Slot``.

    Attributes:
        symbols: point indices, ``[B, D, K]``.
        extrinsic: the LLRs, each without its bit's own prior, ``[B, D, K, bits]``.
        channel: computes the channel ``[B, N, K, T, F]`` when someone asks for it.
        noise_var: the mean over the antennas of noise and interference, ``[B]``.
        distortion_var: ``[B, K]``.
    """

    symbols: Tensor
    extrinsic: Tensor
    channel: Callable[[], Tensor]
    noise_var: Tensor
    distortion_var: Tensor

    @classmethod
    def join(cls, parts: Sequence["SlotEstimate"]) -> "SlotEstimate":
        """Concatenate along the slots."""
        if len(parts) == 1:
            return parts[0]
        channels = [part.channel for part in parts]
        names = ("symbols", "extrinsic", "noise_var", "distortion_var")
        tensors = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        return cls(channel=lambda: torch.cat([channel() for channel in channels]), **tensors)


class Reception:
    """The result of ``receiver(y, grid)``, with the caller's leading axes.

    The D data elements are in the row-major order of the grid's ``data``.

    Attributes:
        symbols: indices into the constellation's points, ``[..., D, K]`` int64.
        extrinsic: what the receiver adds to each bit's prior, ``[..., D, K, bits]``; finite.
        llr: a-posteriori log P(1)/P(0) of the labels' bits, top bit first, ``[..., D, K, bits]``.
        noise_var: σ² as given, or else the estimated mean over the antennas of noise and
            interference, ``[...]``.
        distortion_var: each stream's, as given or estimated, ``[..., K]``.
    """

    def __init__(
        self, estimate: SlotEstimate, leading: tuple[int, ...], prior: Tensor | None
    ) -> None:
        self._channel, self._leading = estimate.channel, leading
        self._grad_enabled = torch.is_grad_enabled()
        self.symbols = self._unfold(estimate.symbols)
        self.extrinsic = self._unfold(estimate.extrinsic)
        self.llr = self.extrinsic if prior is None else self.extrinsic + self._unfold(prior)
        self.noise_var = self._unfold(estimate.noise_var)
        self.distortion_var = self._unfold(estimate.distortion_var)

    @cached_property
    @eager
    def channel(self) -> Tensor:
        """The estimated channel of every element, ``[..., N, K, T, F]``."""
        with torch.set_grad_enabled(self._grad_enabled), full_precision(self.symbols.device):
            return self._unfold(self._channel())

    def _unfold(self, x: Tensor) -> Tensor:
        return x.reshape(self._leading + tuple(x.shape[1:]))

    def __getstate__(self) -> dict[str, object]:
        # A closure cannot be pickled, so a result that leaves its process takes its values along.
        return {**vars(self), "channel": self.channel, "_channel": None}

    def __repr__(self) -> str:
        return f"Reception(symbols={list(self.symbols.shape)})"
