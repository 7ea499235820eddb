"""Transmissions over a channel model: symbols, noise and imperfect channel estimates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp import constellations
from unfolded_vmbp.channels.base import ChannelModel, gaussian
from unfolded_vmbp.constellations import Constellation, ConstellationLike


@dataclass(frozen=True)
class Draw:
    """The random part of B blocks of L vectors. Any SNR and any σ_e² can be applied to it.

    Attributes:
        symbols: the point indices sent, ``[B, L, K]``.
        h: the true channels, ``[B, 1, N, K]``.
        noise: CN(0, 1), ``[B, L, N]``.
        csi_error: CN(0, 1) in the shape of ``h``, if estimates are imperfect.
        drops: each block's drop, ``[B]``, if the channel has drops.
    """

    constellation: Constellation
    symbols: Tensor
    h: Tensor
    noise: Tensor
    csi_error: Tensor | None
    drops: NDArray[np.int64] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "constellation", constellations.constellation(self.constellation))

    @property
    def order(self) -> int:
        """M."""
        return self.constellation.order

    @cached_property
    def _signal(self) -> Tensor:
        return self.constellation.points_like(self.h)[self.symbols] @ self.h[:, 0].mT

    def received(self, noise_var: Tensor | float) -> Tensor:
        """y = Hx + w, ``[B, L, N]``, for σ² a number or ``[B, L or 1]``."""
        if isinstance(noise_var, Tensor):
            return self._signal + noise_var.sqrt().unsqueeze(-1) * self.noise
        return torch.add(self._signal, self.noise, alpha=noise_var**0.5)

    def estimate(self, csi_error_var: Tensor | float) -> Tensor:
        """The receiver's channel h + e, for σ_e² a number or ``[B, 1]``."""
        if self.csi_error is None:
            return self.h
        deviation = torch.as_tensor(csi_error_var, device=self.h.device).sqrt()
        return self.h + deviation[..., None, None] * self.csi_error

    def to(self, device: torch.device | str) -> "Draw":
        """The same draw on another device."""
        moved = {k: getattr(self, k).to(device) for k in ("symbols", "h", "noise")}
        error = None if self.csi_error is None else self.csi_error.to(device)
        return replace(self, csi_error=error, **moved)


def draw_blocks(
    channel: ChannelModel,
    constellation: ConstellationLike,
    rng: np.random.Generator,
    split: str,
    blocks: int,
    length: int,
    imperfect: bool = False,
    run: int = 1,
) -> Draw:
    """Draw ``blocks`` channels with ``length`` vectors each, of uniform points.

    Every ``run`` blocks belong to one transmission.
    """
    sent = constellations.constellation(constellation)
    h, drops = channel.draw_runs(rng, blocks // run, run, split)
    h = np.ascontiguousarray(h)[:, None]
    antennas, users = h.shape[-2:]
    symbols = torch.from_numpy(rng.integers(sent.order, size=(blocks, length, users)))
    noise = torch.from_numpy(gaussian(rng, blocks, length, antennas))
    # Drawn last, so that asking for it changes nothing else.
    error = torch.from_numpy(gaussian(rng, *h.shape)) if imperfect else None
    return Draw(sent, symbols, torch.from_numpy(h), noise, error, drops)
