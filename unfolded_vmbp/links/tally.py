"""Error counts and soft losses, and intervals for their rates that allow for bursts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from unfolded_vmbp.storage import known_fields

Scores = dict[str, NDArray[Any]]
"""What each vector or unit adds to the tally's fields of these names."""
_TAIL = 0.025
_FEW_UNITS = 200
"""So many units hold, in 98% of runs, a kind that comes up once in fifty."""
_FEW_ALIKE = 5
"""Errors count as evenly spread only over more units than this."""
_LARGE_LOSS = 10
"""In bits, for each error. A calibrated LLR loses more in one case of a thousand at most."""
_BEYOND_THE_WORST = 8
"""Set on simulated heavy tails. It widens the interval of a light tail by under 5%."""
_MOMENTS = {
    "symbol_errors": ("errors_squared", "errors_by_size", "largest_burst"),
    "bit_errors": ("bit_errors_squared", "bit_errors_by_size", "largest_bit_burst"),
    "codeword_errors": ("codeword_errors_squared", "codeword_errors_by_size", "largest_word_burst"),
    "loss": ("loss_squared", "loss_by_size", "largest_loss"),
}
"""For each total over units, the fields that hold Σ term², Σ term·size and the largest term."""
_BY_DROP = ("symbols", *_MOMENTS)


