"""Training slots: each has a grid, a size, a channel and impairments of its own."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp.channels.base import Complex, gaussian
from unfolded_vmbp.channels.models.mixed_slots import MixedSlots
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.links.draws import draw_symbols
from unfolded_vmbp.receivers.grid import Grid
from unfolded_vmbp.training.objectives.batches import sent_prior

_PREAMBLE_SHARE, _INTERFERED_SHARE, _DISTORTED_SHARE, _STRONG_SHARE = 0.08, 0.1, 0.08, 0.15
_MOST_STREAM_PRBS = 60
"""Streams times resource blocks, which sets the time of a step."""
_DMRS_SYMBOLS = {1: ((2, 11), (2, 11), (2, 7, 11), (2,), (3, 11)), 2: ((2, 10), (2, 10), (2,))}


class TrainingSlot(NamedTuple):
    """A receiver's arguments, and then what was really there."""

    y: Tensor  # [N, T, F]
    grid: Grid
    prior: Tensor | None  # [D, K, bits]
    symbols: Tensor  # [D, K]
    h: Tensor  # [N, K, T, F]
    noise_var: float


def draw_slot(
    channel: MixedSlots,
    points: Constellation,
    rng: np.random.Generator,
    sinr_db: tuple[float, float],
    prior_share: float,
) -> TrainingSlot:
    """A slot whose median stream has an SINR from ``sinr_db`` behind L-MMSE with perfect CSI.

    Some slots are up to 25 dB stronger than that, so that an error floor shows in the loss.
    """
    antennas, streams = channel.draw_size(rng)
    preamble = streams <= 4 and rng.random() < _PREAMBLE_SHARE
    pilots, data = (_preamble_grid if preamble else _dmrs_grid)(rng, streams)
    energy = np.array([own.energy for own in points.of_users(streams)])
    amplitude = np.sqrt(energy, dtype=np.float32)[:, None, None]
    pilots = pilots * amplitude
    interferers = int(rng.integers(1, 3)) * (antennas >= streams + 3)
    interferers *= rng.random() < _INTERFERED_SHARE
    h, others = channel.draw_slot(rng, antennas, streams, data.shape, interferers)
    symbols = draw_symbols(points, rng, int(data.sum()), streams)
    sent = pilots.copy()
    sent[:, data] = points.points_at(symbols).T.numpy()
    level = rng.uniform(*sinr_db)
    if rng.random() < _DISTORTED_SHARE:
        deviation = 10 ** (-(level + rng.uniform(2, 10)) / 20)
        sent += (
            gaussian(rng, *sent.shape) * sent.any(axis=-1, keepdims=True) * np.float32(deviation)
        )
    level += rng.uniform(0, 25) * (rng.random() < _STRONG_SHARE)
    mean = float(energy.mean())
    noise_var = _noise_for(h[..., ::5, ::12] * (amplitude / np.float32(mean**0.5)), level, mean)
    inr = 10 ** (rng.uniform(-5, 10) / 10)
    noise = gaussian(rng, antennas, *data.shape)
    noise += (others * gaussian(rng, interferers, *data.shape)).sum(axis=1) * np.float32(inr**0.5)
    y = (h * sent).sum(axis=1) + noise * np.float32(noise_var**0.5)
    prior = None
    if rng.random() < prior_share:
        prior = sent_prior(points, symbols[None], rng)[0]
    grid = Grid(pilots, data)
    return TrainingSlot(torch.from_numpy(y), grid, prior, symbols, torch.from_numpy(h), noise_var)


def _noise_for(h: Complex, sinr_db: float, energy: float) -> float:
    """The σ² at which the median stream's SINR, in dB and over the elements, is ``sinr_db``."""
    matrices = h.transpose(2, 3, 0, 1).astype(np.complex128)
    values, vectors = np.linalg.eigh(matrices.conj().swapaxes(-1, -2) @ matrices)
    levels = np.linspace(30, -50, 81)
    shares = 1 / (1 + np.maximum(values, 0)[..., None] * 10 ** (-levels / 10))
    error = np.abs(vectors) ** 2 @ shares
    reached = np.median(-10 * np.log10(error).mean(axis=(0, 1)), axis=0)
    wanted = 10 * np.log10(1 + 10 ** (sinr_db / 10) * energy)
    return float(energy * 10 ** (np.interp(wanted, reached, levels) / 10))


def _dmrs_grid(rng: np.random.Generator, streams: int) -> tuple[Complex, NDArray[np.bool_]]:
    """Pilots as in 5G: groups on combs, with cover codes across subcarriers and symbols."""
    groups = 2 if streams <= 8 and rng.random() < 0.65 else 3
    length = 2 if streams > 2 * groups or rng.random() < 0.15 else 1
    starts = _DMRS_SYMBOLS[length][rng.integers(len(_DMRS_SYMBOLS[length]))]
    most = max(5, _MOST_STREAM_PRBS // streams)
    tones = np.arange(12 * int(np.exp(rng.uniform(np.log(2), np.log(most)))))
    group_of = tones % 2 if groups == 2 else tones // 2 % 3
    second = tones // 2 % 2 if groups == 2 else tones % 2
    sequence = 1j ** rng.integers(4, size=(14, len(tones))) * groups**0.5
    pilots, data = np.zeros((streams, 14, len(tones)), np.complex64), np.ones(sequence.shape, bool)
    spread = rng.random() < 0.5  # whether streams take a group each before they share one
    for k in range(streams):
        port = k % (2 * groups * length)
        group, cover = (
            divmod(port % (2 * groups), groups)[::-1] if spread else divmod(port % (2 * groups), 2)
        )
        for symbol, late in ((start + late, late) for start in starts for late in range(length)):
            signs = (-1) ** (cover * second + port // (2 * groups) * late)
            pilots[k, symbol], data[symbol] = sequence[symbol] * signs * (group_of == group), False
        if k != port:  # more streams than ports: another scrambling
            pilots[k] *= 1j ** rng.integers(4, size=sequence.shape)
    return pilots, data


def _preamble_grid(rng: np.random.Generator, streams: int) -> tuple[Complex, NDArray[np.bool_]]:
    """Pilots as in 802.11: training symbols for each stream in turn, and then a few pilot tones."""
    repeats = int(rng.integers(1, 3))
    first = repeats * streams
    shape = (first + int(rng.integers(8, 24)), int(rng.integers(40, 64)))
    pilots, data = np.zeros((streams, *shape), np.complex64), np.ones(shape, bool)
    signs = 1 - 2 * rng.integers(2, size=pilots.shape)
    for k in range(streams):
        pilots[k, k * repeats : (k + 1) * repeats] = signs[k, :repeats]
    pilots[:, first:, 6::14] = signs[:, first:, 6::14]
    data[:first], data[:, 6::14] = False, False
    return pilots, data
