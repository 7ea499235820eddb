"""The channel code of a coded link: Sionna's 5G LDPC encoder, and our decoder or Sionna's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp import checks, extras
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.extras import ON_CPU
from unfolded_vmbp.fec.ldpc import LLR_CLIP as LLR_CLIP
from unfolded_vmbp.fec.ldpc import Decoded as Decoded
from unfolded_vmbp.fec.ldpc import LdpcDecoder
from unfolded_vmbp.fec.sionna_ldpc import SionnaLdpcDecoder

_KEYS = ("length", "rate", "iterations", "turbo_iterations", "interleaver", "decoder")
_DECODERS: dict[str, type] = {"compiled": LdpcDecoder, "sionna": SionnaLdpcDecoder}
_BITS_AT_ONCE = 2**16
"""The encoder gathers about 25 floats for each message bit; so many of them stay in the cache."""


@dataclass(frozen=True)
class Coding:
    """The keys ``code.*`` and ``turbo_passes``; ``configs/link/coded.yaml`` explains them.

    Attributes:
        information: k, the length times the rate, rounded.
        decoder: "compiled" or "sionna". Results and pickles that name none mean Sionna's.
    """

    length: int
    information: int
    iterations: int = 20
    turbo_iterations: int = 10
    interleaver: str = "random"
    turbo_passes: int = 0
    decoder: str = "sionna"

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Coding":
        """From the keys of a coded link, which it checks."""
        passes = checks.integer("turbo_passes", config.get("turbo_passes", 0), minimum=0)
        code = config["code"]
        for key in code:
            checks.choice("code key", key, _KEYS)
            if isinstance(code[key], list | tuple):
                raise InputError(
                    f"code.{key} takes one value for all users, got {code[key]!r}. For users of "
                    "different code rates, use link=pusch with a list for pusch.mcs"
                )
        length = checks.integer("code.length", code["length"])
        decoder = "compiled" if code.get("decoder") is None else code["decoder"]
        coding = cls(
            length,
            round(length * checks.fraction("code.rate", _ratio(code["rate"]))),
            checks.integer("code.iterations", code["iterations"]),
            checks.integer("code.turbo_iterations", code["turbo_iterations"]),
            checks.choice("code.interleaver", code["interleaver"], ("random", "5g")),
            passes,
            checks.choice("code.decoder", decoder, _DECODERS),
        )
        extras.require_sionna("link=coded")
        coding.require_code(f"code.length={length} and code.rate={code['rate']}")
        return coding

    def require_code(self, described: str) -> None:
        """Refuse a length and a rate that 5G has no code for."""
        try:
            _encoder(self.information, self.length)
        except ValueError as error:
            raise InputError(
                f"There is no 5G LDPC code with {described}, which has {self.information} "
                f"information bits: {error} It takes 12 to 8448 of them at a rate from 1/3 to "
                "0.95, or up to 3824 at a rate from 0.2"
            ) from error

    def narrowed(self, bits: int, widest: int) -> "Coding":
        """The code of a user with fewer bits a symbol: as many symbols, at the nearest rate."""
        length = self.length * bits // widest
        return replace(self, length=length, information=round(length * self.rate))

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
        encoder = _encoder(self.information, self.length)
        parts = messages.split(_BITS_AT_ONCE // self.information)
        return torch.cat([encoder(part.float()) > 0.5 for part in parts])

    def decode(self, llr: Tensor, iterations: int) -> Decoded:
        """Belief propagation on ``llr [W, n]``. A codeword stops once its parity checks are met."""
        return _decoder(self.information, self.length, self.decoder)(llr, iterations)


def _ratio(value: object) -> object:
    """A rate may be written as 3/4."""
    above, _, below = str(value).partition("/")
    return int(above) / int(below) if above.isdigit() and below.isdigit() and int(below) else value


@lru_cache(maxsize=4)
def _encoder(information: int, length: int) -> Any:
    from sionna.phy.fec.ldpc import LDPC5GEncoder

    return LDPC5GEncoder(information, length, **ON_CPU)


@lru_cache(maxsize=4)
def _decoder(information: int, length: int, name: str) -> Callable[[Tensor, int], Decoded]:
    return _DECODERS[name](_encoder(information, length))
