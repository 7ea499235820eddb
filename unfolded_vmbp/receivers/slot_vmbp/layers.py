"""The two kinds of layer: on the pilots alone, and jointly on the channel and the symbols."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import Moments
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.receivers.slot_vmbp import space, symbol_layer
from unfolded_vmbp.receivers.slot_vmbp.channel_layer import Fit, fit_channel
from unfolded_vmbp.receivers.slot_vmbp.design import Design, channel_at
from unfolded_vmbp.receivers.slot_vmbp.noise import (
    Noise,
    Scatter,
    Whitening,
    distortion_of,
    noise_of,
)
from unfolded_vmbp.receivers.slot_vmbp.observation import LEAST_NOISE, Observation
from unfolded_vmbp.receivers.slot_vmbp.profiles import Basis, Profiles, Update
from unfolded_vmbp.receivers.slot_vmbp.scalars import JointScalars

_PILOT_MARGIN = 2.5
"""Without the spatial prior, a fit leaves some signal in its residual, which looks like weak
interference. So a pilot layer believes only in interference that stands out this much more."""
_DISTORTION_ELEMENTS = 256


@dataclass(frozen=True)
class Switches:
    """The parts that an ablation can turn off."""

    profiles: bool
    space: bool
    interference: bool
    distortion: bool
    leave_one_out: bool


class State(NamedTuple):
    """What a layer hands to the next.

    Attributes:
        start: the profiles that every stream began with.
        whitening: the slot's. The profiles describe the channel behind it.
        data: the moments of the data symbols, ``[B, S, E - P, K]``, once they have been detected.
        correlation: that of the streams' errors at each element then, ``[B, S, E, K, K]``.
    """

    start: Profiles
    profiles: Profiles
    noise: Noise
    whitening: Whitening
    data: Moments | None = None
    correlation: Tensor | None = None


class Answer(NamedTuple):
    """A joint layer's symbols ``[B, S, E - P, K]``, their extrinsic LLRs, and its channel Φ·c."""

    symbols: Tensor
    llr: Tensor
    basis: Basis
    coefficients: Tensor


def pilot_layer(
    seen: Observation,
    state: State,
    noise_scale: Tensor,
    rule: Update,
    switches: Switches,
    first: bool,
) -> State:
    """Fit the channel to the pilots, and learn the profiles and the noise from that fit."""
    bands, pilots = seen.bands, slice(seen.bands.pilot_count)
    noise_var = noise_scale * state.noise.variance.mean(dim=1)
    basis = state.profiles.basis(seen.time, seen.frequency, noise_var)
    y = state.whitening.apply(seen.y[:, :, pilots])
    weight = (1 / noise_var)[:, None, None].expand(-1, *bands.pilots.shape[:2])
    design = Design(basis, bands.symbol[pilots], bands.offset[pilots], bands.pilots.unsqueeze(0))
    fit = fit_channel(y, design, weight)
    free = bands.active[:, pilots].sum(dim=-1) - fit.learned.sum(dim=(-2, -1))
    scatter = Scatter.of(state.whitening.undo(y - design.times(fit.mean)), free.clamp_min(0))
    margin = _PILOT_MARGIN if switches.interference and not first else None
    noise = _noise(seen, scatter, state.noise, margin)
    return _next(state, basis, fit, noise_var, rule, switches, noise)


