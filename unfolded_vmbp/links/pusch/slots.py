"""A PUSCH link's draws: transport blocks, sent over a new drop in every slot."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.channels.base import gaussian
from unfolded_vmbp.channels.slots.base import SlotChannel
from unfolded_vmbp.channels.slots.paths import Paths
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.links.pusch.transmitters import Transmitters


@dataclass(frozen=True)
class Slots:
    """The random part of B slots. Any noise and any distortion can be applied to it.

    Attributes:
        senders: who sent them.
        channel: the model that they were drawn from.
        bits: each transmitter's transport blocks, ``[B, its users, block size]`` bool.
        symbols: the point indices sent, ``[B, D, K]``.
        paths: the streams' channels. ``paths.response()`` is h, ``[B, N, K, T, F]``.
        interferers: theirs, for a noise variance of one.
        signal: Σ_k h_k·x_k, ``[B, N, T, F]``.
        noise: CN(0, 1) and the interferers, which send Gaussian symbols on every element.
        distortion_seed: of the distortion, which is drawn when it is needed.
        device: where the models are given their input. The draws stay on the CPU.
    """

    senders: Transmitters
    channel: SlotChannel
    bits: list[Tensor]
    symbols: Tensor
    paths: Paths
    interferers: Paths | None
    signal: Tensor
    noise: Tensor
    distortion_seed: int
    device: torch.device | str = "cpu"

    @cached_property
    def _distortion(self) -> Tensor:
        size = (*self.paths.delays.shape[:2], *self.signal.shape[2:])
        rng = np.random.default_rng(self.distortion_seed)
        return self.paths.apply(torch.from_numpy(gaussian(rng, *size)))

    def received(self, noise_var: float, distortion_var: float = 0) -> Tensor:
        """y = H(x + d) + w, ``[B, N, T, F]``. A stream adds d to every element, pilots too."""
        y = torch.add(self.signal, self.noise, alpha=noise_var**0.5)
        return y.add_(self._distortion, alpha=distortion_var**0.5) if distortion_var else y

    def to(self, device: torch.device | str) -> "Slots":
        """The same slots, for models on another device."""
        return replace(self, device=device)


def draw_slots(
    channel: SlotChannel, senders: Transmitters, rng: np.random.Generator, split: str, count: int
) -> Slots:
    """Draw ``count`` slots.

    Each part has a stream of its own, so that offsets or interferers change nothing else.
    """
    for_bits, for_users, for_noise, for_interferers = rng.spawn(4)
    bits, shape = senders.draw_bits(for_bits, count), senders.shape
    x, paths = senders.send(bits), channel.draw_users(for_users, count, split, shape)
    noise = torch.from_numpy(gaussian(for_noise, count, channel.antennas, *x.shape[2:]))
    interferers = channel.draw_interferers(for_interferers, count, split, shape)
    if interferers is not None:
        sent = gaussian(for_interferers, count, channel.interferers, *x.shape[2:])
        noise += interferers.apply(torch.from_numpy(sent))
    symbols, seed = senders.symbols_of(x), int(rng.integers(2**63))
    return Slots(senders, channel, bits, symbols, paths, interferers, paths.apply(x), noise, seed)
