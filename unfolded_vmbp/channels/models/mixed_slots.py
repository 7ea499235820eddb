"""A broad mix of arrays and multipath channels over a slot, to train receivers for unseen links."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import ChannelModel, Complex, gaussian

_CLUSTERS, _RAYS = 12, 4


class MixedSlots(ChannelModel):
    """Clusters of rays at a planar array. Each slot has its own sizes, and each user its own paths.

    Delays are in shares of an OFDM symbol and Dopplers in cycles a symbol, so there is no
    numerology. At 30 kHz, a delay of 0.03 is 1 µs, and a Doppler of 0.01 is 280 Hz.

    Args:
        antenna_range: N is a power of two or three times one, log-uniform in this range.
        load_range: K/N is uniform in this range.
        power_spread_db: the largest ratio of user powers. Half of the slots have equal powers.
        most_streams: the limit on K.
        delay_spread_range: a user's mean delay is log-uniform in this range.
        doppler_range: so is its largest Doppler shift.
        most_delay_offset, most_frequency_offset: in a third of the slots, each user is off by up to
            this much either way.
        uncorrelated_share: the share of slots in which the antennas fade independently.
    """

    mixed_sizes = True

    def __init__(
        self,
        antenna_range: Sequence[int],
        load_range: Sequence[float],
        power_spread_db: float,
        most_streams: int = 12,
        delay_spread_range: Sequence[float] = (0.001, 0.04),
        doppler_range: Sequence[float] = (0.0004, 0.02),
        most_delay_offset: float = 0.035,
        most_frequency_offset: float = 0.012,
        uncorrelated_share: float = 0.4,
    ) -> None:
        least, most = checks.span("channel.antenna_range", antenna_range, low=1)
        sizes = sorted(factor * 2**n for factor in (1, 3) for n in range(12))
        self.sizes = [n for n in sizes if least <= n <= most] or [round(least)]
        self.load_range = checks.span("channel.load_range", load_range, low=0)
        self.power_spread_db = checks.number("channel.power_spread_db", power_spread_db, 0, 100)
        self.delay_spreads = checks.span("channel.delay_spread_range", delay_spread_range, 1e-9)
        self.dopplers = checks.span("channel.doppler_range", doppler_range, low=1e-9)
        self.offsets = (
            checks.number("channel.most_delay_offset", most_delay_offset, 0, 1),
            checks.number("channel.most_frequency_offset", most_frequency_offset, 0, 1),
        )
        self.uncorrelated = checks.number("channel.uncorrelated_share", uncorrelated_share, 0, 1)
        super().__init__(
            self.sizes[-1], checks.integer("channel.most_streams", most_streams), False
        )

    def draw(self, rng: np.random.Generator, count: int, split: str) -> Complex:
        """The channels of single elements, at a mean column power of about one."""
        antennas, streams = self.draw_size(rng)
        found = [self.draw_slot(rng, antennas, streams, (1, 1))[0][..., 0, 0] for _ in range(count)]
        return (np.stack(found) / antennas**0.5).astype(np.complex64)

    def draw_size(self, rng: np.random.Generator) -> tuple[int, int]:
        """N and K. For ``fixed_users``, N is among those that keep the load within its range."""
        sizes, streams = self.sizes, self.fixed_users
        if streams is not None:
            enough = [n for n in sizes if n * self.load_range[1] >= streams] or sizes[-1:]
            sizes = [n for n in enough if n * self.load_range[0] <= streams] or enough[:1]
        weights = np.array([1.0 if n & (n - 1) else 3.0 for n in sizes])
        antennas = int(rng.choice(sizes, p=weights / weights.sum()))
        if streams is not None:
            return antennas, streams
        most = min(self.users, antennas * self.load_range[1])
        return antennas, max(1, round(rng.uniform(min(antennas * self.load_range[0], most), most)))

    def draw_slot(
        self,
        rng: np.random.Generator,
        antennas: int,
        streams: int,
        shape: tuple[int, int],
        interferers: int = 0,
    ) -> tuple[Complex, Complex]:
        """The streams' channels ``[N, K, T, F]``, and the interferers', of mean power about one."""
        rows = int(rng.choice([n for n in (1, 2, 4, 8) if antennas % n == 0 and n * n <= antennas]))
        poles = 1 + int(antennas // rows % 2 == 0 and rng.random() < 0.7)
        array = (
            None if rng.random() < self.uncorrelated else (poles, antennas // rows // poles, rows)
        )
        layers, offset = int(rng.integers(1, 3)), rng.random() < 1 / 3
        spread = self.power_spread_db * max(0.0, rng.uniform(-1, 1))
        found = []
        for count, each in ((streams, layers), (interferers, 1)):
            users = [
                self._user(rng, antennas, array, each, shape, offset)
                * np.float32(10 ** (spread * rng.uniform(-0.5, 0.5) / 20))
                for _ in range(-(-count // each))
            ]
            none = np.zeros((antennas, 0, *shape), np.complex64)
            found.append(np.concatenate([none, *users], axis=1)[:, :count])
        return found[0], found[1]

    def _user(
        self,
        rng: np.random.Generator,
        antennas: int,
        array: tuple[int, int, int] | None,
        layers: int,
        shape: tuple[int, int],
        offset: bool,
    ) -> Complex:
        """``[N, layers, T, F]``. The layers share their paths, and differ in the rays' phases."""
        delays = rng.exponential(size=_CLUSTERS) * rng.uniform(1, 2.5)
        delays = np.sort(delays - delays.min())
        power = np.exp(-0.7 * delays + 0.7 * rng.standard_normal(_CLUSTERS))
        power = np.repeat(power / power.sum() / _RAYS, _RAYS).reshape(_CLUSTERS, _RAYS)
        delays *= _log_uniform(rng, self.delay_spreads)
        if array is not None and rng.random() < 0.25:  # a line of sight
            power[0, 0] += 10 ** rng.uniform(0, 1.3)
        dopplers = _log_uniform(rng, self.dopplers) * np.cos(rng.uniform(0, np.pi, power.shape))
        if offset:
            delays += rng.uniform(-1, 1) * self.offsets[0]
            dopplers += rng.uniform(-1, 1) * self.offsets[1]
        shape_of_gains = (antennas, layers, *power.shape)
        gains = gaussian(rng, *shape_of_gains) if array is None else _on_array(rng, array, layers)
        over_time = np.exp(2j * np.pi * dopplers[..., None] * np.arange(shape[0]))
        taps = np.einsum("nlcr,crt->nltc", gains * np.sqrt(power), over_time, optimize=True)
        over_band = np.exp(-2j * np.pi * delays[:, None] * np.arange(shape[1]))
        h = taps.astype(np.complex64) @ over_band.astype(np.complex64)
        return h / np.sqrt(np.mean(h.real**2 + h.imag**2))


