"""The channel's prior across the antennas, and the solve with it.

A slot has too few independent channels to measure a stream's N×N covariance R_k. But a plane wave
on a regular array is a Kronecker product of short vectors, however the antennas are grouped in
their order. So R_k is taken as a Kronecker product of small matrices, each of which is measured on
many samples. One that sampling noise explains becomes I, so an array with no such order loses
nothing. No geometry need be known.

The coefficients then solve G·c + R⁻¹·c = z, where G acts across the basis functions and R across
the antennas. A few conjugate-gradient steps from the channel layer's answer, for which R = I, do.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.kernels.slots.space import conjugate_gradients, priors
from unfolded_vmbp.receivers.slot_vmbp import compiled
from unfolded_vmbp.receivers.slot_vmbp.channel_layer import Fit
from unfolded_vmbp.receivers.slot_vmbp.design import times

_STEPS = 5
_MOST_DIP = 0.99
"""A factor keeps its eigenvalues above one minus this."""
_TINY = 1e-20


class Refined(NamedTuple):
    """The posterior under the spatial prior.

    Attributes:
        mean: c, ``[B, S, K, r, N]``.
        shrink: each coefficient's variance, as a share of that with R = I, ``[B, S', K, r]``.
    """

    mean: Tensor
    shrink: Tensor


@cache
def groups_of(antennas: int) -> tuple[int, ...]:
    """The sizes of the Kronecker factors, the slowest index first.

    >>> groups_of(64), groups_of(32), groups_of(12), groups_of(7)
    ((4, 4, 4), (2, 4, 4), (3, 4), (7,))
    """
    size = next((n for n in (4, *range(2, antennas)) if antennas % n == 0), antennas)
    return (size,) if size == antennas else (*groups_of(antennas // size), size)


def refine(fit: Fit, doubt: Tensor, floor: Tensor) -> Refined:
    """Measure each stream's R_k on ``fit``, and solve again with it.

    Args:
        doubt: how many times its sampling noise a factor must differ from I to count.
        floor: the weight of I that is mixed into R_k.
    """
    if compiled.takes(*fit, doubt, floor):
        return _compiled_refine(fit, doubt.item(), floor.item())
    learned = fit.learned
    factors, trusted = _covariances(fit.mean, learned, doubt)
    if not trusted:
        return Refined(fit.mean, torch.ones_like(learned))
    covariance, spectrum = factors[0], torch.linalg.eigvalsh(factors[0])
    for factor in factors[1:]:
        covariance = torch.einsum("bkij,bkmn->bkimjn", covariance, factor).flatten(4).flatten(2, 3)
        spectrum = (spectrum.unsqueeze(-1) * torch.linalg.eigvalsh(factor).unsqueeze(-2)).flatten(2)
    inverse = algebra.loaded_inverse(
        covariance / (1 + floor), (floor / (1 + floor)).expand_as(spectrum)
    )
    spectrum = (spectrum + floor) / (1 + floor)
    # Along an eigenvector of R, the variance is 1/(γ + 1/λ) in place of 1/(γ + 1).
    share = learned.unsqueeze(-1)
    shrink = (1 / (share + (1 - share) / spectrum[:, None, :, None])).mean(dim=-1)
    return Refined(_conjugate_gradients(fit, inverse), shrink)


def _compiled_refine(fit: Fit, doubt: float, floor: float) -> Refined:
    (slots, bands, streams, rank, antennas), learned = fit.mean.shape, fit.learned
    inverse = fit.mean.new_empty(slots, streams, antennas, antennas)
    shrink, trusted = learned.new_empty(learned.shape), np.empty((slots, streams), bool)
    given = (fit.mean, learned, np.array(groups_of(antennas)), doubt, floor, _MOST_DIP)
    work = antennas**2 * (bands * rank + antennas)
    compiled.run(priors, slots * streams, work, *given, inverse, shrink, trusted)
    if not trusted.any():
        return Refined(fit.mean, torch.ones_like(learned))
    mean, size = fit.mean.new_empty(fit.mean.shape), streams * rank
    system = (fit.covariance, fit.mean.flatten(2, 3), inverse, _STEPS, mean.flatten(2, 3))
    work = _STEPS * size * antennas * (size + antennas)
    compiled.run(conjugate_gradients, slots * bands, work, *system)
    return Refined(mean, shrink)


def _covariances(mean: Tensor, learned: Tensor, doubt: Tensor) -> tuple[list[Tensor], bool]:
    """The factors ``[B, K, n, n]``, of mean eigenvalue one, and whether any differs from I.

    A coefficient of which the share ℓ is learned has E c·cᴴ = ℓ²·R + ℓ·(1 - ℓ)·I.
    """
    bands, antennas = mean.shape[1], mean.shape[-1]
    signal = (learned**2).sum(dim=-1).mean(dim=1) * bands + _TINY
    groups = groups_of(antennas)
    samples = mean.transpose(1, 2).flatten(2, 3).unflatten(-1, groups)
    factors, trusted = [], False
    for axis, size in enumerate(groups):
        along = samples.movedim(3 + axis, 2).flatten(3)
        count, scatter = signal * (antennas / size), along @ along.mH
        identity = torch.eye(size, dtype=mean.dtype, device=mean.device)
        level = scatter.diagonal(dim1=-2, dim2=-1).real.mean(dim=-1)
        scatter = (scatter - level[..., None, None] * identity) / (count + 1e-3)[..., None, None]
        # Relative to the stream's power, if that is higher than its profile says.
        noise = (learned * (1 - learned)).sum(dim=-1).mean(dim=1) * (bands * antennas / size)
        deviation = scatter / ((level - noise) / (count + 1e-3)).clamp_min(0.7)[..., None, None]
        deviation = _significant(deviation, count, doubt)
        lowest = torch.linalg.eigvalsh(deviation)[..., 0]
        scale = _MOST_DIP / (-lowest).clamp_min(_MOST_DIP)
        factors.append(identity + deviation * scale[..., None, None])
        trusted = trusted or bool(deviation.any())
    return factors, trusted


def _significant(deviation: Tensor, samples: Tensor, doubt: Tensor) -> Tensor:
    """A covariance's ``deviation [..., n, n]``, less the share of it that sampling explains."""
    distance = torch.view_as_real(deviation).square().sum(dim=(-3, -2, -1))
    trust = 1 - doubt * deviation.shape[-1] ** 2 / (samples * distance + 1e-6)
    return deviation * trust.clamp_min(0)[..., None, None]


