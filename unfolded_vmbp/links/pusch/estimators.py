"""Sionna's channel estimates, which stand in front of a detector."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp.channels.slots.base import SlotChannel
from unfolded_vmbp.extras import ON_CPU
from unfolded_vmbp.links.pusch import covariances
from unfolded_vmbp.links.pusch.lmmse import LmmseInterpolator
from unfolded_vmbp.links.pusch.transmitters import Transmitters

_ELEMENTS_AT_ONCE = 2**19


def least_squares(
    senders: Transmitters, y: Tensor, noise_var: float, interpolation: str
) -> tuple[Tensor, Tensor]:
    """``PUSCHLSChannelEstimator`` on ``y [B, N, T, F]``.

    Returns:
        ĥ ``[B, N, K, T, F]``, and its error variance summed over the streams, ``[T, F]``.
    """
    h = y.new_empty(*y.shape[:2], senders.grid.streams, *y.shape[2:])
    # Antennas are estimated apart, and Sionna's interpolation makes many copies of its output.
    step = max(1, _ELEMENTS_AT_ONCE // h[0, 0].numel())
    estimators, no = _sionnas(senders, interpolation), torch.tensor(noise_var, dtype=torch.float32)
    for heard, out in zip(y.flatten(0, 1).split(step), h.flatten(0, 1).split(step), strict=True):
        found = [estimator(heard[None, None], no) for estimator in estimators]
        torch.cat([own[0, 0].flatten(1, 2) for own, _ in found], dim=1, out=out)
    return h, torch.cat([variance[0, 0, 0].flatten(0, 1) for _, variance in found]).sum(dim=0)


def lmmse(
    senders: Transmitters,
    channel: SlotChannel,
    y: Tensor,
    noise_var: float,
    order: str,
    covariance_slots: int,
) -> tuple[Tensor, Tensor]:
    """What ``PUSCHLMMSEChannelEstimator`` gives; as ``least_squares``, with ``[N, T, F]``."""
    interpolate = _interpolator(senders, channel, covariance_slots)
    h = y.new_empty(*y.shape[:2], senders.grid.streams, *y.shape[2:])
    total = y.real.new_zeros(y.shape[1:])
    for stream, (at_pilots, error_var) in enumerate(_at_pilots(senders, y, noise_var)):
        h[:, :, stream], variance = interpolate(stream, at_pilots, error_var, order)
        total += variance[0]
    return h, total


def _at_pilots(
    senders: Transmitters, y: Tensor, noise_var: float
) -> Iterator[tuple[Tensor, float]]:
    """Each stream's despread estimate ``[B, N, its symbols, its subcarriers]`` and variance."""
    reserved, no = ~senders.grid.data, torch.tensor(noise_var, dtype=torch.float32)
    heard = y[..., reserved][:, None, :, None, None]
    found = [each.estimate_at_pilot_locations(heard, no) for each in _sionnas(senders, "nn")]
    h, variance = (torch.cat(same, dim=3)[:, 0].flatten(2, 3) for same in zip(*found, strict=True))
    for stream, pilots in enumerate(senders.grid.pilots != 0):
        own, symbols = pilots[reserved], int(pilots.any(dim=1).sum())
        yield h[:, :, stream, own].unflatten(-1, (symbols, -1)), float(variance[0, 0, stream].max())


@lru_cache(maxsize=4)
def _sionnas(senders: Transmitters, interpolation: str) -> list[Any]:
    from sionna.phy.nr import PUSCHLSChannelEstimator

    keys = senders.allocation
    dmrs = (keys.dmrs_length, keys.dmrs_additional, keys.dmrs_cdm_groups)
    return [
        PUSCHLSChannelEstimator(each.resource_grid, *dmrs, interpolation, **ON_CPU)
        for each in senders.sionna
    ]


@lru_cache(maxsize=2)
def _interpolator(senders: Transmitters, channel: SlotChannel, slots: int) -> LmmseInterpolator:
    measured = covariances.measure(channel, senders.shape, slots)
    return LmmseInterpolator(measured, senders.grid.pilots != 0)