def joint_layer(
    seen: Observation,
    state: State,
    noise_scale: Tensor,
    rule: Update | None,
    values: JointScalars,
    switches: Switches,
    detector: Detector,
) -> tuple[State, Answer]:
    """Fit the channel to all that is known of the symbols, and detect them again on it."""
    bands, points = seen.bands, detector.sent_constellation
    mean, variance = known = seen.symbols(state.data)
    fitted, data = slice(mean.shape[2]), slice(bands.pilot_count, None)
    noise_var = noise_scale * state.noise.variance.mean(dim=1)
    basis = state.profiles.basis(seen.time, seen.frequency, noise_var)
    functions = basis.at(bands.symbol, bands.offset)

    # To the fit, what is unknown of the symbols is noise.
    sends, power = (abs2(mean) + variance > 0).to(variance), state.profiles.power[:, None, None]
    unknown = values.variance_as_noise * variance
    if state.noise.distortion is not None:
        unknown = unknown + sends * state.noise.distortion[:, None, None]
    weight = 1 / (noise_var[:, None, None] + (unknown * power).sum(dim=-1))
    y = state.whitening.apply(seen.y[:, :, fitted])
    in_gram = None
    if state.correlation is not None:
        deviation = (values.variance_in_gram * variance + 1e-12).sqrt()
        identity = torch.eye(mean.shape[-1]).to(mean)
        correlation = identity + values.correlation_share.tanh() * (state.correlation - identity)
        in_gram = correlation * (deviation.unsqueeze(-1) * deviation.unsqueeze(-2))
    places = bands.symbol[fitted], bands.offset[fitted]
    design = Design(basis, *places, mean, functions[:, :, fitted])
    fit = fit_channel(y, design, weight, in_gram)
    coefficients, covariance, learned = fit.mean, fit.own_covariance, fit.learned
    if switches.space:
        coefficients, shrink = space.refine(fit, values.spatial_doubt, values.spatial_floor)
        covariance = covariance * (shrink.unsqueeze(-1) * shrink.unsqueeze(-2)).sqrt()
        learned = learned * shrink
    if state.data is not None:  # with data, all sub-bands know their channel about equally well
        covariance = covariance.mean(dim=1, keepdim=True)
    error = symbol_layer.error_variance(functions, covariance)
    coefficients = state.whitening.undo(coefficients) * seen.alive[:, None, None, None]
    residual = seen.y[:, :, fitted] - design.times(coefficients)

    # Errors of streams that share a pilot cancel there, so these are scaled to their true sum.
    leverage = (error[:, :, fitted] * abs2(mean)).sum(dim=-1) * weight
    spent = learned.sum(dim=(-2, -1)) / (leverage.sum(dim=-1) + 1e-12)
    leverage = (leverage * spent.unsqueeze(-1)).clamp_max(1)
    evidence = _Evidence(basis, functions[:, :, fitted], coefficients, residual, leverage, known)
    noise = _impairments(seen, state, evidence, switches)

    # To the detector, what is unknown of the channel is noise.
    unfitted = (error[:, :, data] + basis.dropped[:, None, None]).sum(dim=-1) * points.energy
    whitening = noise.whitening(pooled=False)
    own: tuple[Tensor | None, Tensor | None] = (None, None)
    if state.data is not None and switches.leave_one_out:
        share = values.own_share * error[:, :, data]
        pull = symbol_layer.own_pull(share, mean[:, :, data], weight[:, :, data])
        own = (whitening.apply(residual[:, :, data]), pull)
    given = symbol_layer.SymbolInput(
        whitening.apply(seen.y[:, :, data]),
        whitening.apply(coefficients),
        values.beam_noise_scale * noise.variance.unsqueeze(-1) + values.error_scale * unfitted,
        *own,
        seen.prior,
    )
    symbols, llr = symbol_layer.detect(detector, functions[:, :, data], given, noise.distortion)
    llr = values.llr_limit * torch.tanh(llr * (values.llr_scale / values.llr_limit))
    answer = Answer(symbols, llr, basis, coefficients)
    if rule is None:  # no layer follows
        return state._replace(noise=noise), answer
    level = given.noise_var.mean(dim=-1) / points.energy
    correlation = symbol_layer.error_correlation(
        basis, given.coefficients, level, bands.symbol, bands.offset
    )
    following = _next(state, basis, fit, noise_var, rule, switches, noise)
    return following._replace(correlation=correlation), answer


def _next(
    state: State,
    basis: Basis,
    fit: Fit,
    assumed_noise: Tensor,
    rule: Update,
    switches: Switches,
    noise: Noise,
) -> State:
    profiles, whitening = state.profiles, noise.whitening(pooled=True)
    if switches.profiles:
        ratio = (noise.variance.mean(dim=1) / assumed_noise).clamp_max(1)
        profiles = profiles.updated(basis, *fit.moments(), ratio, rule).tilted(state.start, rule)
    if whitening.matrix is not None or state.whitening.matrix is not None:
        # A stream's power changes with the whitening.
        before, after = (
            (abs2(x).sum(dim=(1, 4)) * basis.power).sum(dim=-1, keepdim=True).detach() + 1e-20
            for x in (fit.mean, whitening.apply(state.whitening.undo(fit.mean)))
        )
        profiles = profiles._replace(delay=profiles.delay * (after / before))
    return State(state.start, profiles, noise, whitening)


