"""The channel's prior over time and frequency: a Doppler and a delay profile for each stream.

Within a sub-band, stream k's channel at each antenna has the covariance S_t,k ⊗ S_f,k, with
S_f,k = Σ_τ p_k(τ)·b(τ)·b(τ)ᴴ over a range of delays, and S_t,k likewise over Dopplers. Its leading
eigenvectors, scaled by the roots of their eigenvalues, are the basis Φ_k. So h_k = Φ_k·c_k, and the
coefficients c_k have the prior CN(0, I).
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.kernels.slots.basis import choose, fill
from unfolded_vmbp.kernels.slots.channels import functions_at
from unfolded_vmbp.kernels.slots.update import climb
from unfolded_vmbp.models.precision import widened
from unfolded_vmbp.receivers.slot_vmbp import compiled

if TYPE_CHECKING:
    from unfolded_vmbp.receivers.slot_vmbp.channel_layer import Fit

_OVERSAMPLING = 3
_LEAST_SINGULAR_VALUE = 3e-4
_LEAST_SNR = 0.1
"""A basis function is dropped if a whole sub-band of known symbols would give it a lower SNR."""
_MOST_COLUMNS, _FEWEST_A_STREAM = 480, 16
"""These bound the size of a solve, whatever the grid."""
_LEAST_FACTOR, _LEAST_SHARE = 0.01, 1e-9
_TINY = 1e-12


class Axis(NamedTuple):
    """The complex exponentials along time or frequency, as b(ν) = vectors·steering[:, ν].

    Attributes:
        rates: ν in cycles a sample, ``[G]``.
        vectors: an orthonormal basis of them, ``[samples, L]``.
        steering: ``[L, G]``. It is real, since the samples are counted from their middle.
    """

    rates: Tensor
    vectors: Tensor
    steering: Tensor

    @classmethod
    def of(cls, samples: int, low: float, high: float, like: Tensor) -> "Axis":
        """For rates from ``low`` to ``high``, in the precision and on the device of ``like``."""
        rates, vectors, steering = _exponentials(samples, low, high)
        return cls(rates.to(like.real), vectors.to(like), steering.to(like.real))


@lru_cache(maxsize=16)
def _exponentials(samples: int, low: float, high: float) -> tuple[Tensor, Tensor, Tensor]:
    with torch.inference_mode(False):  # what is kept may later serve a call with gradients
        count = math.ceil(abs(high - low) * samples * _OVERSAMPLING) + 8
        rates = torch.linspace(low, high, count, dtype=torch.float64)
        places = torch.arange(samples, dtype=torch.float64) - (samples - 1) / 2
        angles = 2 * math.pi * places[:, None] * rates
        # exp(jθ) is cos θ + sin θ, mixed with its mirror image by a unitary matrix.
        left, values, right = torch.linalg.svd(angles.cos() + angles.sin(), full_matrices=False)
        kept = values > _LEAST_SINGULAR_VALUE * values[0]
        vectors = ((1 + 1j) * left + (1 - 1j) * left.flip(0)) / 2
        return rates, vectors[:, kept], (values[:, None] * right)[kept]


class Factor(NamedTuple):
    """One axis's part of the basis functions.

    Attributes:
        values: ``[B, K, samples, r]``.
        atoms: each exponential of the axis in the coordinates of c, ``[B, K, r, G]``.
        distinct: the axis's leading scaled eigenvectors, ``[B, K, samples, at most r]``.
        which: the one of them that each function has, ``[B, K, r]``.
    """

    values: Tensor
    atoms: Tensor
    distinct: Tensor
    which: Tensor


class Basis(NamedTuple):
    """Φ_k[t, f, i] = time[t, i]·frequency[f, i]. A stream that needs fewer than r has zeros.

    Attributes:
        power: each function's mean power over a sub-band, ``[B, K, r]``.
        dropped: the mean power that the basis leaves out, ``[B, K]``.
    """

    time: Factor
    frequency: Factor
    power: Tensor
    dropped: Tensor

    def at(self, symbol: Tensor, offset: Tensor) -> Tensor:
        """Φ at the elements with these OFDM symbols and subcarriers, ``[B, K, E, r]``."""
        time, band = self.time.values, self.frequency.values
        if compiled.takes(time, band):
            slots, streams, _, rank = time.shape
            out = time.new_empty(slots, streams, len(symbol), rank)
            given = (time, band, symbol, offset, out)
            compiled.run(functions_at, slots * streams, len(symbol) * rank, *given)
            return out
        time, band = time.flatten(0, 1), band.flatten(0, 1)  # it is faster
        found = time.index_select(1, symbol) * band.index_select(1, offset)
        return found.unflatten(0, self.power.shape[:2])


class Profiles(NamedTuple):
    """Each stream's power by Doppler ``[B, K, G_t]``, which sums to one, and by delay."""

    doppler: Tensor
    delay: Tensor

    @property
    def power(self) -> Tensor:
        """E|h|² of each stream, ``[B, K]``."""
        return self.delay.sum(dim=-1)

    def basis(self, time: Axis, frequency: Axis, noise_var: Tensor) -> Basis:
        """The basis functions that matter in noise of the variance ``[B]``."""
        most = max(_MOST_COLUMNS // self.delay.shape[1], _FEWEST_A_STREAM)
        if compiled.takes(*self, noise_var):
            return _compiled_basis(self, (time, frequency), _LEAST_SNR * noise_var, most)
        over_time, over_band = _Root.of(time, self.doppler), _Root.of(frequency, self.delay)
        energy = (over_time.values.unsqueeze(-1) * over_band.values.unsqueeze(-2)).flatten(-2)
        matters = energy > _LEAST_SNR * noise_var[:, None, None]
        kept, index = energy.topk(min(max(int(matters.sum(dim=-1).max()), 1), most))
        used = matters.gather(-1, index)
        size = over_band.values.shape[-1]
        power = kept * used / (len(time.vectors) * len(frequency.vectors))
        return Basis(
            over_time.factor(time, index // size, used),
            over_band.factor(frequency, index % size, used),
            power,
            (self.power - power.sum(dim=-1)).clamp_min(0),
        )

    def updated(
        self,
        basis: Basis,
        scatter: Tensor,
        learned: Tensor,
        count: int,
        noise_ratio: Tensor,
        rule: "Update",
    ) -> "Profiles":
        """MacKay's update, which climbs the slot's likelihood: p ← p·(found/due)^α.

        Of a tap whose exponential is B in the coordinates of c, found is tr(B·Σ c·cᴴ), and due is
        what that would be if the profiles were right. A weak tap, of which the fit has learned
        only the share ℓ, moves little by that ratio. So α grows as 1/(ℓ + δ), as in Fisher scoring.

        Args:
            scatter: Σ c·cᴴ over the antennas and sub-bands, ``[B, K, r, r]``.
            learned: the mean of I - P_kk over the sub-bands, likewise.
            count: the terms of that sum.
            noise_ratio: σ² as now measured, over the σ² of the fit, ``[B]``. A fit that assumed
                too much noise must not take what it then misses for a lack of paths.
        """
        matrices = torch.stack([scatter, count * learned, count * learned @ learned]).real

        def update(profile: Tensor, own: Factor, other: Factor, step: Tensor) -> Tensor:
            paired = other.which.unsqueeze(-1) == other.which.unsqueeze(-2)
            traces = (own.atoms * ((matrices * paired) @ own.atoms)).sum(dim=-2)
            found, due, squared = (profile * traces).clamp_min(0)
            expected = torch.lerp(squared, due, noise_ratio[:, None, None])
            ratio = (found + rule.inertia) / (expected + rule.inertia)
            step = step * (1 + rule.caution) / (squared / (due + _TINY) + rule.caution)
            # A power of a large ratio would overshoot, so a tap grows along that curve's tangent.
            factor = ratio.clamp_max(1) ** step + step * (ratio - 1).clamp_min(0)
            return profile * factor.clamp(_LEAST_FACTOR, 1 / _LEAST_FACTOR) + _TINY

        doppler = update(self.doppler, basis.time, basis.frequency, rule.doppler_step)
        delay = update(self.delay, basis.frequency, basis.time, rule.delay_step)
        doppler, delay = _smoothed(doppler, rule.doppler_blur), _smoothed(delay, rule.delay_blur)
        return Profiles(doppler / doppler.sum(dim=-1, keepdim=True), delay)

    def climbed(
        self, basis: Basis, fit: "Fit", noise_ratio: Tensor, start: "Profiles", rule: "Update"
    ) -> "Profiles":
        """``updated`` on the moments of the ``fit``, and then ``tilted``."""
        time, band = basis.time, basis.frequency
        if not compiled.takes(*self, *start, time.atoms, band.atoms, *fit, noise_ratio, *rule):
            return self.updated(basis, *fit.moments(), noise_ratio, rule).tilted(start, rule)
        found = Profiles(*(x.new_empty(x.shape) for x in self))
        axes = (
            (self.doppler, start.doppler, time.atoms, band.which, found.doppler),
            (self.delay, start.delay, band.atoms, time.which, found.delay),
        )
        given = (*fit, noise_ratio, torch.stack(rule), (_LEAST_FACTOR, _TINY), axes)
        slots, streams, rank, taps = band.atoms.shape
        compiled.run(climb, slots * streams, rank**2 * (rank + taps), *given)
        return found

    def tilted(self, start: "Profiles", rule: "Update") -> "Profiles":
        """The profiles times a small power of the starting ones.

        Pilots cannot tell one stream's late tap from an early tap under another cover code.
        The update restores a tap that is needed, so the tilt settles only such ties.
        """
        doppler = self.doppler * start.doppler**rule.doppler_tilt
        delay = self.delay * start.delay**rule.delay_tilt
        delay = delay * (self.power / delay.sum(dim=-1)).unsqueeze(-1)
        return Profiles(doppler / doppler.sum(dim=-1, keepdim=True), delay)


class Update(NamedTuple):
    """The learned settings of ``Profiles.updated``.

    Attributes:
        doppler_step, delay_step: α of a tap that is learned in full.
        caution: δ.
        inertia: what is added to found and due, so that a tap with little evidence stays.
        doppler_blur, delay_blur: the weight of a tap's neighbours in it afterwards.
        doppler_tilt, delay_tilt: see ``Profiles.tilted``.
    """

    doppler_step: Tensor
    delay_step: Tensor
    caution: Tensor
    inertia: Tensor
    doppler_blur: Tensor
    delay_blur: Tensor
    doppler_tilt: Tensor
    delay_tilt: Tensor


def _smoothed(profile: Tensor, weight: Tensor) -> Tensor:
    padded = torch.cat([profile[..., :1], profile, profile[..., -1:]], dim=-1)
    return (profile + weight * (padded[..., :-2] + padded[..., 2:])) / (1 + 2 * weight)


def _compiled_basis(
    profiles: Profiles, axes: tuple[Axis, Axis], least_energy: Tensor, most: int
) -> Basis:
    (slots, streams, _), (time, band) = profiles.delay.shape, axes
    sizes = [len(axis.steering) for axis in axes]
    spectra = tuple(np.empty((slots, streams, n + 1, n), np.float32) for n in sizes)
    which = np.zeros((2, slots, streams, most), np.int64)
    energy = np.zeros((slots, streams, most), np.float32)
    given = ((time.steering, band.steering), profiles, least_energy, _LEAST_SHARE)
    compiled.run(choose, slots * streams, 32 * max(sizes) ** 3, *given, spectra, which, energy)
    rank = max(int(energy.any(axis=(0, 1)).sum()), 1)
    power = energy[..., :rank] / (len(time.vectors) * len(band.vectors))
    factors = tuple(
        (
            np.empty((slots, streams, len(axis.vectors), rank), np.complex64),
            np.empty((slots, streams, rank, len(axis.rates)), np.float32),
            np.empty((slots, streams, len(axis.vectors), own.max() + 1), np.complex64),
            own[..., :rank].copy(),
        )
        for axis, own in zip(axes, which, strict=True)
    )
    work = band.vectors.numel() * rank
    compiled.run(fill, slots * streams, work, (time[1:], band[1:]), spectra, power, factors)
    over_time, over_band = (Factor(*map(torch.from_numpy, own)) for own in factors)
    kept = torch.from_numpy(power)
    return Basis(over_time, over_band, kept, (profiles.power - kept.sum(dim=-1)).clamp_min(0))


class _Root(NamedTuple):
    """One axis's covariance as root·rootᵀ. The columns of root are its scaled eigenvectors."""

    values: Tensor  # [B, K, L]
    root: Tensor  # [B, K, L, L]
    inverse: Tensor

    @classmethod
    def of(cls, axis: Axis, profile: Tensor) -> "_Root":
        steering = widened(axis.steering)
        covariance = (steering * widened(profile).unsqueeze(-2)) @ steering.T
        values, vectors = (x.flip(-1).to(profile) for x in torch.linalg.eigh(covariance.detach()))
        values = values.maximum(_LEAST_SHARE * values[..., :1])
        scale = values.sqrt().unsqueeze(-2)
        root, inverse = vectors * scale, (vectors / scale).mT
        if not covariance.requires_grad:
            return cls(values, root, inverse)
        # Eigenvectors have no gradient where eigenvalues meet. A symmetric square root has one.
        change = vectors.mT @ (covariance - covariance.detach()).to(vectors) @ vectors
        slope = change / (scale + scale.mT)
        return cls(
            values + change.diagonal(dim1=-2, dim2=-1),
            root + vectors @ slope,
            inverse - (slope / scale.mT) @ inverse,
        )

    def factor(self, axis: Axis, index: Tensor, used: Tensor) -> Factor:
        """The columns ``index [B, K, r]``, with zeros for those that are not ``used``."""
        index = index * used
        distinct = axis.vectors @ self.root[..., : int(index.max()) + 1].to(axis.vectors)
        values = distinct.take_along_dim(index.unsqueeze(-2), dim=-1) * used.unsqueeze(-2)
        inverse = self.inverse.take_along_dim(index.unsqueeze(-1), dim=-2) * used.unsqueeze(-1)
        return Factor(values, inverse @ axis.steering, distinct, index)
