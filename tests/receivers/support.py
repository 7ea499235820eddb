"""Slots made without the package's channels."""

from typing import NamedTuple

import numpy as np
import torch

import unfolded_vmbp as uv
from tests.support import gaussian


class Sent(NamedTuple):
    y: torch.Tensor  # [B, N, T, F]
    grid: uv.Grid
    symbols: torch.Tensor  # [B, D, K]
    h: torch.Tensor  # [B, N, K, T, F]
    points: uv.Constellation
    noise_var: float

    def gmi(self, llr, streams=slice(None)):
        loss = torch.nn.functional.softplus((1 - 2 * self.points.bits_at(self.symbols)) * llr)
        return 1 - self.points.mean_over_bits(loss)[:, :, streams].mean().item() / np.log(2)

    def with_perfect_csi(self):
        beam, data = uv.load("general/beam_vmbp", constellation=self.points), self.grid.data
        return beam(self.y[..., data].mT, self.h[..., data].permute(0, 3, 1, 2), self.noise_var)


def comb_grid(rng, streams, symbols=14, subcarriers=48, pilot_symbols=(2, 11)):
    """Each stream has every K-th subcarrier of the pilot symbols."""
    pilots = np.zeros((streams, symbols, subcarriers), complex)
    data = np.ones((symbols, subcarriers), bool)
    for t in pilot_symbols:
        data[t] = False
        for k in range(streams):
            count = len(pilots[k, t, k::streams])
            pilots[k, t, k::streams] = streams**0.5 * 1j ** rng.integers(4, size=count)
    return uv.Grid(pilots, data)


def multipath(rng, antennas, streams, shape, delay=0.03, doppler=0.005, paths=5, sector=None):
    """Paths with delays up to ``delay``; within ``sector`` of a direction, on a linear array."""
    t, f = np.ogrid[: shape[0], : shape[1]]
    h = np.zeros((antennas, streams, *shape), complex)
    for k in range(streams):
        direction = rng.uniform(-2, 2)
        for _ in range(paths):
            gain = gaussian(rng, antennas)
            if sector is not None:
                gain = gain[0] * np.exp(
                    1j * (direction + rng.uniform(0, sector)) * np.arange(antennas)
                )
            turns = rng.uniform(-doppler, doppler) * t - rng.uniform(0, delay) * f
            h[:, k] += gain[:, None, None] * np.exp(2j * np.pi * turns)
        h[:, k] /= np.sqrt(np.mean(np.abs(h[:, k]) ** 2))
    return h


def send(
    slots=2,
    antennas=4,
    streams=2,
    snr_db=12,
    points="16qam",
    grid=None,
    distortion=0,
    interferers=0,
    gains=1,
    seed=0,
    **channel,
):
    """``gains`` scales the channel ``[N, K]``. Each interferer is 10 dB over the noise."""
    rng, points, noise_var = (
        np.random.default_rng(seed),
        uv.constellation(points),
        10 ** (-snr_db / 10),
    )
    grid = grid or comb_grid(rng, streams)
    h = np.stack(
        [multipath(rng, antennas, grid.streams, grid.shape, **channel) for _ in range(slots)]
    )
    h = h * np.broadcast_to(gains, h.shape[1:3])[..., None, None]
    symbols = rng.integers(points.order, size=(slots, grid.data_elements, grid.streams))
    x = np.repeat(grid.pilots.numpy()[None], slots, axis=0)
    for k, own in enumerate(points.of_users(grid.streams)):
        symbols[..., k] %= own.order
        x[:, k, grid.data.numpy()] = own.points.numpy()[symbols[..., k]]
    x += (
        np.sqrt(np.reshape(distortion, (-1, 1, 1)))
        * gaussian(rng, *x.shape)
        * x.any(axis=-1, keepdims=True)
    )
    noise = gaussian(rng, slots, antennas, *grid.shape)
    for _ in range(interferers):
        signature = gaussian(rng, slots, antennas, 1, 1)
        signature /= np.sqrt(np.mean(np.abs(signature) ** 2, axis=1, keepdims=True))
        noise += 10**0.5 * signature * gaussian(rng, slots, 1, *grid.shape)
    y = np.einsum("bnktf,bktf->bntf", h, x) + noise_var**0.5 * noise
    y, h = (torch.from_numpy(each).to(torch.complex64) for each in (y, h))
    return Sent(y, grid, torch.from_numpy(symbols), h, points, noise_var)


def shipped(points="16qam", **arguments):
    return uv.load("general/slot_vmbp", constellation=points, **arguments)
