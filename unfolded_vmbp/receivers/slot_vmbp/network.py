"""The receiver: its layers in their order."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import ConstellationLike, Moments
from unfolded_vmbp.detectors.search.beam_vmbp import BeamVMBP
from unfolded_vmbp.models.kernel_eligibility import is_unchanged, may_use_kernel
from unfolded_vmbp.receivers.base import Receiver
from unfolded_vmbp.receivers.grid import Grid
from unfolded_vmbp.receivers.reception import SlotEstimate
from unfolded_vmbp.receivers.slot import Slot
from unfolded_vmbp.receivers.slot_vmbp import scalars
from unfolded_vmbp.receivers.slot_vmbp.design import channel_at
from unfolded_vmbp.receivers.slot_vmbp.layers import (
    Answer,
    State,
    Switches,
    joint_layer,
    pilot_layer,
)
from unfolded_vmbp.receivers.slot_vmbp.noise import Noise, Scatter, Whitening, antenna_levels
from unfolded_vmbp.receivers.slot_vmbp.observation import LEAST_NOISE, Observation
from unfolded_vmbp.receivers.slot_vmbp.profiles import Profiles, Update
from unfolded_vmbp.receivers.slot_vmbp.scalars import JointScalars
from unfolded_vmbp.receivers.slot_vmbp.subbands import SubBands
from unfolded_vmbp.receivers.slot_vmbp.symbol_layer import symbol_moments

_CHUNK_ELEMENTS = 2**19
_MOST_REPEATS, _FALLING = 6, 0.7
_USUAL_GAP = 12
_STARTING_NOISE = 0.5
"""Of the pilots' received power. From a low start the profiles would be fitted to the noise."""
_BEAM: dict[str, Any] = {
    "look_ahead": "crowded",
    "by_axis": True,
    "shared_gain": True,
    "hidden_units": 12,
    "cautious": False,
}
"""As ``general/beam_vmbp``, but for its caution: the noise that it is told here is measured."""


