"""What ``slot_vmbp`` learns: a few scalars a layer, and where the profiles start.

Each scalar is exp(a + b·load), with three measures of the load. So no
parameter's shape depends on the grid, the antennas or the streams.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vmbp.receivers.slot_vmbp.profiles import Profiles
from unfolded_vmbp.receivers.slot_vmbp.subbands import SubBands

LOAD_MEASURES = 3
_SLOPE = 0.25
"""The load's coefficients count this much beside the constants, and so learn more slowly."""


class JointScalars(NamedTuple):
    """Of a layer that fits the channel and detects the symbols on it."""

    variance_as_noise: Tensor  # a: the share of the symbols' uncertainty that is noise to the fit
    variance_in_gram: Tensor  # b: the share of it that is added to G
    spatial_doubt: Tensor  # see space.refine
    spatial_floor: Tensor
    own_share: Tensor  # how much of an element's own pull on the channel is taken out
    beam_noise_scale: Tensor  # on σ² in the beam
    error_scale: Tensor  # c: the channel's error variance counts as so much noise to the beam
    llr_scale: Tensor  # on the beam's LLRs: one over the temperature
    llr_limit: Tensor  # the largest LLR: no estimated channel is free of surprises
    correlation_share: Tensor  # tanh of it: how much of L-MMSE's correlation the errors have


NOISE_START = {"noise_scale": 1.1}
UPDATE_START = {
    "doppler_step": 1.2,
    "delay_step": 1.2,
    "caution": 0.7,
    "inertia": 0.02,
    "doppler_blur": 0.02,
    "delay_blur": 0.05,
    "doppler_tilt": 0.02,
    "delay_tilt": 0.1,
}
JOINT_START = dict.fromkeys(JointScalars._fields, 1.0) | {
    "variance_as_noise": 0.7,
    "spatial_doubt": 1.5,
    "spatial_floor": 0.1,
    "llr_limit": 20.0,
    "correlation_share": 2.0,
}


class Schedule(nn.Module):
    """Named scalars for each of several layers."""

    def __init__(self, layers: int, start: Mapping[str, float]) -> None:
        super().__init__()
        self.start = dict(start)
        self.raw = nn.Parameter(torch.zeros(layers, len(start), 1 + LOAD_MEASURES))

    def forward(self, load: Tensor) -> Tensor:
        """``[layers, scalars]`` at this ``load``."""
        features = torch.cat([torch.ones_like(load[:1]), _SLOPE * load])
        return load.new_tensor(list(self.start.values())) * (self.raw.to(load) @ features).exp()


def load_of(bands: SubBands, antennas: int) -> Tensor:
    """How crowded the antennas and the pilots are, and how many channels share a profile.

    Each measure is a logarithm that is about zero on a usual 5G uplink, and is bounded, so that
    the scalars stay on known ground.
    """
    (count, width), streams = bands.subcarriers.shape, bands.pilots.shape[-1]
    pilots_a_subcarrier = float(bands.active[:, : bands.pilot_count].sum()) / (count * width)
    measures = [
        3 * streams / antennas,
        streams / pilots_a_subcarrier / 1.5,
        (antennas * count / 24) ** 0.5,
    ]
    return torch.tensor(measures, dtype=torch.float64).log().clamp(-1.5, 1.5)


class StartingProfiles(nn.Module):
    """Most paths are early and slow. The log-densities are linear between learned knots."""

    DOPPLERS = (0.0, 0.003, 0.008, 0.016, 0.04)
    DELAYS = (-0.05, -0.015, 0.0, 0.015, 0.04, 0.08, 0.14, 0.2, 0.27)

    def __init__(self) -> None:
        super().__init__()
        self.doppler = nn.Parameter(torch.tensor([0.0, -0.1, -0.7, -2.5, -5.5]))
        self.delay = nn.Parameter(
            torch.tensor([-4.0, -1.5, 0.0, -0.5, -1.5, -3.0, -4.5, -6.0, -7.5])
        )

    def forward(self, dopplers: Tensor, delays: Tensor) -> Profiles:
        """The shares of the power at these Dopplers and delays, for any stream."""
        doppler = _interpolated(dopplers.abs(), self.DOPPLERS, self.doppler)
        delay = _interpolated(delays, self.DELAYS, self.delay)
        return Profiles(doppler.softmax(dim=0), delay.softmax(dim=0))


def _interpolated(x: Tensor, knots: tuple[float, ...], values: Tensor) -> Tensor:
    places, values = x.new_tensor(knots), values.to(x)
    right = torch.searchsorted(places, x).clamp(1, len(knots) - 1)
    part = ((x - places[right - 1]) / (places[right] - places[right - 1])).clamp(0, 1)
    return torch.lerp(values[right - 1], values[right], part)
