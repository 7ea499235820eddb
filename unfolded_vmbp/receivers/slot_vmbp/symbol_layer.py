"""A symbol layer: a detector, on the channel that all the *other* elements give.

A channel that was fitted to an element agrees with that element's wrong decisions, which would then
never be corrected. With e_k the variance of ĥ_k there, the element's own pull is taken out again:

    ĥ_k ← ĥ_k - (y - Ĥ·m)·e_k·m_k*·w/(1 - w·Σ_k e_k·|m_k|²)

The detector counts what is unknown of the channel as noise: σ² + c·Σ_k e_k.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import Constellation, Moments
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.slots.channels import channels, error_variances
from unfolded_vmbp.kernels.slots.zero_forcing import correlations
from unfolded_vmbp.kernels.symbols import priors
from unfolded_vmbp.kernels.symbols.conversion import user_alphabets
from unfolded_vmbp.kernels.symbols.priors import MEAN_IMAG, MEAN_REAL, SPREAD
from unfolded_vmbp.models.user_code import class_facts
from unfolded_vmbp.receivers.slot_vmbp import compiled
from unfolded_vmbp.receivers.slot_vmbp.design import channel_at
from unfolded_vmbp.receivers.slot_vmbp.noise import Noise
from unfolded_vmbp.receivers.slot_vmbp.profiles import Basis

_CHUNK_ELEMENTS = 2**20
_MOST_LEVERAGE = 0.8
_SYMBOLS_ALIKE = 7


class SymbolInput(NamedTuple):
    """The data elements, ``[B, S, D', ...]``.

    Attributes:
        y: ``[B, S, D', N]``.
        noise_var: σ² with the channel's error, ``[B, S, D']``.
        residual, pull: y - Ĥ·m, and the share of it in each ĥ_k, ``[B, S, D', K]``. None if the
            fit has not seen the data.
        prior: ``[B, S, D', K, bits]``.
    """

    y: Tensor
    noise_var: Tensor
    residual: Tensor | None
    pull: Tensor | None
    prior: Tensor | None

    def part(self, bands: slice, elements: slice | Tensor) -> "SymbolInput":
        """Some elements of some sub-bands."""
        parts: list[Any] = [None if x is None else x[:, bands, elements] for x in self]
        return SymbolInput(*parts)


def error_variance(basis: Tensor, covariance: Tensor) -> Tensor:
    """e = diag(Φ·P_kk·Φᴴ) ``[B, S', E, K]``, from ``[B, K, E, r]`` and ``[B, S', K, r, r]``."""
    if compiled.takes(basis, covariance):
        slots, bands, streams, rank, _ = covariance.shape
        out = basis.real.new_empty(slots, bands, basis.shape[2], streams)
        work = basis.numel() // slots * rank
        compiled.run(error_variances, slots * bands, work, basis, covariance, out)
        return out
    functions = basis.unsqueeze(1)
    product = torch.view_as_real(functions @ covariance) * torch.view_as_real(functions)
    return product.flatten(-2).sum(dim=-1).mT.clamp_min(0)


def own_pull(error: Tensor, mean: Tensor, weight: Tensor) -> Tensor:
    """e_k·m_k*·w/(1 - w·Σ_k e_k·|m_k|²), for ``error`` and ``mean`` ``[..., K]``."""
    gain = error * weight.unsqueeze(-1)
    leverage = (gain * abs2(mean)).sum(dim=-1, keepdim=True)
    return mean.conj() * (gain / (1 - leverage.clamp_max(_MOST_LEVERAGE)))


def detect_in_strips(
    detector: Detector,
    functions: Tensor,
    coefficients: Tensor,
    given: SymbolInput,
    noises: Sequence[Noise],
    strip: Tensor,
) -> tuple[Tensor, Tensor]:
    """The symbols ``[B, S, D', K]`` and their extrinsic LLRs.

    Args:
        noises: one for all elements, or one for each value of their ``strip [D']``.
    """
    if len(noises) == 1 or not len(strip):
        return _detect(detector, functions, coefficients, given, noises[0])
    present = strip.unique().tolist()
    members = [(strip == number).nonzero()[:, 0] for number in present]
    noises = [noises[number] for number in present]
    found = [
        _detect(detector, functions[:, :, own], coefficients, given.part(slice(None), own), noise)
        for own, noise in zip(members, noises, strict=True)
    ]
    order = torch.cat(members).argsort()
    symbols, llr = (torch.cat(parts, dim=2)[:, :, order] for parts in zip(*found, strict=True))
    return symbols, llr


def _detect(
    detector: Detector, functions: Tensor, coefficients: Tensor, given: SymbolInput, noise: Noise
) -> tuple[Tensor, Tensor]:
    """Whiten, and detect a few sub-bands at a time, so that their channels fit the cache."""
    whitening = noise.whitening(pooled=False)
    residual = None if given.residual is None else whitening.apply(given.residual)
    given = given._replace(y=whitening.apply(given.y), residual=residual)
    coefficients, (slots, bands, elements, antennas) = whitening.apply(coefficients), given.y.shape
    step = max(1, _CHUNK_ELEMENTS // max(1, slots * elements * antennas * functions.shape[1]))
    # The layers take each stream's energy for one, so their channels carry its amplitude.
    each = detector.sent_constellation.of_users(functions.shape[1])
    energy = given.noise_var.new_tensor([own.energy for own in each])
    coefficients = coefficients * energy.rsqrt()[:, None, None]
    given = given._replace(pull=None if given.pull is None else given.pull * energy.rsqrt())
    distortion = None if noise.distortion is None else energy * noise.distortion[:, None, None]
    symbols, llr = [], []
    for some in (slice(start, start + step) for start in range(0, bands, step)):
        part = given.part(some, slice(None))
        h = _channels(functions, coefficients[:, some], part.residual, part.pull)
        found = detector(part.y, h, part.noise_var, prior=part.prior, distortion_var=distortion)
        llr.append(found.extrinsic)  # first, so that one search gives both
        symbols.append(found.symbols)
    return torch.cat(symbols, dim=1), torch.cat(llr, dim=1)


def _channels(
    functions: Tensor, coefficients: Tensor, residual: Tensor | None, pull: Tensor | None
) -> Tensor:
    """Ĥ ``[B, S, D', N, K]``, less each element's own pull if there is one."""
    if compiled.takes(functions, coefficients, residual, pull):
        (slots, bands, streams, rank, antennas), elements = coefficients.shape, functions.shape[2]
        h = functions.new_empty(slots, bands, elements, antennas, streams)
        own = (residual, pull) if pull is not None else (h.new_empty(slots, bands, 0, 0),) * 2
        work = elements * streams * rank * antennas
        compiled.run(channels, slots * bands, work, functions, coefficients, *own, h)
        return h
    h = channel_at(functions, coefficients).contiguous()
    if residual is None or pull is None:
        return h
    return h.addcmul(residual.unsqueeze(-1), pull.unsqueeze(-2), value=-1)


def symbol_moments(points: Constellation, llr: Tensor) -> Moments:
    """Each symbol's mean and variance ``[..., K]``, from its bits' LLRs ``[..., K, bits]``."""
    streams = llr.shape[-2]
    replaced = {name for own in points.kinds(streams) for name in class_facts(type(own)).replaced}
    if replaced & {"prior_moments", "posterior"} or not (llr.numel() and compiled.takes(llr)):
        return points.prior_moments(llr[..., 0].to(llr.dtype.to_complex()), llr)
    by_vector = llr.flatten(0, -3).contiguous().numpy(force=True)
    job, alphabets = Job(len(by_vector), 1), user_alphabets(points, streams, np.float32)
    found = priors.describe(job, by_vector, alphabets, least_share=0.0, penalties=False)
    job.run()
    rows = torch.from_numpy(found.moments).view(*llr.shape[:-2], -1, streams).unbind(-2)
    return Moments(torch.complex(rows[MEAN_REAL], rows[MEAN_IMAG]), rows[SPREAD])


def error_correlation(
    basis: Basis, coefficients: Tensor, noise_var: Tensor, symbol: Tensor, offset: Tensor
) -> Tensor:
    """How the streams' errors go together at these elements, ``[B, S, E, K, K]``.

    The detector gives only each symbol's variance. Errors of streams with close channels cancel at
    the antennas, and a fit that took them for independent would pull those channels apart. So they
    get the correlation of L-MMSE's errors, which is computed for every few OFDM symbols.

    Args:
        noise_var: σ², ``[B, S]``.
    """
    symbols, width = basis.time.values.shape[2], basis.frequency.values.shape[2]
    middles = torch.arange(0, symbols, _SYMBOLS_ALIKE, device=symbol.device) + _SYMBOLS_ALIKE // 2
    places = torch.arange(len(middles) * width, device=symbol.device)
    functions = basis.at(middles.clamp_max(symbols - 1)[places // width], places % width)
    correlation = _correlation(functions, coefficients, noise_var)
    return correlation.index_select(2, symbol // _SYMBOLS_ALIKE * width + offset)


def _correlation(functions: Tensor, coefficients: Tensor, noise_var: Tensor) -> Tensor:
    if compiled.takes(functions, coefficients, noise_var):
        _, streams, elements, rank = functions.shape
        out = functions.new_empty(*noise_var.shape, elements, streams, streams)
        work = 2 * elements * streams * coefficients.shape[-1] * (streams + rank)
        compiled.run(correlations, noise_var.numel(), work, functions, coefficients, noise_var, out)
        return out
    gram = algebra.gram(channel_at(functions, coefficients).flatten(0, 2).contiguous())
    gram = gram.unflatten(0, (*noise_var.shape, -1))
    load = noise_var[..., None, None] + 1e-4 * algebra.diagonal(gram)
    covariance = algebra.loaded_inverse(gram, load)
    scale = algebra.diagonal(covariance).rsqrt()
    return covariance * (scale.unsqueeze(-1) * scale.unsqueeze(-2))
