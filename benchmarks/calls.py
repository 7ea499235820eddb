"""The calls that the benchmark times. Each takes a draw and returns a function that decides it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import unfolded_vmbp as uv
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.cli import launch
from unfolded_vmbp.links.draws import draw_blocks
from unfolded_vmbp.sionna import constellation

Call = Callable[[], Tensor | None]
"""Returns point indices, or None if it decides nothing."""


@dataclass(frozen=True)
class Input:
    """Transmissions, by default at an SNR where a single user has an SER near 1e-3."""

    y: Tensor
    h: Tensor
    noise_var: float
    sent: Tensor
    points: uv.Constellation

    @classmethod
    def draw(
        cls,
        vectors: int,
        length: int = 1,
        points: str = "8psk",
        users: int = 16,
        channel: str = "rayleigh",
        antennas: int | None = None,
        snr_db: float | None = None,
    ) -> "Input":
        keys = [
            f"channel={channel}",
            f"antennas={antennas or 4 * users}",
            f"users={users}",
            f"constellation={points}",
        ]
        scenario = Scenario.from_config(launch.plain(launch.compose("evaluate", keys)))
        sent, rng = scenario.constellation, stream(0, "evaluation")
        spacing = min(own.spacing for own in sent.of_users(users))
        noise_var = 10**-1.6 * (spacing / uv.constellation("8psk").spacing) ** 2
        noise_var = noise_var if snr_db is None else 10 ** (-snr_db / 10)
        draw = draw_blocks(
            scenario.channel, sent, rng, "evaluation", max(1, vectors // length), length
        )
        y, h, symbols = draw.received(noise_var), draw.h, draw.symbols
        if length == 1:
            y, h, symbols = y[:, 0], h[:, 0], symbols[:, 0]
        return cls(y, h, noise_var, symbols, sent)


def ours(detector: uv.Detector, given: Input, compiled: bool = True, soft: bool = False) -> Call:
    """The public call, with its input checks."""

    def call() -> Tensor:
        with uv.use_compiled(compiled):
            out = detector(given.y, given.h, given.noise_var)
        if soft:
            _ = out.llr
        return out.symbols

    return call


def plain_lmmse(given: Input) -> Call:
    """L-MMSE as a user writes it in batched torch."""

    def call() -> Tensor:
        h, eye = given.h, torch.eye(given.h.shape[-1])
        x = torch.linalg.solve(h.mH @ h + given.noise_var * eye, h.mH @ given.y.unsqueeze(-1))
        order = given.points.order
        return torch.round(x.squeeze(-1).angle() * (order / (2 * torch.pi))).long() % order

    return call


def gram_alone(given: Input) -> Call:
    """HᴴH through BLAS in its fastest form: one real batched product into a ready buffer."""
    real = torch.view_as_real(given.h).flatten(-2)
    out = real.mT @ real

    def call() -> None:
        torch.bmm(real.mT, real, out=out)

    return call


def sionna(kind: str, given: Input, shared: bool = True, soft: bool = False) -> Call:
    """Sionna's "linear" or "kbest" detector at its fastest setting, for symbols or for LLRs.

    Its call takes a noise covariance for each vector. With ``shared`` it gets one for the whole
    batch, which it then factorises only once.
    """
    from sionna.phy.mimo import KBestDetector, LinearDetector

    antennas, users = given.h.shape[-2:]
    options = {"constellation": constellation(given.points), "hard_out": not soft}
    output = "bit" if soft else "symbol"
    if kind == "linear":
        detector = LinearDetector("lmmse", output, "maxlog", **options)
    else:
        detector = KBestDetector(output, users, 64, **options)
    s = given.noise_var * torch.eye(antennas, dtype=given.y.dtype).unsqueeze(0)
    s = s if shared else s.expand(len(given.y), -1, -1)
    index_of_label = torch.from_numpy(given.points.label_numbers.argsort())

    def call() -> Tensor | None:
        found = detector(given.y, given.h, s)
        return None if soft else index_of_label[found.long()]

    return call
