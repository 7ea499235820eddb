"""Testing a search's answers, and searching again where they do not fit.

The kernels and torch share it. It works on NumPy arrays with a number for each vector.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, gammainccinv, gammaincinv

from unfolded_vmbp.detectors.core.problem import NOISE_FLOOR
from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.search.trees import USUAL_OFFSET

CROWDED = 3.5
"""A channel is crowded above this ``Fit.defect``. On any other, a dozen paths are enough."""
GROWTH = 4
"""Each search is this many times wider than the last."""
_TAIL, _TAIL_STEP, _LOST_WEIGHT, _MOST_TAIL, _DEFECT_PER_NAT = 4.0, 0.4, 0.7, 0.4, 6.0
"""Of ``_may_gain``. They were chosen on validation draws from 2×3 to 64×64."""
_LEAST_LOST = -12.0
"""A beam that holds an answer widens above this ``Fit.lost``. Lower gains nothing."""
_RARE, _IMPOSSIBLE = 3e-3, 1e-6
"""An energy that the stated noise reaches this rarely hints, or shows, that the noise is higher."""


class Fit(NamedTuple):
    """How the best leaves x fit, with c and P those of ``Tree``. Energies are over σ².

    The kernels fill it in by position, as ``Trees.fit``.

    Attributes:
        misfit: (x - c)ᴴP⁻¹(x - c). Of the vector that was sent, it is about Gamma(K, 1).
        lost: by how much, in log-mass, a subtree that was pruned for lack of room is expected to
            outweigh the leaf; -inf if the beam never filled.
        surprise: Σ_k max(|x_k - μ_k|²/v_k - ``USUAL_OFFSET``, 0): what a prior that was sure of
            other symbols adds to the misfit and to the unexplained energy together.
        defect: the channel's orthogonality defect, -log det of G + load at a unit diagonal.
        volume: the log of the number of leaves that fit as well as the noise does, by chance.
        rank: tr PG, the number of directions in which the signal stands out from the noise.
        unexplained: (y - Hμ)ᴴ(I - HPHᴴ)(y - Hμ). It is about Gamma(N, 1), whatever was sent.
        received: ‖y‖².
        inflation: 1, or by how much the rounding errors of G exceed the noise.
    """

    misfit: Floats
    lost: Floats
    surprise: Floats
    defect: Floats
    volume: Floats
    rank: Floats
    unexplained: Floats
    received: Floats
    inflation: Floats

    def picked(self, vectors: Indices) -> "Fit":
        """Some of the vectors."""
        return Fit(*(values[vectors] for values in self))


Search = Callable[[Indices, int, Floats | None, bool], Fit]
"""Searches these vectors again at this width, and replaces their results. Given factors on their
noise, it replaces the soft output alone. With the flag, it holds their decisions."""


class Widening(NamedTuple):
    """The rule for searching again.

    Attributes:
        paths, max_paths: the first width and the widest.
        cautious: whether the soft output allows for a noise above the one that was stated.
        rounding: the relative error of G.
        holds: whether the beam holds another search's answer, and is run for its soft output.
    """

    antennas: int
    users: int
    paths: int
    max_paths: int
    cautious: bool
    rounding: float
    holds: bool = False

    @property
    def applies(self) -> bool:
        """Whether any vector may be searched again."""
        return self.cautious or self.max_paths > self.paths

    def run(self, fit: Fit, search: Search) -> None:
        """Search again where the first search's ``fit`` is poor, and bring that up to date."""
        widths = np.full(len(fit.misfit), self.paths, np.int32)
        # `_may_gain` too would reject a beam that never filled, but takes longer over it.
        again = np.flatnonzero((fit.defect > CROWDED) & (fit.lost != -np.inf))
        width, step = self.paths, 0
        while width < self.max_paths and len(again):
            again = again[self._may_gain(fit.picked(again), step)]
            width, step = min(GROWTH * width, self.max_paths), step + 1
            if len(again):
                widths[again] = width
                for values, new in zip(fit, search(again, width, None, False), strict=True):
                    values[again] = new
        if not self.cautious:
            return
        # A prior that was wrong says nothing of the noise.
        misfit, unexplained = (x - fit.surprise for x in (fit.misfit, fit.unexplained))
        fit = fit._replace(misfit=misfit, unexplained=unexplained)
        misfits = (fit.misfit > _rare(self.users)) | (self._unexplained(fit) > _rare(self.antennas))
        if len(vectors := np.flatnonzero(misfits)):
            factor, proven = self._noise_factor(fit.picked(vectors))
            widths = np.where(proven, widths[vectors], self.paths)
            # Another noise prunes otherwise, and could lose the answer on a crowded channel.
            hold = (fit.defect[vectors] > CROWDED) & (self.max_paths > self.paths)
            for width, holds in sorted(set(zip(widths.tolist(), hold.tolist(), strict=True))):
                own = (widths == width) & (hold == holds)
                search(vectors[own], width, factor[own], holds)

    def _unexplained(self, fit: Fit) -> Floats:
        """``fit.unexplained``, less the two parts that come from rounding and not from noise.

        One is G's own error, a share of ‖y‖². The other comes from loading G against that error:
        a strong user's |x - μ|²/v then counts ``inflation`` times, not once, and is at most
        ``USUAL_OFFSET`` + ``surprise``.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            from_loading = (fit.inflation - 1) * (USUAL_OFFSET + fit.surprise)
            return fit.unexplained - 2 * self.rounding * fit.received - from_loading

    def _may_gain(self, fit: Fit, step: int) -> NDArray[np.bool_]:
        """Whether a misfit is in the tail of its law, beyond a share that falls with each step.

        The share also falls with the load, and with the mass that was lost. That estimate is
        trusted less with more users and a higher defect. With more users than antennas a wrong
        leaf can fit well, so there the share may be the whole law. Nothing is gained where more
        leaves fit by chance than the widest search has paths.

        An answer that is held fits well even if the beam has lost all its rivals. So there the
        mass that was lost decides alone.
        """
        fit, load = _finite(fit), self.users / self.antennas
        within_reach = fit.volume < np.log(self.max_paths)
        if self.holds:
            return np.logical_and(fit.lost > _LEAST_LOST, within_reach)
        # A noise that was understated is no reason to search on.
        unexplained = self._unexplained(fit)
        shown = (unexplained - fit.rank) / np.maximum(self.antennas - fit.rank, 1)
        noise = np.where(unexplained > _rare(self.antennas), shown, 1)
        noise = np.maximum(noise, fit.inflation)
        lost = np.minimum(fit.lost, 0) / np.minimum(fit.defect / _DEFECT_PER_NAT, self.users**0.5)
        share = _TAIL * min(load, 1) * np.exp(_LOST_WEIGHT * lost)
        share = share if load > 1 else np.minimum(share, _MOST_TAIL)
        poor = gammaincc(self.users, fit.misfit / noise) < share * _TAIL_STEP**step
        return np.logical_and(poor, within_reach)

    def _noise_factor(self, fit: Fit) -> tuple[Floats, NDArray[np.bool_]]:
        """How many times higher to take the noise, and whether the leaf proves how high it is.

        The misfit measures the noise only if the leaf is right. That is likely if no other leaf
        would fit as well by chance, even at the highest noise that the misfit allows. Otherwise
        only the directions without signal tell, or failing those half of what was received.
        """
        fit = _finite(fit)
        rank = fit.rank.clip(0.1, min(self.users, self.antennas))
        spare = np.maximum(self.antennas - rank, 0.1)
        inside = np.maximum(fit.misfit - (self.users - rank), rank)
        outside = np.maximum(self._unexplained(fit) - rank, spare)
        proven = fit.volume + rank * np.log(inside / fit.inflation / gammaincinv(rank, 0.01)) < 0
        measured = (inside + outside) / gammaincinv(rank + spare, 0.25)
        highest = (outside + rank**0.5) / gammaincinv(spare, 0.1)
        highest = np.minimum(highest, fit.received / (2 * self.antennas))
        # By degrees, since the stated noise too gives a few vectors a rare energy.
        tail = np.minimum(
            gammaincc(self.users, fit.misfit.clip(0)),
            gammaincc(self.antennas, self._unexplained(fit).clip(0)),
        )
        doubt = np.log(tail.clip(_IMPOSSIBLE, _RARE) / _RARE) / np.log(_IMPOSSIBLE / _RARE)
        # And less so, the fewer leaves fit as well by chance at the noise that was measured.
        chance = fit.volume / rank + np.log(inside / fit.inflation / rank)
        doubt *= np.exp(2 * np.minimum(chance, 0))
        highest = measured * (highest.clip(1) / measured) ** doubt
        factor = np.maximum(inside / rank, np.where(proven, measured, highest))
        return factor.clip(1, 1 / NOISE_FLOOR), proven


def _finite(fit: Fit) -> Fit:
    """In double precision, with what has overflowed taken for very large."""
    return Fit(*np.nan_to_num(np.array(fit, float), nan=1e30, posinf=1e30, neginf=-1e30))


@cache
def _rare(directions: int) -> float:
    return float(gammainccinv(directions, _RARE))
