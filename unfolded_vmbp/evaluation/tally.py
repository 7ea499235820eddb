"""Error counts and soft losses, and intervals for their rates that allow for bursts."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray
from scipy import stats

_TAIL = 0.025


@dataclass(frozen=True)
class Tally:
    """Sums over *units*, the independent parts of a simulation: usually a channel and its vectors.

    Errors within a unit may depend on each other in any way. Tallies of disjoint draws add up.
    The *loss* of a bit is log₂(1 + exp(∓LLR)).

    Every field is stored. One that a file lacks is zero, so zero must mean "none counted".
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
    loss: float = 0.0
    loss_squared: float = 0.0
    loss_by_size: float = 0.0
    largest_loss: float = 0.0
    certified: int = 0

    @classmethod
    def of_units(
        cls,
        errors: NDArray[np.int64],
        sizes: NDArray[np.int64],
        losses: NDArray[np.float64] | None = None,
    ) -> "Tally":
        """From each unit's number of symbol errors and of symbols, and the loss of its bits."""
        hard = cls(
            symbols=int(sizes.sum()),
            symbol_errors=int(errors.sum()),
            units=len(errors),
            errors_squared=int(errors @ errors),
            errors_by_size=int(errors @ sizes),
            size_squared=int(sizes @ sizes),
            largest_burst=int(errors.max()),
        )
        if losses is None:
            return hard
        return replace(
            hard,
            loss=float(losses.sum()),
            loss_squared=float(np.square(losses).sum()),
            loss_by_size=float((losses * sizes).sum()),
            largest_loss=float(losses.max()),
        )

    def __add__(self, other: "Tally") -> "Tally":
        pairs = {f.name: (getattr(self, f.name), getattr(other, f.name)) for f in fields(self)}
        return Tally(
            **{k: max(a, b) if k.startswith("largest_") else a + b for k, (a, b) in pairs.items()}
        )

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
        variance = self._variance(errors, self.errors_squared, self.errors_by_size)
        low, high = self._ends(errors, max(variance, errors * (1 - rate)), self.largest_burst)
        return low / self.symbols, min(high / self.symbols, 1.0)

    def gmi(self, bits: int) -> float:
        """The GMI a bit, 1 - the mean loss, for symbols of so many ``bits``."""
        return 1 - self.loss / (self.symbols * bits)

    def gmi_interval(self, bits: int) -> tuple[float, float]:
        """A 95% interval for the GMI, from the loss as ``interval`` is from the errors."""
        if self.units < 2 or not math.isfinite(self.loss):
            return -math.inf, 1.0
        variance = self._variance(self.loss, self.loss_squared, self.loss_by_size)
        least, most = self._ends(self.loss, max(variance, 0.0), self.largest_loss)
        return 1 - most / (self.symbols * bits), 1 - least / (self.symbols * bits)

    def _variance(self, total: float, squared: float, by_size: float) -> float:
        """The variance of a sum over the units, from its terms' squares and products with size."""
        rate = total / self.symbols
        scatter = squared - 2 * rate * by_size + rate**2 * self.size_squared
        return scatter * self.units / (self.units - 1)

    def _ends(self, total: float, variance: float, largest: float) -> tuple[float, float]:
        # Few units measure the variance poorly.
        variance *= (stats.t.ppf(_TAIL, self.units - 1) / stats.norm.ppf(_TAIL)) ** 2
        burst = max(1.0, largest - total / self.units)
        low = _gamma_quantile(_TAIL, total, variance) if variance else total
        return low, _gamma_quantile(1 - _TAIL, total + burst, variance + burst**2)


def _gamma_quantile(level: float, mean: float, variance: float) -> float:
    return float(stats.gamma.ppf(level, mean**2 / variance, scale=variance / mean))
