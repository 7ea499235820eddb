"""Error counts, and an interval for their rate that allows for bursts."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy import stats

_TAIL = 0.025


@dataclass(frozen=True)
class Tally:
    """Sums over *units*, the independent parts of a simulation: usually a channel and its vectors.

    Errors within a unit may depend on each other in any way. Tallies of disjoint draws add up.
    """

    vectors: int = 0
    symbols: int = 0
    symbol_errors: int = 0
    bit_errors: int = 0
    units: int = 0
    errors_squared: int = 0
    errors_by_size: int = 0
    size_squared: int = 0
    largest_burst: int = 0
    forwarded: int = 0
    diverged: int = 0
    channel_error: float = 0.0
    channel_energy: float = 0.0
    seconds: float = 0.0

    @classmethod
    def of_units(cls, errors: NDArray[np.int64], sizes: NDArray[np.int64]) -> "Tally":
        """From each unit's number of symbol errors and of symbols."""
        return cls(
            symbols=int(sizes.sum()),
            symbol_errors=int(errors.sum()),
            units=len(errors),
            errors_squared=int(errors @ errors),
            errors_by_size=int(errors @ sizes),
            size_squared=int(sizes @ sizes),
            largest_burst=int(errors.max()),
        )

    def __add__(self, other: "Tally") -> "Tally":
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        return Tally(**sums | {"largest_burst": max(self.largest_burst, other.largest_burst)})

    @property
    def ser(self) -> float:
        """The symbol error rate."""
        return self.symbol_errors / self.symbols

    def interval(self) -> tuple[float, float]:
        """A 95% interval for the SER.

        The error count is taken as gamma-distributed, with its variance measured between units.
        The upper end adds, once more, what the worst unit had above the mean: an unlucky run may
        have missed such a burst.
        With no error, nothing is known of bursts, so the upper end is that for the share of units
        with any error, which the SER cannot exceed.
        """
        errors, rate = self.symbol_errors, self.ser
        if self.units < 2:
            return 0.0, 1.0
        unseen = 1 - _TAIL ** (1 / self.units)
        if errors == 0:
            return 0.0, unseen
        if errors == self.symbols:
            return 1 - unseen, 1.0
        scatter = self.errors_squared - 2 * rate * self.errors_by_size + rate**2 * self.size_squared
        variance = max(scatter * self.units / (self.units - 1), errors * (1 - rate))
        # Few units measure the variance poorly.
        variance *= (stats.t.ppf(_TAIL, self.units - 1) / stats.norm.ppf(_TAIL)) ** 2
        burst = max(1.0, self.largest_burst - errors / self.units)
        low = _gamma_quantile(_TAIL, errors, variance)
        high = _gamma_quantile(1 - _TAIL, errors + burst, variance + burst**2)
        return low / self.symbols, min(high / self.symbols, 1.0)


def _gamma_quantile(level: float, mean: float, variance: float) -> float:
    return float(stats.gamma.ppf(level, mean**2 / variance, scale=variance / mean))
