"""A compiled decoder for Sionna's 5G LDPC encoder."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checks, extras
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.eager import eager
from unfolded_vmbp.kernels.ldpc import sum_product
from unfolded_vmbp.kernels.ldpc.graph import graph_of
from unfolded_vmbp.kernels.ldpc.sum_product import LLR_CLIP as LLR_CLIP

_CORE_ROWS = 4
"""Each later row of a base graph adds one parity bit that no other row checks."""


class Decoded(NamedTuple):
    """What a decoder makes of codewords.

    Attributes:
        message: the information bits, ``[..., k]`` bool.
        llr: the a-posteriori LLRs of the bits sent, ``[..., n]``.
        valid: whether all parity checks are met, ``[...]``.
    """

    message: Tensor
    llr: Tensor
    valid: Tensor


class LdpcDecoder:
    """The flooding sum-product algorithm of Sionna's ``LDPC5GDecoder``, on torch's threads.

    It keeps nothing between calls, and a word's result does not depend on the words beside it.

    Args:
        encoder: a Sionna ``LDPC5GEncoder``, sending redundancy version 0.
    """

    def __init__(self, encoder: Any) -> None:
        extras.require_sionna("LdpcDecoder")
        from sionna.phy.fec.ldpc import LDPC5GEncoder

        if not isinstance(encoder, LDPC5GEncoder):
            raise InputError(f"encoder must be Sionna's LDPC5GEncoder, got {encoder!r}")
        self.k, self.n = int(encoder.k), int(encoder.n)
        bits, fillers = np.arange(encoder.n_ldpc), slice(self.k, encoder.k_ldpc)
        # TS 38.212, 5.4.2: neither the fillers nor the first two columns are sent.
        sent = np.delete(bits, fillers)[2 * encoder.z :][: self.n]
        # A check whose own parity bit is not sent says nothing.
        rows = max(_CORE_ROWS * encoder.z, int(sent[-1]) + 1 - encoder.k_ldpc)
        if encoder.num_bits_per_symbol is not None:
            sent = sent[encoder.out_int.cpu().numpy()]
        graph = graph_of(encoder.pcm, encoder.z, rows)
        self._code = sum_product.Code(
            graph, *map(graph.lanes_of, (sent, bits[: self.k], bits[fillers]))
        )

    @eager
    def __call__(self, llr: Tensor, iterations: int = 20, early_stop: bool = True) -> Decoded:
        """Decode ``llr [..., n]``, which is log P(1)/P(0), in single precision.

        The input is clipped to ±``LLR_CLIP``. The output reaches ±69, so that a sure bit has an
        extrinsic value too. With ``early_stop``, a word stops once it meets its parity checks.
        """
        llr = real_llr(llr, self.n)
        words = sum_product.decode(
            self._code,
            llr.cpu().reshape(-1, self.n).contiguous().numpy(),
            checks.integer("iterations", iterations),
            checks.flag("early_stop", early_stop),
            torch.get_num_threads(),
        )
        if words is None:
            raise InputError("The LLRs to decode hold a NaN")
        found = (torch.from_numpy(x) for x in (words.message, words.posterior, words.valid))
        return Decoded(*(x.reshape(llr.shape[:-1] + x.shape[1:]).to(llr.device) for x in found))


def real_llr(llr: Any, *shape: int) -> Tensor:
    """``llr`` as a single-precision tensor with no gradient, if its shape ends in ``shape``."""
    given = torch.as_tensor(llr)
    if given.shape[-len(shape) :] != shape or given.is_complex() or given.dtype == torch.bool:
        raise InputError(
            f"The LLRs must be real numbers of shape [..., {', '.join(map(str, shape))}], "
            f"got {given.dtype} of shape {list(given.shape)}"
        )
    return given.detach().float()
