"""What a channel layer's residual says of the noise, interference and transmitters' distortion.

An element's residual has the covariance σ²·I + J + H·D·Hᴴ: white noise, interference of a low rank,
and what each stream adds to its own symbols. σ² and J are measured in each sub-band.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.kernels.slots.noise import flatten
from unfolded_vmbp.kernels.slots.zero_forcing import distortions
from unfolded_vmbp.models.precision import widened
from unfolded_vmbp.receivers.slot_vmbp import compiled
from unfolded_vmbp.receivers.slot_vmbp.design import channel_at

_POOLED = 8.0
"""The whole slot's residual counts as so many elements in each sub-band, which may have few."""
_SIGNIFICANT = 4.0
"""A distortion counts once its estimate is so many standard deviations above zero."""
_MOST_DISTORTION = 0.3
_RESOLUTION, _MODEL_ERROR = 1e-5, 0.05
"""σ² is at least these shares of the whole residual, and of the distortion at one antenna. Below
that, rounding and the error of H·D·Hᴴ would pass for interference, and whiten a stream away."""
_LEAST_SPREAD = 0.04
"""Of the logarithms of the antennas' noise: within about 1 dB, they count as equal."""


class Noise(NamedTuple):
    """The estimate. Whitening leaves white noise as it is, and turns interference down to σ².

    Attributes:
        variance: σ², ``[B, S]``.
        interference: J/σ², ``[B, S, N, N]``; None if there is none.
        distortion: D, ``[B, K]``; None if there is none.
    """

    variance: Tensor
    interference: Tensor | None = None
    distortion: Tensor | None = None

    def by_antenna(self) -> Tensor:
        """The power of noise and interference over the slot, ``[B, N or 1]``."""
        share = 1 if self.interference is None else 1 + algebra.diagonal(self.interference)
        return (self.variance.unsqueeze(-1) * share).mean(dim=1)

    def relative_to(self, variance: Tensor) -> "Noise":
        """The same interference beside another σ²."""
        if self.interference is None:
            return self._replace(variance=variance)
        factor = (self.variance / variance).detach()[..., None, None]
        return Noise(variance, self.interference * factor, self.distortion)

    def whitening(self, pooled: bool) -> "Whitening":
        """For each sub-band, or with ``pooled`` one for the slot."""
        if self.interference is None:
            return Whitening(None, None)
        excess = self.interference
        if pooled:
            weight = (self.variance / self.variance.sum(dim=1, keepdim=True)).detach()
            excess = (excess * weight[..., None, None]).sum(dim=1, keepdim=True)
        values, vectors = torch.linalg.eigh(widened(excess))
        root = (1 + values.clamp_min(0)).sqrt().unsqueeze(-2)
        return Whitening(*(((vectors * x) @ vectors.mH).to(excess) for x in (1 / root, root)))


class Whitening(NamedTuple):
    """(I + J/σ²)^-½ and its inverse, ``[B, S or 1, N, N]``; None for I."""

    matrix: Tensor | None
    inverse: Tensor | None

    def apply(self, x: Tensor) -> Tensor:
        """Whiten ``[B, S, ..., N]``."""
        return _across_antennas(self.matrix, x)

    def undo(self, x: Tensor) -> Tensor:
        """Whitened values ``[B, S, ..., N]`` as the antennas have them."""
        return _across_antennas(self.inverse, x)


def _across_antennas(matrix: Tensor | None, x: Tensor) -> Tensor:
    return x if matrix is None else (x.flatten(2, -2) @ matrix.mT).reshape(x.shape)


class Scatter(NamedTuple):
    """Σ r·rᴴ over each sub-band, ``[B, S, N, N]``, and the free samples in that sum, ``[B, S]``."""

    matrix: Tensor
    samples: Tensor

    @classmethod
    def of(cls, matrix: Tensor, count: Tensor) -> "Scatter":
        """From each sub-band's own sums, to which a little of the whole slot's is added."""
        if count.shape[1] == 1:
            return cls(matrix, count)
        share = _POOLED / count.sum(dim=1, keepdim=True).clamp_min(_POOLED)
        pooled = matrix.sum(dim=1, keepdim=True) * share[..., None, None]
        return cls(matrix + pooled, count + share * count.sum(dim=1, keepdim=True))


