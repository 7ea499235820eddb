"""From the LLRs of a 5G transport block to its bits: the way back through Sionna's ``TBEncoder``.

Each of U users sends a transport block of C code blocks (TS 38.212, 6.2, and TS 38.211, 6.3.1.1).
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp import checks, extras
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.eager import eager
from unfolded_vmbp.fec.crc import CrcCheck
from unfolded_vmbp.fec.ldpc import LLR_CLIP, LdpcDecoder, real_llr

FEEDBACKS = ("extrinsic", "posterior")
"""Which of a decoder's LLRs can go back to a detector."""

Bits = NDArray[np.bool_]
Floats = NDArray[np.float32]


class TransportBlocks(NamedTuple):
    """Decoded transport blocks.

    Attributes:
        bits: ``[..., U, tb_size]`` bool.
        crc_ok: whether each block's own CRC holds, ``[..., U]``.
    """

    bits: Tensor
    crc_ok: Tensor


class TransportBlockDecoder:
    """Gives the bits and the CRC status of Sionna's ``TBDecoder``. It keeps nothing between calls.

    Args:
        tb_encoder: a Sionna ``TBEncoder``.
        iterations: of the LDPC decoder, at most.

    Attributes:
        users: U, the encoder's streams.
        n: the coded bits of a transport block.
        tb_size: its information bits.
    """

    def __init__(self, tb_encoder: Any, iterations: int = 20) -> None:
        extras.require_sionna("TransportBlockDecoder")
        from sionna.phy.nr import TBEncoder

        if not isinstance(tb_encoder, TBEncoder):
            raise InputError(f"tb_encoder must be Sionna's TBEncoder, got {tb_encoder!r}")
        self.iterations = checks.integer("iterations", iterations)
        self.users, self.n, self.tb_size = tb_encoder.num_tx, tb_encoder.n, tb_encoder.k
        self.code_blocks: int = tb_encoder.num_cbs
        self.ldpc = LdpcDecoder(tb_encoder.ldpc_encoder)
        self._ldpc_encoder, self._carried = tb_encoder.ldpc_encoder, tb_encoder.tb_size

        outer, inner = tb_encoder.tb_crc_encoder, tb_encoder.cb_crc_encoder
        self._crc = CrcCheck(outer.crc_pol, self._carried + outer.crc_length)
        # A lone code block has no CRC but the transport block's.
        self.code_block_crc = CrcCheck(inner.crc_pol, self.ldpc.k) if inner else self._crc
        self._payload = self.ldpc.k - (inner.crc_length if inner else 0)

        # Some code blocks are shorter than the LDPC encoder's n. Their last bits point past n.
        places = tb_encoder.output_perm_inv.cpu().numpy()
        self._sources, self._places = np.minimum(places, self.n - 1), places.argsort()[: self.n]
        flipped = torch.zeros(1, self.users, self.n, device=tb_encoder.device)
        if tb_encoder.scrambler is not None:
            flipped = tb_encoder.scrambler(flipped)
        self._signs = 1 - 2 * flipped[0].float().cpu().numpy()
        self._descrambler = self._signs.take(self._sources, axis=-1) * (places < self.n)

    @eager
    def __call__(self, llr: Tensor) -> TransportBlocks:
        """Decode ``llr [..., U, n]``, which is log P(1)/P(0). One user needs no axis U."""
        llr = real_llr(llr, *((self.users, self.n) if self.users > 1 else (self.n,)))
        heard = self.by_code_block(llr.cpu().reshape(-1, self.users, self.n).numpy())
        found = self.assembled(self.ldpc(torch.from_numpy(heard), self.iterations).message.numpy())
        shaped = (x.reshape(llr.shape[:-1] + x.shape[2:]) for x in found)
        return TransportBlocks(*(x.to(llr.device) for x in shaped))

    def by_code_block(self, llr: Floats) -> Floats:
        """Descramble and deinterleave: ``[B, U, n]`` to ``[B, U, C, a codeword's bits]``."""
        heard = llr.take(self._sources, axis=-1)
        np.clip(heard, -LLR_CLIP, LLR_CLIP, out=heard)
        heard *= self._descrambler
        return heard.reshape(len(llr), self.users, self.code_blocks, self.ldpc.n)

    def as_sent(self, llr: Floats) -> Floats:
        """Interleave and scramble: ``[B, U, C, a codeword's bits]`` to ``[B, U, n]``."""
        joined = llr.reshape(len(llr), self.users, len(self._sources))
        return joined.take(self._places, axis=-1) * self._signs

    def codewords(self, messages: Bits) -> Bits:
        """Encode code blocks again: ``[W, their bits]`` to ``[W, a codeword's bits]``."""
        encoder = self._ldpc_encoder
        return encoder(torch.from_numpy(messages).float().to(encoder.device)).cpu().numpy() > 0.5

    def assembled(self, messages: Bits) -> TransportBlocks:
        """The transport blocks of the code blocks ``[B, U, C, their bits]``."""
        shape = (len(messages), self.users)
        joined = messages[..., : self._payload].reshape(*shape, self.code_blocks * self._payload)
        # The encoder pads or cuts what it is given to a size that the standard has.
        bits, kept = np.zeros((*shape, self.tb_size), np.bool_), min(self.tb_size, self._carried)
        bits[..., :kept] = joined[..., :kept]
        return TransportBlocks(torch.from_numpy(bits), torch.from_numpy(self._crc(joined)))


