"""The calls that the benchmark times. Each takes a draw and returns a function that decides it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import unfolded_vmbp as uv
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.link import draw_blocks
from unfolded_vmbp.channels.rayleigh import Rayleigh
from unfolded_vmbp.sionna import constellation

Call = Callable[[], Tensor | None]
"""Returns point indices, or None if it decides nothing."""


@dataclass(frozen=True)
class Input:
    """Rayleigh transmissions at an SNR where a single user has an SER near 6e-4."""

    y: Tensor
    h: Tensor
    noise_var: float
    sent: Tensor
    order: int

    @classmethod
    def draw(cls, vectors: int, length: int = 1, order: int = 8, users: int = 16) -> "Input":
        rng, noise_var = stream(0, "evaluation"), 10 ** ({8: -16, 64: -34}[order] / 10)
        channel, blocks = Rayleigh(4 * users, users), max(1, vectors // length)
        draw = draw_blocks(channel, order, rng, "evaluation", blocks, length)
        y, h, sent = draw.received(noise_var), draw.h, draw.symbols
        if length == 1:
            y, h, sent = y[:, 0], h[:, 0], sent[:, 0]
        return cls(y, h, noise_var, sent, order)


def ours(detector: uv.Detector, given: Input, compiled: bool = True, soft: bool = False) -> Call:
    """The public call, with its input checks."""

    def call() -> Tensor:
        with uv.use_compiled(compiled):
            out = detector(given.y, given.h, given.noise_var)
        if soft:
            out.llr.sum()
        return out.symbols

    return call


def plain_lmmse(given: Input) -> Call:
    """L-MMSE as a user writes it in batched torch."""

    def call() -> Tensor:
        h, eye = given.h, torch.eye(given.h.shape[-1])
        x = torch.linalg.solve(h.mH @ h + given.noise_var * eye, h.mH @ given.y.unsqueeze(-1))
        return (
            torch.round(x.squeeze(-1).angle() * (given.order / (2 * torch.pi))).long() % given.order
        )

    return call


def gram_alone(given: Input) -> Call:
    """HᴴH through BLAS in its fastest form: one real batched product into a ready buffer."""
    real = torch.view_as_real(given.h).flatten(-2)
    out = real.mT @ real

    def call() -> None:
        torch.bmm(real.mT, real, out=out)

    return call


def sionna(kind: str, given: Input, shared: bool = True) -> Call:
    """Sionna's "linear" or "kbest" detector with hard output, its fastest setting.

    Its call takes a noise covariance for each vector. With ``shared`` it gets one for the whole
    batch, which it then factorises only once.
    """
    from sionna.phy.mimo import KBestDetector, LinearDetector

    antennas, users = given.h.shape[-2:]
    options = {"constellation": constellation(given.order), "hard_out": True}
    if kind == "linear":
        detector = LinearDetector("lmmse", "symbol", "maxlog", **options)
    else:
        detector = KBestDetector("symbol", users, 64, **options)
    s = given.noise_var * torch.eye(antennas, dtype=given.y.dtype).unsqueeze(0)
    s = s if shared else s.expand(len(given.y), -1, -1)
    index_of_label = uv.psk.gray(torch.arange(given.order)).argsort()
    return lambda: index_of_label[detector(given.y, given.h, s).long()]