def noise_of(
    scatter: Scatter,
    live: Tensor,
    before: Tensor,
    margin: float | None,
    explained: Tensor | None = None,
) -> Noise:
    """σ² and J: the eigenvalues that sampling explains are flattened, and the others are J.

    Args:
        live: how many antennas receive anything, ``[B, 1]``.
        before: the last σ², ``[B, S]``. It counts as one sample, for a fit that leaves none free.
        margin: a factor on the largest eigenvalue that noise explains; None looks for no J.
        explained: the mean of H·D·Hᴴ, ``[B, S, N, N]``, which is neither noise nor interference.
    """
    count = scatter.samples.clamp_min(1e-3)
    sample = scatter.matrix / count[..., None, None]
    if margin is None:
        power = algebra.diagonal(sample).sum(dim=-1)
        return Noise((power * count + before) / (live * count + 1))
    edge = margin * _edge(live, count.detach())
    variance, rank = _flattened(sample, live, count, edge, before)
    if not rank.any():
        return Noise(variance)
    floor = _RESOLUTION * algebra.diagonal(sample).sum(dim=-1)
    if explained is not None:
        floor = floor.maximum(_MODEL_ERROR * algebra.diagonal(explained).mean(dim=-1))
    variance = torch.where(rank > 0, variance.maximum(floor.detach()), variance)
    return Noise(variance, _interference(sample, variance, explained, edge, live / count))


def _flattened(
    sample: Tensor, live: Tensor, count: Tensor, edge: Tensor, before: Tensor
) -> tuple[Tensor, Tensor]:
    """σ² from the eigenvalues that do not stand out, and how many do, each ``[B, S]``."""
    if compiled.takes(sample, count, before):
        variance, rank = count.new_empty(2, *count.shape)
        given = (sample, live, count, edge, before, variance, rank)
        compiled.run(flatten, count.numel(), 4 * sample.shape[-1] ** 3, *given)
        return variance, rank
    values = torch.linalg.eigvalsh(widened(sample.detach())).to(count).clamp_min(0)
    spiked = _spiked(values, live, count, edge)
    rank, whole = spiked.sum(dim=-1), algebra.diagonal(sample).sum(dim=-1)
    power = torch.where(rank > 0, (values * ~spiked).sum(dim=-1), whole)
    return (power * count + before) / ((live - rank) * (count - rank).clamp_min(0) + 1), rank


@torch.no_grad()
def antenna_levels(scatter: Scatter, alive: Tensor) -> Tensor:
    """Each antenna's own noise ``[B, N]``, with a mean of one; all one unless they plainly differ.

    This is factor analysis: what the antennas have in common is interference or distortion.
    """
    count, live = scatter.samples.sum(dim=1).clamp_min(1e-3), alive.sum(dim=-1).clamp_min(1)
    sample = widened(scatter.matrix.sum(dim=1))
    power = algebra.diagonal(sample) + 1e-30
    # What the other antennas cannot predict of each, if there are the samples to tell.
    alone = 1 / algebra.diagonal(algebra.loaded_inverse(sample, 1e-6 * power))
    scarce, bound = count <= 3 * live, _LEAST_SPREAD + (2 + 8 / live) / count
    # The rounds below are dear, and are spared a slot whose antennas look alike by both measures.
    suspect = scarce | (_spread(torch.stack([power, alone]), alive, live)[1] > bound / 2).any(dim=0)
    if not suspect.any():
        return torch.ones_like(power).to(count)
    levels, edge = torch.where(scarce.unsqueeze(-1), power, alone), _edge(live, count)
    for _ in range(3):
        scale = levels.rsqrt() * alive
        values, vectors = torch.linalg.eigh(sample * scale.unsqueeze(-1) * scale.unsqueeze(-2))
        share = abs2(vectors) * ~_spiked(values, live, count, edge).unsqueeze(-2)
        rest = (share * values.unsqueeze(-2)).sum(dim=-1) / (share.sum(dim=-1) + 1e-12)
        levels = levels * rest.clamp(0.1, 10)
    deviation, spread = _spread(levels, alive, live)
    differ = suspect & (spread > bound)
    levels = torch.where(differ.unsqueeze(-1), deviation.exp(), 1) * alive
    return torch.where(alive, levels * (live / levels.sum(dim=-1)).unsqueeze(-1), 1).to(count)