def _conjugate_gradients(fit: Fit, inverse: Tensor) -> Tensor:
    """Steps toward (G + R⁻¹)·c = z, preconditioned by P, for each sub-band apart."""
    shape = fit.mean.shape

    def prior_change(x: Tensor) -> Tensor:
        """(R⁻¹ - I)·x."""
        by_stream = x.reshape(shape).transpose(1, 2).flatten(2, 3)
        turned = (by_stream @ inverse.mT).unflatten(2, (shape[1], shape[3])).transpose(1, 2)
        return turned.flatten(2, 3) - x

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(dim=(-2, -1), keepdim=True)

    x = fit.mean.flatten(2, 3)
    residual = -prior_change(x)
    # The direction is P·unconditioned, so (G + I)·direction needs no product.
    direction = unconditioned = torch.zeros_like(x)
    last = torch.full_like(dot(x, x), math.inf)
    for _ in range(_STEPS):
        conditioned = times(fit.covariance, residual)
        size = dot(residual, conditioned) + _TINY
        direction = conditioned + size / last * direction
        unconditioned = residual + size / last * unconditioned
        image = unconditioned + prior_change(direction)
        step = size / (dot(direction, image) + _TINY)
        x, residual, last = x + step * direction, residual - step * image, size
    return x.reshape(shape)