def _on_array(
    rng: np.random.Generator, array: tuple[int, int, int], layers: int
) -> NDArray[np.complex128]:
    """Each ray at polarisations × columns × rows of antennas, ``[N, layers, clusters, rays]``."""

    def directions(mean: float, spread: float) -> NDArray[np.float64]:
        clusters = rng.standard_normal((_CLUSTERS, 1)) + 0.3 * rng.standard_normal(
            (_CLUSTERS, _RAYS)
        )
        return np.pi * np.sin(np.radians(mean + spread * clusters))

    across = directions(rng.uniform(-60, 60), _log_uniform(rng, (3, 50)))
    down = directions(rng.uniform(-20, 5), _log_uniform(rng, (1, 12)))
    columns, rows = (np.arange(n)[:, None, None] for n in array[1:])
    wave = np.exp(1j * (columns * across)[:, None] + 1j * (rows * down))
    phases = np.exp(2j * np.pi * rng.random((array[0], 1, 1, layers, _CLUSTERS, _RAYS)))
    return (phases * wave[:, :, None]).reshape(-1, layers, _CLUSTERS, _RAYS)


def _log_uniform(rng: np.random.Generator, ends: tuple[float, float]) -> float:
    return math.exp(rng.uniform(math.log(ends[0]), math.log(ends[1])))
