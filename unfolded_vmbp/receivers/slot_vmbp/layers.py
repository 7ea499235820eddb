"""The two kinds of layer: on the pilots alone, and jointly on the channel and the symbols."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.constellations import Moments
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.receivers.slot_vmbp import space, symbol_layer
from unfolded_vmbp.receivers.slot_vmbp.channel_layer import Fit, fit_channel
from unfolded_vmbp.receivers.slot_vmbp.design import Design
from unfolded_vmbp.receivers.slot_vmbp.impairments import STRIP, Residual, measured_noise
from unfolded_vmbp.receivers.slot_vmbp.noise import (
    Noise,
    Scatter,
    Whitening,
)
from unfolded_vmbp.receivers.slot_vmbp.observation import LEAST_NOISE, Observation
from unfolded_vmbp.receivers.slot_vmbp.profiles import Basis, Profiles, Update
from unfolded_vmbp.receivers.slot_vmbp.scalars import JointScalars

_PILOT_MARGIN = 2.5
"""Without the spatial prior, a fit leaves some signal in its residual, which looks like weak
interference. So a pilot layer believes only in interference that stands out this much more."""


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

    def where(self, slots: Tensor, other: "State") -> "State":
        """Of two states of the pilot layers: this one for the ``slots [B]``, else the other."""

        def chosen(own: Tensor | None, others: Tensor | None) -> Any:
            if (like := others if own is None else own) is None:
                return None
            mask = slots.reshape(-1, *[1] * (like.ndim - 1))
            return torch.where(mask, 0 if own is None else own, 0 if others is None else others)

        noise = Noise(*map(chosen, self.noise, other.noise))
        profiles = Profiles(*map(chosen, self.profiles, other.profiles))
        return State(self.start, profiles, noise, noise.whitening(pooled=True))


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
) -> tuple[State, Scatter]:
    """Fit the channel to the pilots, and learn the profiles and the noise from its residual."""
    bands, pilots = seen.bands, slice(seen.bands.pilot_count)
    noise_var = noise_scale * state.noise.variance.mean(dim=1)
    basis = state.profiles.basis(seen.time, seen.frequency, noise_var)
    y = state.whitening.apply(seen.y[:, :, pilots])
    weight = (1 / noise_var)[:, None, None].expand(-1, *bands.pilots.shape[:2])
    design = Design(basis, bands.symbol[pilots], bands.offset[pilots], bands.pilots.unsqueeze(0))
    fit = fit_channel(y, design, weight)
    free = bands.active[:, pilots].sum(dim=-1) - fit.learned.sum(dim=(-2, -1))
    residual = state.whitening.undo(y - design.times(fit.mean))
    scatter = Scatter.of(residual.mT @ residual.conj(), free.clamp_min(0))
    margin = _PILOT_MARGIN if switches.interference and not first else None
    noise = measured_noise(seen, scatter, state.noise.variance, margin)
    return _next(state, basis, fit, noise_var, rule, switches, noise), scatter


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
    bands = seen.bands
    noise_var = noise_scale * state.noise.variance.mean(dim=1)
    basis = state.profiles.basis(seen.time, seen.frequency, noise_var)
    functions = basis.at(bands.symbol, bands.offset)
    channel = _fit_channel(seen, state, basis, functions, noise_var, values, switches)
    residual, data = channel.residual, slice(bands.pilot_count, None)
    noise = residual.impairments(switches.interference, switches.distortion)

    # To the detector, what is unknown of the channel is noise.
    unfitted = (channel.error[:, :, data] + basis.dropped[:, None, None]).sum(dim=-1)
    unfitted = values.error_scale * channel.white_share * unfitted
    own: tuple[Tensor | None, Tensor | None] = (None, None)
    if state.data is not None and switches.leave_one_out:
        share = values.own_share * channel.error[:, :, data]
        pull = symbol_layer.own_pull(
            share, residual.design.mean[:, :, data], channel.weight[:, :, data]
        )
        own = (residual.values[:, :, data], pull)
    level = values.beam_noise_scale * noise.variance.unsqueeze(-1) + unfitted
    given = symbol_layer.SymbolInput(seen.y[:, :, data], level, *own, seen.prior)
    strips = residual.in_strips(noise)
    symbols, llr = symbol_layer.detect_in_strips(
        detector,
        functions[:, :, data],
        residual.coefficients,
        given,
        strips,
        bands.offset[data] // STRIP,
    )
    llr = values.llr_limit * torch.tanh(llr * (values.llr_scale / values.llr_limit))
    answer = Answer(symbols, llr, basis, residual.coefficients)
    if rule is None:  # no layer follows
        return state._replace(noise=noise), answer
    correlation = symbol_layer.error_correlation(
        basis,
        noise.whitening(pooled=False).apply(residual.coefficients),
        level.sum(dim=-1) / max(level.shape[-1], 1) + LEAST_NOISE,
        bands.symbol,
        bands.offset,
    )
    following = _next(state, basis, channel.fit, noise_var, rule, switches, noise)
    return following._replace(correlation=correlation), answer


class _Channel(NamedTuple):
    """The first half of a joint layer.

    Attributes:
        fit: without the spatial prior, as the profiles' update takes it.
        residual: with it, and with its coefficients.
        error: e, on all elements, ``[B, S', E, K]``.
        white_share: the share of e that acts as noise, ``[B, S', 1]``. What distortion has left in
            the fit lies along the channels, and acts as more distortion.
    """

    fit: Fit
    residual: Residual
    weight: Tensor
    error: Tensor
    white_share: Tensor


def _fit_channel(
    seen: Observation,
    state: State,
    basis: Basis,
    functions: Tensor,
    noise_var: Tensor,
    values: JointScalars,
    switches: Switches,
) -> _Channel:
    bands, (mean, variance) = seen.bands, seen.symbols(state.data)
    fitted, power = slice(mean.shape[2]), state.profiles.power[:, None, None]
    # To the fit, what is unknown of the symbols is noise.
    distorted = torch.zeros_like(power[..., 0])
    if state.noise.distortion is not None:
        distorted = (bands.sends[fitted] * state.noise.distortion[:, None, None] * power).sum(-1)
    unknown = values.variance_as_noise * (variance * power).sum(dim=-1)
    weight, in_gram = 1 / (noise_var[:, None, None] + unknown + distorted), None
    if state.correlation is not None:
        deviation = (values.variance_in_gram * variance + 1e-12).sqrt()
        identity = torch.eye(mean.shape[-1]).to(mean)
        correlation = identity + values.correlation_share.tanh() * (state.correlation - identity)
        in_gram = correlation * (deviation.unsqueeze(-1) * deviation.unsqueeze(-2))
    design = Design(
        basis, bands.symbol[fitted], bands.offset[fitted], mean, functions[:, :, fitted]
    )
    fit = fit_channel(state.whitening.apply(seen.y[:, :, fitted]), design, weight, in_gram)

    coefficients, covariance, learned = fit.mean, fit.own_covariance, fit.learned
    if switches.space:
        coefficients, shrink = space.refine(fit, values.spatial_doubt, values.spatial_floor)
        covariance = covariance * (shrink.unsqueeze(-1) * shrink.unsqueeze(-2)).sqrt()
        learned = learned * shrink
    # With data on the same elements, all sub-bands know their channel about equally well.
    if state.data is not None and bands.active.all():
        covariance = covariance.mean(dim=1, keepdim=True)
    error = symbol_layer.error_variance(functions, covariance)
    coefficients = state.whitening.undo(coefficients) * seen.alive[:, None, None, None]

    # Errors of streams that share a pilot cancel there, so these are scaled to their true sum.
    leverage = (error[:, :, fitted] * abs2(mean)).sum(dim=-1) * weight
    spent = learned.sum(dim=(-2, -1)) / (leverage.sum(dim=-1) + 1e-12)
    residual = Residual(
        seen,
        design,
        coefficients,
        seen.y[:, :, fitted] - design.times(coefficients),
        (leverage * spent.unsqueeze(-1)).clamp_max(1),
        variance,
        state.noise,
        seen.y.shape[-1] * state.profiles.power / state.noise.variance.mean(dim=1, keepdim=True),
    )
    return _Channel(fit, residual, weight, error, 1 - (distorted * weight).mean(-1, keepdim=True))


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
        profiles = profiles.climbed(basis, fit, ratio, state.start, rule)
    if whitening.matrix is not None or state.whitening.matrix is not None:
        # A stream's power changes with the whitening.
        before, after = (
            (abs2(x).sum(dim=(1, 4)) * basis.power).sum(dim=-1, keepdim=True).detach() + 1e-20
            for x in (fit.mean, whitening.apply(state.whitening.undo(fit.mean)))
        )
        profiles = profiles._replace(delay=profiles.delay * (after / before))
    return State(state.start, profiles, noise, whitening)
