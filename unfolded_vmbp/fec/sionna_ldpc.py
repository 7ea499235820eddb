"""Sionna's 5G LDPC decoder, with an early stop."""

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.extras import ON_CPU
from unfolded_vmbp.fec.ldpc import LLR_CLIP, Decoded

_WORDS_AT_ONCE, _CHECK_EVERY = 64, 2


class SionnaLdpcDecoder:
    """Gives ``LDPC5GDecoder`` the results of ``LdpcDecoder``. Threads may share it.

    Args:
        encoder: a Sionna ``LDPC5GEncoder``.
    """

    def __init__(self, encoder: Any) -> None:
        from sionna.phy.fec.ldpc import LDPC5GDecoder

        self._information, self._seen = encoder.k, threading.local()
        # Its output is clipped higher than its input, or a sure bit would get no extrinsic value.
        self._decoder = LDPC5GDecoder(
            encoder,
            hard_out=False,
            return_infobits=False,
            llr_max=2 * LLR_CLIP,
            v2c_callbacks=[self._watch],
            return_state=True,
            **ON_CPU,
        )

    def __call__(self, llr: Tensor, iterations: int) -> Decoded:
        """Decode ``llr [W, n]``. Every second iteration, the words that meet their checks stop."""
        parts = [self._decode(part, iterations) for part in llr.split(_WORDS_AT_ONCE)]
        return Decoded(*map(torch.cat, zip(*parts, strict=True)))

    def _watch(self, messages: Tensor, iteration: int, beliefs: Tensor) -> Tensor:
        """Only a callback sees the bits that are not sent. Its beliefs are log P(0)/P(1)."""
        self._seen.beliefs = beliefs
        return messages

    def _decode(self, llr: Tensor, iterations: int) -> Decoded:
        count, information = len(llr), self._information
        message = torch.zeros(count, information, dtype=torch.bool)
        found = Decoded(message, torch.zeros_like(llr), torch.zeros(count, dtype=torch.bool))
        running, state = torch.arange(count), None
        for done in range(0, iterations, _CHECK_EVERY):
            steps = min(_CHECK_EVERY, iterations - done)
            found.llr[running], state = self._decoder(llr[running], num_iter=steps, msg_v2c=state)
            bits = self._seen.beliefs <= 0
            syndrome = self._decoder.pcm @ bits.numpy().T.astype(np.float32) % 2
            valid = torch.from_numpy(~np.asarray(syndrome).any(axis=0))
            found.message[running], found.valid[running] = bits[:, :information], valid
            running, state = running[~valid], state[~valid]
            if not len(running):
                break
        return found
