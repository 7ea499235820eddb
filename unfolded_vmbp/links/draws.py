"""Transmissions over a channel model: symbols, noise and imperfect channel estimates."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp import constellations
from unfolded_vmbp.channels.base import ChannelModel, gaussian
from unfolded_vmbp.constellations import Constellation, ConstellationLike, PerUser
from unfolded_vmbp.lazy import cached_property


@dataclass(frozen=True)
class Draw:
    """The random part of B blocks of L vectors. Any SNR, σ_e² and D can be applied to it.

    Attributes:
        symbols: the point indices sent, ``[B, L, K]``.
        h: the true channels, ``[B, 1, N, K]``.
        noise: CN(0, 1), ``[B, L, N]``.
        csi_error: CN(0, 1) in the shape of ``h``, if estimates are imperfect.
        drops: each block's drop, ``[B]``, if the channel has drops.
        distortion_seed: of the transmitters' distortion, which is drawn when it is first needed.
    """

    constellation: Constellation
    symbols: Tensor
    h: Tensor
    noise: Tensor
    csi_error: Tensor | None
    drops: NDArray[np.int64] | None = None
    distortion_seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "constellation", constellations.constellation(self.constellation))

    @property
    def order(self) -> int:
        """M."""
        return self.constellation.order

    @cached_property
    def _signal(self) -> Tensor:
        return self.constellation.points_at(self.symbols, self.h) @ self.h[:, 0].mT

    @cached_property
    def _distortion(self) -> Tensor:
        """Hd for d ~ CN(0, 1)."""
        sent = gaussian(np.random.default_rng(self.distortion_seed), *self.symbols.shape)
        return torch.from_numpy(sent).to(self.h) @ self.h[:, 0].mT

    def received(self, noise_var: Tensor | float, distortion_var: float = 0) -> Tensor:
        """y = H(x + d) + w, ``[B, L, N]``, for σ² a number or ``[B, L or 1]``."""
        signal = self._signal
        if distortion_var:
            signal = torch.add(signal, self._distortion, alpha=distortion_var**0.5)
        if isinstance(noise_var, Tensor):
            return signal + noise_var.sqrt().unsqueeze(-1) * self.noise
        return torch.add(signal, self.noise, alpha=noise_var**0.5)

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


def draw_symbols(sent: Constellation, rng: np.random.Generator, *shape: int) -> Tensor:
    """Uniform point indices ``[..., K]``. A list takes the draws of its widest constellation."""
    symbols = rng.integers(sent.order, size=shape)
    if isinstance(sent, PerUser):  # every order divides the widest
        symbols %= [own.order for own in sent.of_users(shape[-1])]
    return torch.from_numpy(symbols)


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
    symbols = draw_symbols(sent, rng, blocks, length, users)
    noise = torch.from_numpy(gaussian(rng, blocks, length, antennas))
    seed = int(copy(rng.bit_generator).random_raw())  # from a copy, so that no other draw moves
    # Drawn last, so that asking for it changes nothing else.
    error = torch.from_numpy(gaussian(rng, *h.shape)) if imperfect else None
    return Draw(sent, symbols, torch.from_numpy(h), noise, error, drops, seed)
