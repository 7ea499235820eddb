"""A coded link's draws: a codeword for each user, interleaved and mapped to blocks of vectors."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.channels.base import ChannelModel
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.links.draws import Draw, draw_blocks
from unfolded_vmbp.links.ldpc import Coding


@dataclass(frozen=True)
class Frames:
    """F frames. In each, every user sends one codeword, over several blocks in a row.

    A user of fewer bits a symbol than the widest has a shorter codeword, which comes first in
    ``messages`` and ``places``.

    Attributes:
        coding: the widest user's code.
        draw: all their blocks. Bits that a codeword leaves free are random.
        messages: the information bits, ``[F, K, k]``.
        places: the interleaver: where each code bit is in ``bits_by_user``, ``[F, K, n]``.
    """

    draw: Draw
    coding: Coding
    messages: Tensor
    places: Tensor

    def to(self, device: torch.device | str) -> "Frames":
        """The same frames, with what a detector sees on another device."""
        return replace(self, draw=self.draw.to(device))


def draw_frames(
    channel: ChannelModel,
    sent: Constellation,
    coding: Coding,
    rng: np.random.Generator,
    split: str,
    count: int,
    block_length: int,
    imperfect: bool = False,
) -> Frames:
    """Draw ``count`` frames, with a new channel every ``block_length`` vectors."""
    blocks, length = coding.frame(block_length, sent.bits)
    # A stream of their own keeps the bits the same, whether channel errors are drawn or not.
    (own,) = rng.spawn(1)
    draw = draw_blocks(channel, sent, rng, split, count * blocks, length, imperfect, blocks)
    bits = bits_by_user(sent.bits_at(draw.symbols), count)
    messages = torch.zeros(*bits.shape[:2], coding.information, dtype=torch.bool)
    places = torch.zeros(*bits.shape[:2], coding.length, dtype=torch.int64)
    for points, users in sent.kinds(bits.shape[1]).items():
        code, shape = coding.narrowed(points.bits, sent.bits), (count, len(users))
        message = torch.from_numpy(own.integers(2, size=(*shape, code.information)) == 1)
        order = _interleaver(code, own, shape, blocks * length, points.bits)
        place = order // points.bits * sent.bits + order % points.bits  # past the padding
        words = code.encode(message.flatten(0, 1)).unflatten(0, shape)
        bits[:, users] = bits[:, users].scatter(-1, place, words.to(bits))
        messages[:, users, : code.information], places[:, users, : code.length] = message, place
    symbols = sent.symbols_with(bits_by_vector(bits, length, sent.bits))
    return Frames(replace(draw, symbols=symbols), coding, messages, places)


def _interleaver(
    code: Coding, rng: np.random.Generator, shape: tuple[int, int], symbols: int, bits: int
) -> Tensor:
    """Where each code bit is among the bits of its user's ``symbols``, ``[*shape, n]``."""
    order = np.broadcast_to(np.arange(symbols * bits), (*shape, symbols * bits))
    if code.interleaver == "random":
        order = rng.permuted(order, axis=-1)
    else:  # TS 38.212, 5.4.2.2: written by rows, one for each bit of a label, and read by columns
        used = -(-code.length // bits)
        rows = order[..., : used * bits].reshape(*shape, used, bits)
        order = rows.swapaxes(-1, -2).reshape(*shape, -1)
    return torch.from_numpy(order[..., : code.length].copy())


def bits_by_user(x: Tensor, frames: int) -> Tensor:
    """``[F·blocks, L, K, bits]`` to ``[F, K, a user's bits]``."""
    return x.reshape(frames, -1, *x.shape[2:]).transpose(1, 2).flatten(2)


def bits_by_vector(x: Tensor, length: int, bits: int) -> Tensor:
    """``[F, K, a user's bits]`` to ``[F·blocks, L, K, bits]``."""
    return x.unflatten(2, (-1, bits)).transpose(1, 2).reshape(-1, length, x.shape[1], bits)
