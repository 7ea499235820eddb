"""Sionna's transmitters for an allocation, and what a receiver knows of them."""

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import extras
from unfolded_vmbp.channels.slots.paths import SlotShape
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Belief
from unfolded_vmbp.extras import ON_CPU
from unfolded_vmbp.links.pusch.allocation import Allocation
from unfolded_vmbp.nr.pusch import PuschFormat, sent_by, shared_grid


class Transmitters:
    """A ``PUSCHTransmitter`` has one MCS, so each run of users with the same has its own.

    Attributes:
        sionna: the transmitters, in the users' order.
        formats: one for each of them.
        grid: the pilots of all K streams.
        constellation: a list with one for each stream, if the modulations differ.
        block_sizes: the information bits of each user's transport block.
        code_rates: each user's, as the MCS table gives it.
        code_rate: their mean over the coded bits.
    """

    def __init__(self, allocation: Allocation) -> None:
        extras.require_sionna("link=pusch")
        from sionna.phy.nr import PUSCHTransmitter

        users = range(allocation.users)
        runs = [list(run) for _, run in itertools.groupby(users, allocation.mcs.__getitem__)]
        try:
            configs = [allocation.sionna_config(user) for user in users]
            self.sionna = [
                PUSCHTransmitter([configs[user] for user in run], return_bits=False, **ON_CPU)
                for run in runs
            ]
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"Sionna has no PUSCH with these pusch.* keys: {error}") from error
        self.allocation, self.formats = allocation, [PuschFormat(each) for each in self.sionna]
        self.grid, self.constellation = shared_grid(self.formats), sent_by(self.formats)
        self.block_sizes = [int(config.tb_size) for config in configs]
        self.code_rates = [float(config.tb.target_coderate) for config in configs]
        widths = [int(c.tb.num_bits_per_symbol) / self.constellation.bits for c in configs]
        self.code_rate = float(np.average(self.code_rates, weights=widths))
        numerology = self.sionna[0].resource_grid
        duration = float(numerology.ofdm_symbol_duration)
        self.shape = SlotShape(*self.grid.shape, float(numerology.subcarrier_spacing), duration)
        self._bit_shapes = [(len(run), self.block_sizes[run[0]]) for run in runs]
        # Sionna's blocks build themselves in their first call, which two threads must not share.
        self.send([torch.zeros(1, *shape) for shape in self._bit_shapes])

    @property
    def net_rate(self) -> float:
        """The code rate less the pilots and the cyclic prefix, as in Sionna's ``ebnodb2no``."""
        from sionna.phy.utils import ebnodb2no

        grid = self.sionna[0].resource_grid
        return 1 / float(ebnodb2no(0.0, 1, self.code_rate, grid, "double", "cpu"))

    def draw_bits(self, rng: np.random.Generator, slots: int) -> list[Tensor]:
        """Each transmitter's transport blocks, ``[slots, its users, block size]`` bool."""
        shapes = ((slots, *shape) for shape in self._bit_shapes)
        return [torch.from_numpy(rng.integers(2, size=shape, dtype=bool)) for shape in shapes]

    def send(self, bits: Sequence[Tensor]) -> Tensor:
        """All streams' pilots and data, ``[B, K, T, F]``."""
        pairs = zip(self.sionna, bits, strict=True)
        with torch.no_grad():
            return torch.cat([each(own.float()).flatten(1, 2) for each, own in pairs], dim=1)

    def symbols_of(self, x: Tensor) -> Tensor:
        """The indices of the points that ``x`` has on its data elements, ``[B, D, K]``."""
        sent = x[..., self.grid.data].mT
        return self.constellation.nearest(Belief(2 * sent, sent.real.new_ones(())))


transmitters_of = lru_cache(maxsize=4)(Transmitters)
