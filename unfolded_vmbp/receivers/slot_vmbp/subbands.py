"""A grid cut into sub-bands of one width, in each of which the channel has its own coefficients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vmbp.receivers.grid import Grid

_PRB = 12
_PRBS_TIMES_STREAMS, _FEWEST_PRBS, _MOST_PRBS = 32, 4, 13


class SubBands(NamedTuple):
    """The E elements that a sub-band reads: its P pilot elements, and then its data elements.

    All sub-bands list the same places. Where their patterns differ, ``active`` is false for a place
    that holds something else in this one.

    Attributes:
        subcarriers: each sub-band's, ``[S, W]``. Neighbours overlap where W does not divide F.
        symbol, offset: each element's OFDM symbol, and its subcarrier within the band, ``[E]``.
        active: ``[S, E]``.
        sends: whether each stream sends anything in an element's OFDM symbol, ``[E, K]``. Its
            distortion then spreads over all the subcarriers.
        pilots: what the streams send on the pilot elements, ``[S, P, K]``.
        phase: ``[S, P]``, a turn of each pilot element after which ``pilots`` holds. On 5G's pilots
            it leaves all sub-bands alike, and ``pilots`` then has only one.
        data_index: each data element's number among the grid's D, ``[S, E - P]``.
        data_source: for each of those D, its place in ``data_index``, flattened.
        subcarrier_source: for each of the F subcarriers, its place in ``subcarriers``, flattened.
    """

    subcarriers: Tensor
    symbol: Tensor
    offset: Tensor
    active: Tensor
    sends: Tensor
    pilots: Tensor
    phase: Tensor
    data_index: Tensor
    data_source: Tensor
    subcarrier_source: Tensor

    @classmethod
    def of(cls, grid: Grid, width: int | None, like: Tensor) -> "SubBands":
        """Sub-bands of at most ``width`` subcarriers, in the precision and place of ``like``."""
        subcarriers = _cut(grid.shape[1], width or _usual_width(grid.streams))
        width = subcarriers.shape[1]
        pilots = grid.pilots[:, :, subcarriers].permute(2, 1, 3, 0).flatten(1, 2)
        data = grid.data
        numbers = torch.where(data, data.flatten().cumsum(0).view_as(data) - 1, -1)
        numbers = numbers[:, subcarriers].transpose(0, 1).flatten(1)
        has_pilot, has_data = (pilots != 0).any(dim=-1), numbers >= 0
        pilot_places, data_places = (x.any(dim=0).nonzero()[:, 0] for x in (has_pilot, has_data))
        places = torch.cat([pilot_places, data_places])
        # A subcarrier that two sub-bands share is read from the one whose middle is nearer.
        frequencies = torch.arange(grid.shape[1])
        band = (frequencies[:, None] - subcarriers.double().mean(dim=1)).abs().argmin(dim=1)
        offset = frequencies - subcarriers[band, 0]
        symbol, frequency = data.nonzero(as_tuple=True)
        column = torch.searchsorted(data_places, symbol * width + offset[frequency])
        turned, phase = _without_common_phase(pilots[:, pilot_places])
        found = cls(
            subcarriers,
            places // width,
            places % width,
            torch.cat([has_pilot[:, pilot_places], has_data[:, data_places]], dim=1),
            ((grid.pilots != 0) | data).any(dim=-1).T[places // width],
            turned.to(like.dtype),
            phase.to(like.dtype),
            numbers[:, data_places].clamp_min(0),
            band[frequency] * len(data_places) + column,
            band * width + offset,
        )
        return cls(*(x.to(like.device) for x in found))

    @property
    def pilot_count(self) -> int:
        """P."""
        return self.pilots.shape[1]

    def elements(self, y: Tensor) -> Tensor:
        """``[B, N, T, F]`` to ``[B, S, E, N]``: zero where inactive, and with the pilots turned."""
        places = self.symbol * y.shape[-1] + self.subcarriers[:, self.offset]
        factor = self.active.to(y.dtype)
        factor[:, : self.pilot_count] *= self.phase
        return y.flatten(2).mT.contiguous()[:, places] * factor.unsqueeze(-1)

    def by_band(self, x: Tensor) -> Tensor:
        """Values of the data elements, ``[B, D, ...]`` to ``[B, S, E - P, ...]``."""
        return x[:, self.data_index]

    def by_element(self, x: Tensor) -> Tensor:
        """``[B, S, E - P, ...]`` to ``[B, D, ...]``."""
        return x.flatten(1, 2)[:, self.data_source]


def _usual_width(streams: int) -> int:
    """A wide band needs fewer coefficients a subcarrier, but a solve costs their number cubed."""
    return _PRB * min(max(_PRBS_TIMES_STREAMS // streams, _FEWEST_PRBS), _MOST_PRBS)


def _cut(subcarriers: int, widest: int) -> Tensor:
    """Equal bands that cover all subcarriers, in whole resource blocks if the grid has those."""
    unit = _PRB if subcarriers % _PRB == 0 and widest >= _PRB else 1
    total = subcarriers // unit
    # One band may be a quarter wider, which saves cutting a narrow grid in two.
    count = 1 if subcarriers <= 1.25 * widest else math.ceil(total / (widest // unit))
    width = math.ceil(total / count)
    starts = torch.linspace(0, total - width, count, dtype=torch.float64).round().long()
    return unit * starts[:, None] + torch.arange(unit * width)


def _without_common_phase(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """Pilots ``[S, P, K]`` turned so that each element's first is real, and the turn ``[S, P]``."""
    first = pilots.gather(-1, (pilots != 0).int().argmax(dim=-1, keepdim=True))
    phase = torch.sgn(first).conj().resolve_conj()
    turned = pilots * phase
    alike = torch.allclose(turned, turned[:1].expand_as(turned), rtol=1e-6, atol=0)
    return turned[:1] if alike else turned, phase[..., 0]
