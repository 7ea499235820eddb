"""What ``slot_vmbp`` learns: a few scalars a layer, and where the profiles start.

Each scalar is exp(a + b·load), with load the logarithms of K/N and of the pilots' scarcity. So no
parameter's shape depends on the grid, the antennas or the streams.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vmbp.receivers.slot_vmbp.profiles import Axis

_SLOPE = 0.3
"""The load's coefficients count this much beside the constants, and so learn more slowly."""


class PilotScalars(NamedTuple):
    """Of a layer that sees the pilots alone. Each is a tensor, or a number to start from."""

    noise_scale: Any  # on σ² in the fit
    doppler_step: Any  # α of the Doppler profiles
    delay_step: Any  # α of the delay profiles
    inertia: Any  # the evidence below which a tap of a profile stays as it is


class JointScalars(NamedTuple):
    """Of a layer that fits the channel and detects the symbols on it."""

    noise_scale: Any
    doppler_step: Any
    delay_step: Any
    inertia: Any
    variance_as_noise: Any  # a: the share of the symbols' uncertainty that is noise to the fit
    variance_in_gram: Any  # b: the share of it that is added to G
    spatial_doubt: Any  # see space.refine
    spatial_floor: Any
    own_share: Any  # how much of an element's own pull on the channel is taken out
    error_scale: Any  # c: the channel's error variance counts as so much noise to the beam
    llr_scale: Any  # on the beam's LLRs: one over the temperature


PILOT_START = PilotScalars(1.0, 1.0, 1.0, 0.02)
JOINT_START = JointScalars(1.0, 1.0, 1.0, 0.02, 0.7, 0.3, 1.5, 0.03, 1.0, 1.0, 1.0)


class Schedule(nn.Module):
    """The scalars of several layers of one kind."""

    def __init__(self, layers: int, start: tuple[float, ...]) -> None:
        super().__init__()
        self.start = tuple(start)
        self.raw = nn.Parameter(torch.zeros(layers, len(start), 3))

    def forward(self, load: Tensor) -> Tensor:
        """``[layers, scalars]``, for the two measures of ``load [2]``."""
        features = torch.cat([torch.ones_like(load[:1]), _SLOPE * load])
        return load.new_tensor(self.start) * (self.raw.to(load) @ features).exp()


class StartingProfiles(nn.Module):
    """Most paths are early and slow. The log-densities are linear between learned knots."""

    DOPPLERS = (0.0, 0.003, 0.008, 0.016, 0.04)
    DELAYS = (-0.05, -0.015, 0.0, 0.015, 0.04, 0.08, 0.15, 0.27)

    def __init__(self) -> None:
        super().__init__()
        self.doppler = nn.Parameter(torch.tensor([0.0, -0.1, -0.7, -2.5, -5.5]))
        self.delay = nn.Parameter(torch.tensor([-4.0, -1.5, 0.0, -0.5, -1.5, -3.0, -4.5, -5.5]))

    def forward(self, time: Axis, frequency: Axis) -> tuple[Tensor, Tensor]:
        """The shares of the power at the axes' Dopplers and delays."""
        doppler = _interpolated(time.rates.abs(), self.DOPPLERS, self.doppler)
        delay = _interpolated(-frequency.rates, self.DELAYS, self.delay)
        return doppler.softmax(dim=0), delay.softmax(dim=0)


def _interpolated(x: Tensor, knots: tuple[float, ...], values: Tensor) -> Tensor:
    places, values = x.new_tensor(knots), values.to(x)
    right = torch.searchsorted(places, x).clamp(1, len(knots) - 1)
    part = ((x - places[right - 1]) / (places[right] - places[right - 1])).clamp(0, 1)
    return torch.lerp(values[right - 1], values[right], part)
