"""Sionna's L-MMSE channel estimate, in a form that serves a wide band.

Sionna filters along one axis after the other, and solves a system for every row. Along the axis
that is filtered, all inputs have the same error variance, so one eigendecomposition solves them
all. Its own ``PUSCHLMMSEChannelEstimator`` would take 77 GB for one 16×4 slot of 273 PRBs.
"""

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.links.pusch.covariances import Covariances

_AXES = {"s": -3, "t": -2, "f": -1}
_NEGLIGIBLE = 1e-9
"""A direction with this share of the channel's power is dropped."""


class AxisFilter:
    """ĥ = R[:, p]·(R[p, p] + e·I)⁻¹·h_p along one axis, from the places p to all of them."""

    def __init__(self, covariance: Tensor, places: Tensor) -> None:
        columns = covariance[:, places]
        values, vectors = torch.linalg.eigh(columns[places])
        self._mean_power = float(values.mean())
        kept = values > _NEGLIGIBLE * self._mean_power
        self._values = values[kept].float()
        self._analysis = vectors[:, kept].conj().to(torch.complex64)
        self._synthesis = (columns @ vectors[:, kept]).T.to(torch.complex64)
        self._shares = abs2(self._synthesis)
        self._power = covariance.diagonal().real.float()

    def __call__(self, h: Tensor, error_var: Tensor, last: bool) -> tuple[Tensor, Tensor]:
        """Filter ``h [..., p]``, whose errors have ``error_var [..., 1]``. Return both anew.

        Before another filter, the estimate is scaled to be unbiased, as that one assumes.
        """
        loading = torch.finfo(torch.float32).eps * h.shape[-1] * (self._mean_power + error_var)
        weights = 1 / (self._values + error_var + loading)
        estimate = (h @ self._analysis * weights) @ self._synthesis
        explained = weights @ self._shares
        remaining = (self._power - explained).clamp(min=0)
        if last:
            return estimate, remaining
        variance = (weights**2 * (self._values + error_var)) @ self._shares
        scale = (2 * self._power / (variance + explained)).nan_to_num(0, 0)
        remaining = (scale - 1) * (scale * variance - self._power) + scale * remaining
        return estimate * scale, remaining.clamp(min=0)


class LmmseInterpolator:
    """From each stream's estimates at its pilots to its channel on the whole grid.

    Args:
        pilots: ``[K, T, F]`` bool. A stream has the same subcarriers in each of its symbols.
    """

    def __init__(self, covariances: Covariances, pilots: Tensor) -> None:
        built: dict[tuple[str, tuple[int, ...]], AxisFilter] = {}

        def along(axis: str, covariance: Tensor, used: Tensor) -> AxisFilter:
            places = used.nonzero().flatten()
            if (key := (axis, tuple(places.tolist()))) not in built:
                built[key] = AxisFilter(covariance, places)
            return built[key]

        antennas = torch.ones(len(covariances.space), dtype=torch.bool)
        self._filters = [
            {
                "s": along("s", covariances.space, antennas),
                "t": along("t", covariances.time, own.any(dim=1)),
                "f": along("f", covariances.frequency, own.any(dim=0)),
            }
            for own in pilots
        ]

    def __call__(
        self, stream: int, h: Tensor, error_var: float, order: str
    ) -> tuple[Tensor, Tensor]:
        """``h [B, N, pilot symbols, pilot subcarriers]`` to ``[B, N, T, F]``, with its variance.

        ``order`` names the axes as Sionna does: "f-t" filters over frequency and then over time.
        """
        variance, axes = h.real.new_full((1, 1, 1, 1), error_var), order.split("-")
        for name in axes:
            axis, step = _AXES[name], self._filters[stream][name]
            found = step(h.movedim(axis, -1), variance.movedim(axis, -1), last=name == axes[-1])
            h, variance = (x.movedim(-1, axis) for x in found)
        return h, variance