class SlotVMBP(Receiver):
    """Joint channel estimation and detection on any grid, with no statistics given.

    Pilot layers learn each stream's delay and Doppler profile, and the noise. Each joint layer then
    fits the channel to the pilots and to the last layer's symbols, and runs the beam on it.

    Args:
        iterations: the joint layers after the first, which has only the pilots to fit.
        pilot_iterations: the pilot layers.
        paths, max_paths: the beam's width, and the widest that it may search again, if it may.
        max_doppler: the largest Doppler shift and frequency offset, in cycles an OFDM symbol.
        delays: the earliest and the latest path, in shares of a symbol without its cyclic prefix.
        subband: the subcarriers that are fitted together; None chooses by the number of streams.
        profiles, space, interference, distortion: whether each is learned from the slot.
        leave_one_out: whether an element is detected on the channel that the others give.
    """

    training_objective = "slot"
    takes_constellation_list = True

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 2,
        pilot_iterations: int = 4,
        paths: int = 16,
        max_doppler: float = 0.04,
        delays: Sequence[float] = (-0.05, 0.27),
        subband: int | None = None,
        profiles: bool = True,
        space: bool = True,
        interference: bool = True,
        distortion: bool = True,
        leave_one_out: bool = True,
        constellation: ConstellationLike | None = None,
        max_paths: int | None = None,
    ) -> None:
        super().__init__(order, constellation)
        self.iterations = checks.integer("iterations", iterations, minimum=0)
        self.pilot_iterations = checks.integer("pilot_iterations", pilot_iterations, minimum=0)
        self.max_doppler = checks.number("max_doppler", max_doppler, 0, 0.5)
        self.delays = checks.span("delays", delays, -1)
        if self.delays[1] - self.delays[0] > 1:
            raise checks.InputError(f"delays must span at most one symbol, got {delays!r}")
        self.subband = None if subband is None else checks.integer("subband", subband)
        self.switches = Switches(
            checks.flag("profiles", profiles),
            checks.flag("space", space),
            checks.flag("interference", interference),
            checks.flag("distortion", distortion),
            checks.flag("leave_one_out", leave_one_out),
        )
        self.start = scalars.StartingProfiles()
        layers = self.pilot_iterations + self.iterations + 1
        self.noise_scales = scalars.Schedule(layers, scalars.NOISE_START)
        self.updates = scalars.Schedule(layers - 1, scalars.UPDATE_START)
        self.joint_scalars = scalars.Schedule(self.iterations + 1, scalars.JOINT_START)
        self.beam = BeamVMBP(
            paths=paths, max_paths=max_paths, constellation=self.sent_constellation, **_BEAM
        )

    def learned_values(self) -> dict[str, Tensor]:
        """Each layer's scalars on a usual load, and the starting profiles at their knots."""
        found: dict[str, Tensor] = {
            "start_doppler": self.start.doppler,
            "start_delay": self.start.delay,
        }
        for schedule in (self.noise_scales, self.updates, self.joint_scalars):
            usual = schedule(schedule.raw.new_zeros(scalars.LOAD_MEASURES))
            found |= dict(zip(schedule.start, usual.T, strict=True))
        return {name: x.detach() for name, x in found.items()}

    def receive(self, slot: Slot) -> SlotEstimate:
        bands, slowness = _layout(slot.grid, self.subband, slot.y.dtype, slot.y.device)
        load = scalars.load_of(bands, slot.y.shape[1]).to(slot.y.real)
        size = bands.active.numel() * (slot.y.shape[1] + 16 * slot.grid.streams)
        step = max(1, _CHUNK_ELEMENTS // size)
        parts = (slot.part(slice(start, start + step)) for start in range(0, len(slot.y), step))
        # Inference mode makes each small step faster. Its tensors must not reach a user's code.
        unseen = may_use_kernel(self.beam) and all(map(is_unchanged, self.children()))
        mode = torch.inference_mode if unseen and not torch.is_grad_enabled() else nullcontext
        estimates = []
        for part in parts:
            with mode():
                found = self._unfold(part, bands, slowness, load)
            estimates.append(_estimate(part, *found))
        return SlotEstimate.join(estimates)

    def _unfold(
        self, slot: Slot, bands: SubBands, slowness: float, load: Tensor
    ) -> tuple[Observation, Noise, Answer]:
        points = self.sent_constellation
        energy = load.new_tensor([own.energy for own in points.of_users(slot.grid.streams)])
        seen = Observation.of(slot, bands, energy, self.max_doppler * slowness, self.delays)
        noise_scales, rules = (
            self.noise_scales(load)[:, 0],
            [Update(*x) for x in self.updates(load)],
        )
        state, residual = self._from_pilots(seen, slowness, noise_scales, rules)
        if residual is not None and self.switches.interference:
            levels = antenna_levels(residual, seen.alive)
            if (levels != 1).any():
                seen = seen.levelled(levels)
                state, _ = self._from_pilots(seen, slowness, noise_scales, rules)
        answer = None
        for layer, row in enumerate(self.joint_scalars(load), self.pilot_iterations):
            if answer is not None:
                llr = answer.llr if seen.prior is None else answer.llr + seen.prior
                mean, variance = symbol_moments(points, llr)
                state = state._replace(data=Moments(mean / energy.sqrt(), variance / energy))
            rule = rules[layer] if layer < len(rules) else None
            values = (noise_scales[layer], rule, JointScalars(*row))
            state, answer = joint_layer(seen, state, *values, self.switches, self.beam)
        assert answer is not None
        return seen, state.noise, answer

    def _from_pilots(
        self, seen: Observation, slowness: float, noise_scales: Tensor, rules: list[Update]
    ) -> tuple[State, Scatter | None]:
        """The pilot layers. The last is repeated for a slot whose noise is still falling fast."""
        state, residual = self._starting_state(seen, slowness), None
        falling = torch.ones_like(seen.alive[:, 0])
        for step in range(self.pilot_iterations + _MOST_REPEATS * bool(self.pilot_iterations)):
            layer = min(step, self.pilot_iterations - 1)
            given = (seen, state, noise_scales[layer], rules[layer], self.switches)
            following, scatter = pilot_layer(*given, first=not step)
            before, after = (x.noise.variance.mean(dim=1) for x in (state, following))
            if step == layer:
                state, residual, falling = following, scatter, after < _FALLING * before
            else:
                state, falling = (
                    following.where(falling, state),
                    falling & (after < _FALLING * before),
                )
            if step >= self.pilot_iterations - 1 and not falling.any():
                break
        return state, residual

    def _starting_state(self, seen: Observation, slowness: float) -> State:
        received, gain = seen.pilot_levels()
        doppler, delay = start = self.start(seen.time.rates / slowness, -seen.frequency.rates)
        profiles = Profiles(doppler.expand(*gain.shape, -1), delay * (gain.unsqueeze(-1) + 1e-9))
        variance = (_STARTING_NOISE * received).clamp_min(LEAST_NOISE)
        if seen.noise_var is not None and not self.pilot_iterations:
            variance = seen.noise_var.clamp_min(LEAST_NOISE)
        noise = Noise(variance[:, None].expand(seen.y.shape[:2]))
        return State(start, profiles, noise, Whitening(None, None))


@lru_cache(maxsize=4)
def _layout(
    grid: Grid, width: int | None, dtype: torch.dtype, device: torch.device
) -> tuple[SubBands, float]:
    """The sub-bands and the slowness of a grid, which never changes."""
    with torch.inference_mode(False):  # what is kept may later serve a call with gradients
        return SubBands.of(grid, width, torch.empty(0, dtype=dtype, device=device)), _slowness(grid)


def _slowness(grid: Grid) -> float:
    """A factor on all Dopplers. Data is sent far from any pilot only on a still channel."""
    with_pilots = (grid.pilots != 0).any(dim=-1)
    symbols = torch.arange(grid.shape[0])
    distance = (symbols[grid.data.any(dim=-1), None] - symbols).abs()
    gaps = [distance[:, own].amin(dim=1) for own in with_pilots]
    return (_USUAL_GAP / int(torch.cat([*gaps, torch.tensor([_USUAL_GAP])]).max())) ** 2


def _estimate(slot: Slot, seen: Observation, noise: Noise, answer: Answer) -> SlotEstimate:
    """The last layer's answer on the grid, at the scale of the input."""
    bands, scale, basis = seen.bands, seen.scale, answer.basis
    symbols, width = slot.y.shape[2], bands.subcarriers.shape[1]
    gain = scale[:, None] / seen.energy.sqrt()[:, None]
    coefficients = answer.coefficients * gain[:, None, :, None]

    def channel() -> Tensor:
        places = torch.arange(symbols * width, device=scale.device)
        h = channel_at(basis.at(places // width, places % width), coefficients)
        by_subcarrier = h.unflatten(2, (symbols, width)).permute(0, 4, 5, 2, 1, 3)
        band, offset = bands.subcarrier_source // width, bands.subcarrier_source % width
        return by_subcarrier[..., band, offset]

    noise_var = (noise.by_antenna() * scale**2).mean(dim=-1)
    none = scale.new_zeros(len(scale), slot.grid.streams)
    return SlotEstimate(
        bands.by_element(answer.symbols),
        bands.by_element(answer.llr),
        channel,
        noise_var if slot.noise_var is None else slot.noise_var.to(scale),
        none if noise.distortion is None else seen.energy * noise.distortion,
    )