def _spread(levels: Tensor, alive: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithms' deviations from their mean over the ``live`` antennas, and their variance."""
    logarithm = torch.where(alive, levels.log(), 0)
    deviation = (logarithm - (logarithm.sum(dim=-1) / live).unsqueeze(-1)) * alive
    return deviation, deviation.square().sum(dim=-1) / live


def _edge(antennas: Tensor, samples: Tensor) -> Tensor:
    """The largest eigenvalue that white noise gives, over its mean: Marchenko-Pastur, with room."""
    return (1 + (antennas.sqrt() + 1.5) / samples.sqrt()) ** 2


def _spiked(values: Tensor, live: Tensor, samples: Tensor, edge: Tensor) -> Tensor:
    """Which rising eigenvalues stand out from the mean of those below, and all above those."""
    above = torch.arange(values.shape[-1], device=values.device).flip(0)
    below = live.unsqueeze(-1) - 1 - above
    mean = (values.cumsum(dim=-1) - values) / below.clamp_min(1)
    stands_out = (values > edge.unsqueeze(-1) * mean) & (below > 0)
    return (stands_out & (above < samples.unsqueeze(-1) / 3)).cummax(dim=-1).values


@torch.no_grad()
def _interference(
    sample: Tensor, variance: Tensor, explained: Tensor | None, edge: Tensor, ratio: Tensor
) -> Tensor | None:
    """J/σ²: what stands out of ``sample`` against σ²·I + ``explained``. ``ratio`` is N/samples."""
    scale = widened(variance)[..., None, None] + 1e-30
    model = torch.eye(sample.shape[-1], dtype=scale.dtype.to_complex(), device=sample.device)
    root = torch.linalg.cholesky_ex(model + (0 if explained is None else explained / scale)).L
    half = torch.linalg.solve_triangular(root, sample / scale, upper=False)
    values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.mH, upper=False))
    spiked = values > edge.unsqueeze(-1)
    if not spiked.any():
        return None
    # A sample's eigenvalue overstates the true one, and its eigenvector is partly astray.
    ratio = ratio.unsqueeze(-1)
    excess = values - 1 - ratio
    true = ((excess + (excess**2 - 4 * ratio).clamp_min(0).sqrt()) / 2).clamp_min(1e-6)
    aligned = ((1 - ratio / true**2) / (1 + ratio / true)).clamp_min(0)
    directions = root @ vectors
    return ((directions * (true * aligned * spiked).unsqueeze(-2)) @ directions.mH).to(sample)


def distortion_of(
    functions: Tensor,
    coefficients: Tensor,
    residual: Tensor,
    variance: Tensor,
    doubt: Tensor,
    sent: Tensor,
    weight: Tensor,
) -> Tensor:
    """D ``[B, K]``, from what zero forcing leaves of each stream beyond its noise.

    Args:
        functions: Φ at some of the elements, ``[B, K, E, r]``.
        coefficients, residual: whitened, ``[B, S, K, r, N]`` and ``[B, S, E, N]``.
        variance: σ², ``[B, S]``.
        doubt: the symbols' variances, which a residual against their means lacks, ``[B, S, E, K]``.
        sent: whether the stream sends there, ``[E, K]``.
        weight: how far the element is to be trusted, ``[B, S, E]``.
    """
    if compiled.takes(functions, coefficients, residual, variance, doubt, weight):
        slots, streams, _, rank = functions.shape
        out = variance.new_empty(slots, streams)
        given = (functions, coefficients, residual, variance, doubt, sent, weight)
        work = 2 * residual[0].numel() * streams * (streams + rank)
        compiled.run(distortions, slots, work, *given, _MOST_DISTORTION, _SIGNIFICANT, out)
        return out
    scale = variance.rsqrt()[..., None, None]
    h = widened(channel_at(functions, coefficients).mT) * (sent * scale).unsqueeze(-1)
    gram = h.conj() @ h.mT
    load = 1 / _MOST_DISTORTION + 1e-9 * algebra.diagonal(gram)
    inverse = algebra.loaded_inverse(gram, load)
    matched = h.conj() @ (widened(residual) * scale).unsqueeze(-1)
    # With T = (G + load)⁻¹·G, the estimate has the power Σ_j |T_kj|²·D_j, and T·G⁻¹·Tᴴ of noise.
    gain = (1 - load * algebra.diagonal(inverse)).clamp_min(1e-9)
    noise = (algebra.diagonal(inverse) - (abs2(inverse) * load.unsqueeze(-2)).sum(dim=-1)) / gain**2
    excess = abs2((inverse @ matched).squeeze(-1)) / gain**2 + doubt - noise
    usable = sent * weight.unsqueeze(-1) * (gain > 0.5)
    usable, noise, excess = (x.flatten(1, 2) for x in (usable, noise, excess))
    found = torch.zeros_like(excess[:, :1])
    for _ in range(3):  # each element counts by one over its variance, which depends on D
        precision = usable / (noise + found + 1e-12) ** 2
        total = precision.sum(dim=1, keepdim=True) + 1e-12
        found = ((precision * excess).sum(dim=1, keepdim=True) / total).clamp(0, _MOST_DISTORTION)
    return torch.where(found * total.sqrt() > _SIGNIFICANT, found, 0)[:, 0].to(variance)
