"""What a receiver knows of Sionna's ``PUSCHTransmitter``, and decoding with turbo passes.

B slots have D data elements each, in the row-major order of the grid's ``data``. The K streams are
the first user's layers, then the second's, and so on. An LLR is log P(1)/P(0).
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vmbp import checks, extras
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation, names
from unfolded_vmbp.fec.ldpc import real_llr
from unfolded_vmbp.fec.transport_block import (
    FEEDBACKS,
    TransportBlockDecoder,
    TransportBlocks,
    TurboDecoding,
)
from unfolded_vmbp.receivers.grid import Grid


class PuschFormat:
    """The pilots, the modulation and the code of a Sionna ``PUSCHTransmitter``.

    The grid has the OFDM symbols of the allocation, and the DMRS at its own power. A precoder
    treats pilots as it does data, so a stream's channel is the one behind the precoder.

    Attributes:
        grid: the slot's pilots and data elements.
        constellation: of every stream.
        users: the transport blocks of a slot.
        layers: the streams of each user.
        decoder: of the transport blocks.
    """

    def __init__(self, transmitter: Any) -> None:
        extras.require_sionna("PuschFormat")
        from sionna.phy.nr import PUSCHTransmitter

        if not isinstance(transmitter, PUSCHTransmitter):
            raise InputError(f"transmitter must be Sionna's PUSCHTransmitter, got {transmitter!r}")
        # Sionna has no public name for these two, and its own receiver reads them so.
        tb_encoder, bits = transmitter._tb_encoder, transmitter._num_bits_per_symbol
        reserved = transmitter.pilot_pattern.mask.cpu().bool()
        self.users, self.layers = reserved.shape[:2]
        pilots = transmitter.pilot_pattern.pilots.cpu()
        pilots = pilots.new_zeros(reserved.shape).masked_scatter(reserved, pilots)
        self.grid = Grid(pilots.flatten(0, 1), ~reserved[0, 0])
        self.constellation: Constellation = names.constellation(
            "qpsk" if bits == 2 else f"{2**bits}qam"
        )
        self.decoder = TransportBlockDecoder(tb_encoder)

    def by_element(self, coded_bits: Tensor) -> Tensor:
        """The layer mapping, of bits or of LLRs: ``[B, users, n]`` to ``[B, D, K, bits]``."""
        if coded_bits.shape[1:] != (self.users, self.decoder.n):
            raise InputError(
                f"coded_bits must have shape [B, {self.users}, {self.decoder.n}], "
                f"got {list(coded_bits.shape)}"
            )
        by_layer = coded_bits.unflatten(2, (-1, self.layers, self.constellation.bits))
        return by_layer.transpose(1, 2).flatten(2, 3)

    def by_user(self, llr: Tensor) -> Tensor:
        """The inverse of ``by_element``."""
        return llr.unflatten(2, (self.users, self.layers)).transpose(1, 2).flatten(2)

    def decode(
        self,
        detect: Callable[[Tensor | None], Tensor],
        turbo_passes: int = 0,
        iterations: int = 20,
        turbo_iterations: int = 10,
        feedback: str = "extrinsic",
    ) -> TransportBlocks:
        """Detect and decode B slots, and again in each turbo pass until all their CRCs hold.

        Every pass decodes as a last one would, and a code block that passes its CRC is kept and
        fed back as known. So no further pass loses a block.

        Args:
            detect: from None or the bits' priors, on the CPU, to their extrinsic LLRs. Both are
                ``[B, D, K, bits]``.
            turbo_passes: the most calls of ``detect`` with a prior.
            iterations: of the LDPC decoder, at most.
            turbo_iterations: those after which a block that has failed gives its feedback.
            feedback: whether that is the decoder's "extrinsic" or its "posterior" LLRs.

        Returns:
            ``bits [B, users, tb_size]`` and ``crc_ok [B, users]``, on the CPU.
        """
        (found,) = decode_together(
            [self],
            detect(None),
            lambda prior, slots: detect(prior)[slots],
            turbo_passes,
            iterations,
            turbo_iterations,
            feedback,
        )
        return found


def shared_grid(formats: Sequence[PuschFormat]) -> Grid:
    """The grid of transmitters that send in one slot, with their streams in this order."""
    first = formats[0]
    for number, other in enumerate(formats):
        if not torch.equal(other.grid.data, first.grid.data):
            raise InputError(
                f"Transmitters 0 and {number} send their data on different resource elements. They "
                "need the same PRBs, symbols, DMRS positions and num_cdm_groups_without_data"
            )
    return Grid(torch.cat([each.grid.pilots for each in formats]), first.grid.data)


def sent_by(formats: Sequence[PuschFormat]) -> Constellation:
    """Their constellation, or a list with one for each stream if their modulations differ."""
    streams = [each.constellation for each in formats for _ in range(each.grid.streams)]
    return names.constellation(streams) if len(set(streams)) > 1 else streams[0]


def decode_together(
    formats: Sequence[PuschFormat],
    llr: Tensor,
    detect_again: Callable[[Tensor, Tensor], Tensor],
    turbo_passes: int = 0,
    iterations: int = 20,
    turbo_iterations: int = 10,
    feedback: str = "extrinsic",
) -> list[TransportBlocks]:
    """``PuschFormat.decode`` for each of several transmitters on their ``shared_grid``.

    ``llr`` is the first detection. ``detect_again(prior, slots)`` is given the priors of all slots
    and a mask ``[B]`` of those that still fail, and returns the LLRs of these alone. Both have the
    bits of the widest modulation, and a narrower stream's come first.
    """
    passes = checks.integer("turbo_passes", turbo_passes, minimum=0)
    turbo_iterations = checks.integer("turbo_iterations", turbo_iterations)
    feedback = checks.choice("feedback", feedback, FEEDBACKS)
    streams = [each.grid.streams for each in formats]
    bits = max(each.constellation.bits for each in formats)
    shape = (formats[0].grid.data_elements, sum(streams), bits)
    if llr.shape[1:] != shape:
        raise InputError(
            f"detect must return LLRs [B, D, K, bits] = [B, {', '.join(map(str, shape))}], "
            f"got {list(llr.shape)}"
        )
    decodings = {each: TurboDecoding(each.decoder, len(llr)) for each in formats}
    slots = torch.ones(len(llr), dtype=torch.bool)
    for left in range(passes, -1, -1):
        parts = real_llr(llr, *shape).cpu().split(streams, dim=2)
        for (each, decoding), part in zip(decodings.items(), parts, strict=True):
            decoding.hear(each.by_user(part[..., : each.constellation.bits]), slots)
            decoding.decode(iterations)
            if left and turbo_iterations != iterations:
                decoding.decode(turbo_iterations)
        slots = torch.stack([decoding.pending for decoding in decodings.values()]).any(dim=0)
        if not left or not slots.any():
            break
        priors = [each.by_element(decoding.prior(feedback)) for each, decoding in decodings.items()]
        llr = detect_again(torch.cat([pad(x, (0, bits - x.shape[-1])) for x in priors], 2), slots)
    return [decoding.result for decoding in decodings.values()]
