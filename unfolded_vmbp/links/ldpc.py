"""The channel code of a coded link: Sionna's 5G LDPC encoder and decoder."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checks, extras
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.extras import ON_CPU

LLR_CLIP = 20.0
"""The largest LLR that the decoder takes, as in Sionna by default."""
_KEYS = ("length", "rate", "iterations", "turbo_iterations", "interleaver")
_WORDS_AT_ONCE, _CHECK_EVERY = 64, 2


class Decoded(NamedTuple):
    """What the decoder makes of ``W`` codewords.

    Attributes:
        message: the information bits, ``[W, k]`` bool.
        llr: the a-posteriori LLRs of the bits sent, ``[W, n]``.
        valid: whether all parity checks are met, ``[W]``.
    """

    message: Tensor
    llr: Tensor
    valid: Tensor


@dataclass(frozen=True)
class Coding:
    """The keys ``code.*`` and ``turbo_passes``; ``configs/link/coded.yaml`` explains them.

    Attributes:
        information: k, the length times the rate, rounded.
    """

    length: int
    information: int
    iterations: int = 20
    turbo_iterations: int = 10
    interleaver: str = "random"
    turbo_passes: int = 0

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Coding":
        """From the keys of a coded link, which it checks."""
        passes = checks.integer("turbo_passes", config.get("turbo_passes", 0), minimum=0)
        code = config["code"]
        for key in code:
            checks.choice("code key", key, _KEYS)
        length = checks.integer("code.length", code["length"])
        coding = cls(
            length,
            round(length * checks.fraction("code.rate", _ratio(code["rate"]))),
            checks.integer("code.iterations", code["iterations"]),
            checks.integer("code.turbo_iterations", code["turbo_iterations"]),
            checks.choice("code.interleaver", code["interleaver"], ("random", "5g")),
            passes,
        )
        extras.require_sionna("link=coded")
        try:
            _codec(coding.information, length)
        except ValueError as error:
            raise InputError(
                f"There is no 5G LDPC code with code.length={length} and code.rate={code['rate']}, "
                f"which has {coding.information} information bits: {error} It takes 12 to 8448 of "
                "them at a rate from 1/3 to 0.95, or up to 3824 at a rate from 0.2"
            ) from error
        return coding

    @property
    def rate(self) -> float:
        """k/n."""
        return self.information / self.length

    @property
    def title(self) -> str:
        """A short name for tables and plots."""
        passes = f", {self.turbo_passes} turbo pass{'es' * (self.turbo_passes > 1)}"
        return f"LDPC ({self.length}, {self.information}){passes * bool(self.turbo_passes)}"

    def frame(self, block_length: int, bits: int) -> tuple[int, int]:
        """The blocks that a codeword takes with ``bits`` bits a symbol, and the vectors of each."""
        vectors = -(-self.length // bits)
        return -(-vectors // block_length), min(block_length, vectors)

    def encode(self, messages: Tensor) -> Tensor:
        """``[W, k]`` to ``[W, n]``, as bool."""
        return _codec(self.information, self.length).encoder(messages.float()) > 0.5

    def decode(self, llr: Tensor, iterations: int) -> Decoded:
        """Belief propagation on ``llr [W, n]``. A codeword stops once its parity checks are met."""
        codec = _codec(self.information, self.length)
        parts = [codec.decode(part, iterations) for part in llr.split(_WORDS_AT_ONCE)]
        return Decoded(*map(torch.cat, zip(*parts, strict=True)))


def _ratio(value: object) -> object:
    """A rate may be written as 3/4."""
    above, _, below = str(value).partition("/")
    return int(above) / int(below) if above.isdigit() and below.isdigit() and int(below) else value


class _Codec:
    def __init__(self, information: int, length: int) -> None:
        from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

        self.encoder = LDPC5GEncoder(information, length, **ON_CPU)
        # Its output is clipped higher than its input, or a sure bit would get no extrinsic value.
        self.decoder = LDPC5GDecoder(
            self.encoder,
            hard_out=False,
            return_infobits=False,
            llr_max=2 * LLR_CLIP,
            v2c_callbacks=[self._watch],
            return_state=True,
            **ON_CPU,
        )

    def _watch(self, messages: Tensor, iteration: int, beliefs: Tensor) -> Tensor:
        """Only a callback sees the bits that are not sent. Its beliefs are log P(0)/P(1)."""
        self._beliefs = beliefs
        return messages

    def decode(self, llr: Tensor, iterations: int) -> Decoded:
        count, information = len(llr), self.encoder.k
        message = torch.zeros(count, information, dtype=torch.bool)
        found = Decoded(message, torch.zeros_like(llr), torch.zeros(count, dtype=torch.bool))
        running, state = torch.arange(count), None
        for done in range(0, iterations, _CHECK_EVERY):
            steps = min(_CHECK_EVERY, iterations - done)
            found.llr[running], state = self.decoder(llr[running], num_iter=steps, msg_v2c=state)
            bits = self._beliefs <= 0
            syndrome = self.decoder.pcm @ bits.numpy().T.astype(np.float32) % 2
            valid = torch.from_numpy(~np.asarray(syndrome).any(axis=0))
            found.message[running], found.valid[running] = bits[:, :information], valid
            running, state = running[~valid], state[~valid]
            if not len(running):
                break
        return found


_codec = lru_cache(maxsize=4)(_Codec)