class TurboDecoding:
    """The code blocks of B slots over turbo passes. One that has passed its CRC is kept."""

    def __init__(self, decoder: TransportBlockDecoder, slots: int) -> None:
        self._decoder, shape = decoder, (slots, decoder.users, decoder.code_blocks)
        self._passed = np.zeros(shape, np.bool_)
        self._messages = np.zeros((*shape, decoder.ldpc.k), np.bool_)
        self._heard = np.zeros((*shape, decoder.ldpc.n), np.float32)
        self._posterior = np.zeros_like(self._heard)
        self._is_codeword = np.zeros(shape, np.bool_)  # whether the posterior's signs are

    @property
    def pending(self) -> Tensor:
        """The slots with a code block that has not passed, ``[B]`` bool."""
        return torch.from_numpy(~self._passed.all(axis=(1, 2)))

    @property
    def result(self) -> TransportBlocks:
        """The transport blocks as they stand."""
        return self._decoder.assembled(self._messages)

    def hear(self, llr: Tensor, slots: Tensor) -> None:
        """Take new LLRs ``[chosen, U, n]`` for the slots chosen by the mask ``slots [B]``."""
        self._heard[slots.numpy()] = self._decoder.by_code_block(llr.numpy())

    def decode(self, iterations: int) -> None:
        """Decode the code blocks that have not passed, from their latest LLRs."""
        failed = ~self._passed
        found = self._decoder.ldpc(torch.from_numpy(self._heard[failed]), iterations)
        self._messages[failed], self._posterior[failed], self._is_codeword[failed] = found
        self._passed[failed] = self._decoder.code_block_crc(found.message.numpy())

    def prior(self, feedback: str) -> Tensor:
        """LLRs for the detector, ``[B, U, n]``. The bits of a block that has passed are known."""
        # A message can be right while some of its parity bits are still wrong.
        if (unsettled := self._passed & ~self._is_codeword).any():
            self._posterior[unsettled] = self._decoder.codewords(self._messages[unsettled]) - 0.5
            self._is_codeword |= unsettled
        soft = self._posterior - (self._heard if feedback == "extrinsic" else 0)
        soft[self._passed] = np.where(self._posterior[self._passed] < 0, -LLR_CLIP, LLR_CLIP)
        return torch.from_numpy(self._decoder.as_sent(soft.clip(-LLR_CLIP, LLR_CLIP)))
