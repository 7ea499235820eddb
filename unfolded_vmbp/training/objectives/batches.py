"""Training batches. Each is a function of its place in the stream, so there is no state to save."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.links.draws import draw_blocks
from unfolded_vmbp.training.recipe import Recipe

DESCENT, CALIBRATION, TORCH = 0, 1, 2
"""The random streams: one for each of the two training phases, and one for torch's generator."""
_PRIOR_MEANS = (0.3, 10.0)


@dataclass(frozen=True)
class Batch:
    """B blocks of L vectors: the detector's four arguments, then the true symbols and channel."""

    y: Tensor  # [B, L, N]
    h: Tensor  # [B, 1, N, K]
    noise_var: Tensor  # [B, L or 1]
    csi_error_var: Tensor  # [B, 1]
    symbols: Tensor  # [B, L, K]
    true_h: Tensor  # [B, 1, N, K]
    prior: Tensor | None = None  # [B, L, K, bits]

    @property
    def given(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of the detector's call."""
        return self.y, self.h, self.noise_var, self.csi_error_var

    @property
    def known(self) -> dict[str, Tensor]:
        """The call's keyword for the prior, if there is one."""
        return {} if self.prior is None else {"prior": self.prior}

    def to(self, device: torch.device) -> "Batch":
        """The same batch on another device."""
        return Batch(
            **{name: value.to(device) for name, value in vars(self).items() if value is not None}
        )


def training_batch(
    scenario: Scenario, recipe: Recipe, *position: int, surplus: int = 1, prior_share: float = 0.0
) -> Batch:
    """The batch at a position of the training stream, with ``surplus`` times the vectors a block.

    SNR is uniform in dB, σ_e is uniform and L is log-uniform, each within its range. With
    the chance ``prior_share``, the batch has priors.
    """
    rng = stream(recipe.seed, "train", *position)
    shortest, longest = recipe.block_length
    length = max(
        shortest, min(longest, int(math.exp(rng.uniform(*np.log([shortest, longest + 1])))))
    )
    blocks = max(1, recipe.batch_size // length)
    length *= surplus
    draw = draw_blocks(
        scenario.channel, scenario.constellation, rng, "train", blocks, length, recipe.imperfect
    )
    # Vectors that are detected together share their SNR, as they do in use.
    snr_db = rng.uniform(*recipe.snr_db, size=(blocks, 1 if recipe.imperfect else length))
    noise_var = torch.from_numpy(10 ** (-snr_db / 10)).float()
    least, most = np.sqrt(recipe.csi_error_var)
    deviation = rng.uniform(least, most, size=(blocks, 1))
    error_var = torch.from_numpy(deviation**2).float()
    return Batch(
        draw.received(noise_var),
        draw.estimate(error_var),
        noise_var,
        error_var,
        draw.symbols,
        draw.h,
        sent_prior(draw.constellation, draw.symbols, rng)
        if prior_share and rng.random() < prior_share
        else None,
    )


def sent_prior(points: Constellation, symbols: Tensor, rng: np.random.Generator) -> Tensor:
    """A ``decoder_prior`` of the ``symbols [B, L, K]``, with zeros beyond each user's bits."""
    return points.without_padding(decoder_prior(points.bits_at(symbols), rng))


def decoder_prior(bits: Tensor, rng: np.random.Generator) -> Tensor:
    """LLRs as a decoder gives them: N(±μ, 2μ), with μ spread over the blocks and users."""
    signs = 2 * bits.numpy() - 1
    (blocks, _, users, _), (weakest, strongest) = signs.shape, _PRIOR_MEANS
    level = rng.uniform(math.log(weakest), math.log(strongest), size=(blocks, 1, 1, 1))
    mean = np.exp(level + rng.standard_normal((blocks, 1, users, 1)))
    return torch.from_numpy(
        mean * signs + np.sqrt(2 * mean) * rng.standard_normal(signs.shape)
    ).float()


@torch.no_grad()
def hardest(batch: Batch, detector: Detector, surplus: int) -> Batch:
    """Keep 1/``surplus`` of each block's vectors, preferring those that ``detector`` gets wrong.

    An error floor of 1e-4 hardly shows in a batch. The compiled path finds its vectors cheaply.
    """
    wrong = (detector(*batch.given, **batch.known).symbols != batch.symbols).any(dim=-1)
    kept = wrong.int().argsort(dim=1, descending=True, stable=True)[:, : wrong.shape[1] // surplus]
    return replace(
        batch,
        y=batch.y.take_along_dim(kept.unsqueeze(-1), dim=1),
        noise_var=batch.noise_var.expand(wrong.shape).gather(1, kept),
        symbols=batch.symbols.take_along_dim(kept.unsqueeze(-1), dim=1),
        prior=None
        if batch.prior is None
        else batch.prior.take_along_dim(kept[..., None, None], dim=1),
    )
