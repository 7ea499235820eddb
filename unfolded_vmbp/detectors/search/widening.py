"""Testing a search's answers, and searching again where they do not fit.

The kernels and torch share it. It works on NumPy arrays with a number for each vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv, gammaincinv

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices

CROWDED = 3.5
"""A channel is crowded above this ``Fit.defect``."""
_RARE, _UNLUCKY, _LOST = 1e-3, 0.01, -3.0
GROWTH = 4
"""Each search is this many times wider than the last."""


class Fit(NamedTuple):
    """How the best leaves x fit, with c and P those of ``Tree``. Energies are over σ².

    Attributes:
        misfit: (x - c)ᴴP⁻¹(x - c). Of the vector that was sent, it is about Gamma(K, 1).
        lost: by how much, in log-mass, a subtree that was pruned for lack of room is expected to
            outweigh the leaf; -inf if the beam never filled.
        defect: the channel's orthogonality defect, -log det of G + load at a unit diagonal.
        volume: the log of the number of leaves that fit as well as the noise does, by chance.
        rank: tr PG, the number of directions in which the signal stands out from the noise.
        unexplained: (y - Hμ)ᴴ(I - HPHᴴ)(y - Hμ). It is about Gamma(N, 1), whatever was sent.
        received: ‖y‖².
    """

    misfit: Floats
    lost: Floats
    defect: Floats
    volume: Floats
    rank: Floats
    unexplained: Floats
    received: Floats

    def picked(self, vectors: Indices) -> "Fit":
        """Some of the vectors."""
        return Fit(*(values[vectors] for values in self))


Search = Callable[[Indices, int, Floats | None], Fit]
"""Searches these vectors again at this width, and replaces their results. Given factors on their
noise, it replaces the soft output alone."""


class Widening(NamedTuple):
    """The rule for searching again.

    Attributes:
        paths, max_paths: the first width and the widest.
        cautious: whether the soft output allows for a noise above the one that was stated.
    """

    antennas: int
    users: int
    paths: int
    max_paths: int
    cautious: bool

    @property
    def applies(self) -> bool:
        """Whether any vector may be searched again."""
        return self.cautious or self.max_paths > self.paths

    def run(self, fit: Fit, search: Search) -> None:
        """Search again where the first search's ``fit`` is poor, which is brought up to date."""
        if not self.applies:
            return
        widths, again = np.full(len(fit.misfit), self.paths), np.arange(len(fit.misfit))
        width, step, latest = self.paths, 0, fit
        while width < self.max_paths and len(again := again[self._may_gain(latest, step)]):
            width, step = min(GROWTH * width, self.max_paths), step + 1
            widths[again], latest = width, search(again, width, None)
            for values, new in zip(fit, latest, strict=True):
                values[again] = new
        if not self.cautious:
            return
        rare = (fit.misfit > _quantile(self.users, _RARE)) | (
            fit.unexplained > _quantile(self.antennas, _RARE)
        )
        if not len(vectors := np.flatnonzero(rare)):
            return
        factor, proven = self._noise_factor(fit.picked(vectors))
        widths = np.where(proven, widths[vectors], self.paths)
        for width in np.unique(widths).tolist():
            search(vectors[widths == width], width, factor[widths == width])

    def _may_gain(self, fit: Fit, step: int) -> NDArray[np.bool_]:
        poor = fit.misfit > _quantile(self.users, 0.1 ** (step + 1))
        return (fit.lost > _LOST) & poor

    def _noise_factor(self, fit: Fit) -> tuple[Floats, NDArray[np.bool_]]:
        misfit, _, _, volume, rank, unexplained, received = np.nan_to_num(
            np.array(fit, float), nan=1e30, posinf=1e30
        )
        rank = rank.clip(0.1, min(self.users, self.antennas))
        spare = np.maximum(self.antennas - rank, 0.1)
        inside, outside = (
            np.maximum(misfit - (self.users - rank), rank),
            np.maximum(unexplained - rank, spare),
        )
        proven = volume + rank * np.log(inside / gammaincinv(rank, _UNLUCKY)) < 0
        likely = (inside + outside) / gammaincinv(rank + spare, 0.25)
        most = np.minimum(
            (outside + rank**0.5) / gammaincinv(spare, 0.1), received / (2 * self.antennas)
        )
        return np.maximum(inside / rank, np.where(proven, likely, most)).clip(1, 1e12), proven


def _quantile(shape: int, share_above: float) -> float:
    return float(gammainccinv(shape, share_above))