@dataclass(frozen=True)
class Tally:
    """Sums over *units*, the independent parts of a simulation: usually a channel and its vectors.

    Errors within a unit may depend on each other in any way. Tallies of disjoint draws add up.
    The *loss* of a bit is log₂(1 + exp(∓LLR)).

    Every field is stored. One that a file lacks is zero, so zero must mean "none counted".

    Attributes:
        bit_errors: in a coded link, of the information bits after decoding.
        bit_units: the units counted in the moments of the bit errors; format 1 stored none.
        by_drop: on a channel with drops, the sums for each drop. A drop is one unit, however often
            it is drawn.
        by_constellation: where users' constellations differ, the tally of each one's users, in the
            order of its first user.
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
    bit_units: int = 0
    bit_errors_squared: int = 0
    bit_errors_by_size: int = 0
    largest_bit_burst: int = 0
    codewords: int = 0
    codeword_errors: int = 0
    codeword_errors_squared: int = 0
    codeword_errors_by_size: int = 0
    largest_word_burst: int = 0
    by_drop: dict[str, list[Any]] | None = None
    by_constellation: tuple["Tally", ...] = ()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Tally":
        """From its ``record``."""
        known = known_fields(record, cls.__dataclass_fields__)
        parts = tuple(map(cls.from_record, known.pop("by_constellation", ())))
        return cls(**known, by_constellation=parts)

    @property
    def record(self) -> dict[str, Any]:
        """Its fields in plain types."""
        own = {name: value for name, value in vars(self).items() if name != "by_constellation"}
        parts = [part.record for part in self.by_constellation]
        return own | ({"by_constellation": parts} if parts else {})

    @classmethod
    def of(cls, scores: Scores, drops: NDArray[np.int64] | None = None) -> "Tally":
        """From the scores of units, ``[units]``; those of one drop are taken together."""
        tally = cls(**{name: values.sum().item() for name, values in scores.items()})
        if drops is None:
            return replace(tally, **_moments(scores))
        nothing = np.zeros(len(drops), np.int64)
        columns = {name: scores.get(name, nothing) for name in _BY_DROP}
        return tally._with_drops(columns | {"drop": drops})

    @classmethod
    def of_units(
        cls,
        errors: NDArray[np.int64],
        sizes: NDArray[np.int64],
        losses: NDArray[np.float64] | None = None,
    ) -> "Tally":
        """From each unit's number of symbol errors and of symbols, and the loss of its bits."""
        soft: Scores = {} if losses is None else {"loss": losses}
        return cls.of({"symbol_errors": errors, "symbols": sizes, **soft})

    def _with_drops(self, columns: Scores) -> "Tally":
        drops, places = np.unique(columns["drop"], return_inverse=True)
        sums = {
            name: np.bincount(places, columns[name]).astype(columns[name].dtype)
            for name in _BY_DROP
        }
        table = {name: values.tolist() for name, values in (sums | {"drop": drops}).items()}
        return replace(self, by_drop=table, **_moments(sums))

    def __add__(self, other: "Tally") -> "Tally":
        total = self._combined(other, 1)
        if not (self.by_drop and other.by_drop):
            return replace(total, by_drop=self.by_drop or other.by_drop)
        pairs = ((name, own + other.by_drop[name]) for name, own in self.by_drop.items())
        return total._with_drops({name: np.array(values) for name, values in pairs})

    def __sub__(self, earlier: "Tally") -> "Tally":
        """What must be added to ``earlier``, which counts a part of the same units."""
        return self._combined(earlier, -1)

    def _combined(self, other: "Tally", sign: int) -> "Tally":
        apart = ("by_drop", "by_constellation")
        pairs = ((k, a, getattr(other, k)) for k, a in vars(self).items() if k not in apart)
        parts = zip_longest(self.by_constellation, other.by_constellation, fillvalue=_NOTHING)
        return Tally(
            **{k: max(a, b) if k.startswith("largest_") else a + sign * b for k, a, b in pairs},
            by_constellation=tuple(a + b if sign > 0 else a - b for a, b in parts),
        )

    @property
    def ser(self) -> float:
        """The symbol error rate."""
        return self.symbol_errors / self.symbols

    @property
    def unseen_share(self) -> float:
        """The largest share that a kind of unit may have without coming up: about 3.7/units."""
        return float(1 - _TAIL ** (1 / self.units))

    @property
    def has_few_units(self) -> bool:
        """Whether the units are so few that a kind which did not come up could double the rate.

        With no errors there is no rate, only a bound that allows for it. Nor is another kind to be
        feared if fresh channels, uncoded, all make about as many errors.
        """
        wrong = self.codeword_errors if self.codewords else self.symbol_errors
        even = self.symbol_errors**2 > self.errors_squared * max(self.units / 2, _FEW_ALIKE)
        if not wrong or (even and not self.codewords and not self.by_drop):
            return False
        rate = wrong / (self.codewords or self.symbols)
        return self.units < _FEW_UNITS and rate < self.unseen_share

    @property
    def has_outlying_loss(self) -> bool:
        """Whether one unit's loss stands far out, and further than its errors account for."""
        excess, share = self._worst_loss()
        wrong = max(1, self.largest_burst, 0 if self.codewords else self.largest_bit_burst)
        erred = self.symbol_errors + self.bit_errors > 0  # a right bit loses under one bit
        return erred and excess > _LARGE_LOSS * wrong and share > 1 / 3

    def interval(self) -> tuple[float, float]:
        """A 95% interval for the SER.

        The error count is taken as gamma-distributed, with its variance measured between units.
        The upper end allows for one more burst as large as the worst one seen, which an unlucky run
        may have missed. With no error, nothing is known of bursts, so the upper end is that for the
        share of units with any error, which the SER cannot exceed.
        """
        return self._interval("symbol_errors", self.symbols)

    def bit_interval(self, bits: float) -> tuple[float, float]:
        """A 95% interval for the BER, with ``bits`` bits sent in all.

        After a decoder it allows for a dead unit, as the BLER's does, with half of its bits wrong.
        """
        if self.bit_units == self.units:
            dead = bits / self.units / 2 if self.codewords else 0
            return self._interval("bit_errors", bits, dead)
        low, high = self.interval()  # a wrong symbol has from one to all of its bits wrong
        return low * self.symbols / bits, high

    def codeword_interval(self) -> tuple[float, float]:
        """A 95% interval for the BLER.

        The burst that may have been missed is a dead unit, with all its codewords wrong, whatever
        was seen. Above ½ the right codewords are the rare ones, and likewise a unit full of them.
        """
        wrong, sent = self.codeword_errors, self.codewords
        low, high = self._interval("codeword_errors", sent, sent / max(self.units, 1))
        if self.units < 2 or not sent / 2 < wrong < sent:
            return low, high
        variance = self._variance(wrong, self.codeword_errors_squared, self.codeword_errors_by_size)
        variance = max(variance, wrong * (1 - wrong / sent))
        least, most = self._ends(sent - wrong, variance, sent / self.units)
        return max(0.0, min(low, 1 - most / sent)), max(high, 1 - least / sent)

    def _interval(self, name: str, trials: float, missed: float = 0) -> tuple[float, float]:
        errors, squared, by_size, largest = (getattr(self, k) for k in (name, *_MOMENTS[name]))
        if self.units < 2:
            return 0.0, 1.0
        if errors == 0:
            return 0.0, self.unseen_share
        if errors == trials:
            return 1 - self.unseen_share, 1.0
        variance = max(self._variance(errors, squared, by_size), errors * (1 - errors / trials))
        low, high = self._ends(errors, variance, max(largest, missed))
        return low / trials, min(high / trials, 1.0)

    def gmi(self, bits: float) -> float:
        """The GMI per bit, 1 - the mean loss, for a mean of ``bits`` bits per symbol."""
        return 1 - self.loss / (self.symbols * bits)

    def gmi_interval(self, bits: float) -> tuple[float, float]:
        """A 95% interval for the GMI: the method of ``interval``, applied to the loss.

        A loss has no bound. The more of the variance is the worst unit's, the heavier is the tail,
        and the further beyond that unit lies the one that may have been missed. A frame, slot or
        drop may also be dead, and lose all its bits; and units of any kind may, if little is lost.
        """
        if self.units < 2 or not math.isfinite(self.loss):
            return -math.inf, 1.0
        sent, (excess, share) = self.symbols * bits, self._worst_loss()
        missed = self.largest_loss + _BEYOND_THE_WORST * share**2 * excess
        if self.codewords or self.by_drop:
            missed = max(missed, sent / self.units)
        variance = self._variance(self.loss, self.loss_squared, self.loss_by_size)
        least, most = self._ends(self.loss, max(variance, 0.0), missed)
        return 1 - max(most / sent, self.unseen_share), 1 - least / sent

    def _worst_loss(self) -> tuple[float, float]:
        """How far the largest loss of a unit lies above the mean, and its share of the variance."""
        if self.units < 2:
            return 0.0, 0.0
        excess = self.largest_loss - self.loss / self.units
        spread = self.loss_squared - self.loss**2 / self.units
        return excess, min(1.0, excess**2 / spread) if spread > 0 else 0.0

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


_NOTHING = Tally()


def _moments(scores: Scores) -> dict[str, Any]:
    sizes = scores["symbols"]
    found = {"units": len(sizes), "size_squared": int(sizes @ sizes)}
    for name in _MOMENTS.keys() & scores.keys():
        terms = scores[name]
        sums = (np.square(terms).sum(), (terms * sizes).sum(), terms.max())
        found |= {key: value.item() for key, value in zip(_MOMENTS[name], sums, strict=True)}
    return found | {"bit_units": len(sizes) * ("bit_errors" in scores)}


def _gamma_quantile(level: float, mean: float, variance: float) -> float:
    return float(stats.gamma.ppf(level, mean**2 / variance, scale=variance / mean))