def _noise(
    seen: Observation,
    scatter: Scatter,
    before: Noise,
    margin: float | None,
    explained: Tensor | None = None,
) -> Noise:
    """A σ² that was given stands, unless the slot plainly has more."""
    live = seen.alive.sum(dim=-1, keepdim=True).clamp_min(1).to(scatter.samples)
    noise = noise_of(scatter, live, before.variance, margin, explained)
    variance = noise.variance.clamp_min(LEAST_NOISE)
    if seen.noise_var is not None:
        plainly = variance * torch.exp(-4 * (live * scatter.samples.detach() + 1).rsqrt())
        variance = plainly.maximum(seen.noise_var[:, None]).clamp_min(LEAST_NOISE)
    if noise.interference is None:
        return Noise(variance)
    return Noise(
        variance, noise.interference * (noise.variance / variance).detach()[..., None, None]
    )


class _Evidence(NamedTuple):
    """A joint layer's fit as the antennas have it, on the elements that it has seen."""

    basis: Basis
    functions: Tensor
    coefficients: Tensor
    residual: Tensor
    leverage: Tensor
    symbols: Moments


def _impairments(seen: Observation, state: State, fit: _Evidence, switches: Switches) -> Noise:
    """The noise, interference and distortion, from the pilots and the data that is surely right."""
    mean, variance = fit.symbols
    active, antennas = seen.bands.active[:, : mean.shape[2]], seen.y.shape[-1]
    gain = antennas * state.profiles.power / state.noise.variance.mean(dim=1, keepdim=True)
    if state.noise.distortion is not None:
        gain = gain / (1 + gain * state.noise.distortion)
    trust = (active / (1 + (variance * gain[:, None, None]).sum(dim=-1)) ** 2).detach()
    free = trust * (1 - fit.leverage)
    sends = (abs2(mean) + variance > 0).expand(*trust.shape, -1)

    def through_channel(power: Tensor) -> Tensor:
        """Σ_k power_k·h_k·h_kᴴ, with each h_k·h_kᴴ at its mean over the sub-band."""
        weights = (power.unsqueeze(-1) * fit.basis.power.unsqueeze(1)).unsqueeze(-1)
        return (fit.coefficients * weights).flatten(2, 3).mT @ fit.coefficients.flatten(2, 3).conj()

    weighted = fit.residual * trust.sqrt().unsqueeze(-1)
    # A residual against the symbols' means lacks their variance.
    lacking = through_channel((variance * trust.unsqueeze(-1)).sum(dim=2))
    scatter = Scatter.of(weighted, free.sum(dim=-1), lacking)
    margin = 1.0 if switches.interference else None
    noise = _noise(seen, scatter, state.noise, margin)
    if seen.distortion_var is None and not switches.distortion:
        return noise

    def distortion_in(noise: Noise) -> Tensor:
        if seen.distortion_var is not None:
            return seen.distortion_var
        bands, elements = trust.shape[1:]
        step = max(1, bands * elements // _DISTORTION_ELEMENTS) | 1
        whitening, some = (
            noise.whitening(pooled=False),
            (slice(None), slice(None), slice(0, None, step)),
        )
        with torch.no_grad():
            h = channel_at(fit.functions[some], whitening.apply(fit.coefficients)).mT
            unbiased = (1 - fit.leverage[some]).clamp_min(0.1).rsqrt().unsqueeze(-1)
            residual = whitening.apply(fit.residual[some]) * unbiased
            level = noise.variance.unsqueeze(-1).expand(residual.shape[:3])
            parts = (
                residual,
                h,
                level,
                variance.expand(sends.shape)[some],
                sends[some],
                free[some],
            )
            return distortion_of(*(x.flatten(1, 2) for x in parts))

    def beside(distortion: Tensor) -> Noise:
        share = (sends * free.unsqueeze(-1)).sum(dim=2) / (free.sum(dim=2, keepdim=True) + 1e-9)
        explained = through_channel(share * distortion.unsqueeze(1))
        return _noise(seen, scatter, state.noise, margin, explained)

    # Distortion also looks like interference. It has the first claim; if interference remains
    # after that, it may have passed for distortion, and both are measured again.
    distortion = distortion_in(Noise(noise.variance))
    if distortion.any() and noise.interference is not None:
        noise = beside(distortion)
        if noise.interference is not None and seen.distortion_var is None:
            distortion = distortion_in(noise)
            noise = beside(distortion)
    return noise._replace(
        distortion=distortion if distortion.any() or distortion.requires_grad else None
    )
