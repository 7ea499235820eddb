"""Running one detector on one batch and counting what it got wrong."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.channels.link import Draw
from unfolded_vmbp.detectors.base import IterativeDetector
from unfolded_vmbp.detectors.detection import Detection
from unfolded_vmbp.evaluation.contenders import Contender
from unfolded_vmbp.evaluation.plan import Point
from unfolded_vmbp.evaluation.tally import Tally


@dataclass(frozen=True)
class Trial:
    """A draw at one operating point. With ``fixed_channel``, all its blocks share one matrix."""

    draw: Draw
    point: Point
    fixed_channel: bool

    @cached_property
    def _received(self) -> Tensor:
        return self.draw.received(self.point.noise_var)

    @cached_property
    def _estimate(self) -> Tensor:
        return (
            self.draw.estimate(self.point.csi_error_var)
            if self.point.csi_error_var
            else self.draw.h
        )

    def run(self, contender: Contender, vectors: range) -> tuple[Tally, ...]:
        """Count over ``vectors`` of the draw: one tally, or one an iteration if the point asks."""
        length, detector = self.draw.symbols.shape[1], contender.detector
        # Whole blocks are detected, because a joint detector needs them, and then counted in part.
        blocks = slice(vectors.start // length, -(-vectors.stop // length))
        numbers = np.arange(blocks.start * length, blocks.stop * length).reshape(-1, length)
        counted = (numbers >= vectors.start) & (numbers < vectors.stop)
        h = (self.draw.h if contender.perfect_csi else self._estimate)[blocks]
        error_var = 0.0 if contender.perfect_csi else self.point.csi_error_var
        given = (self._received[blocks], h, self.point.noise_var, error_var)
        began = time.perf_counter()
        if self.point.by_iteration and isinstance(detector, IterativeDetector):
            results = detector.trace(*given)
        else:
            results = [detector(*given)]
        decisions = [result.symbols.cpu().numpy() for result in results]
        seconds = time.perf_counter() - began
        return tuple(
            replace(self._count(result, decided, h, blocks, counted), seconds=seconds)
            for result, decided in zip(results, decisions, strict=True)
        )

    def _count(
        self,
        result: Detection,
        decided: NDArray[np.int64],
        h: Tensor,
        blocks: slice,
        counted: NDArray[np.bool_],
    ) -> Tally:
        sent = self.draw.symbols[blocks].cpu().numpy()
        users, bits = sent.shape[-1], self.draw.constellation.bits
        diverged, forwarded = (
            counted & (False if flags is None else flags.cpu().numpy())
            for flags in (result.diverged, result.forwarded)
        )
        wrong = (decided != sent) & (counted & ~diverged)[..., None]
        positions = np.flatnonzero(wrong)
        labels = self.draw.constellation.label_numbers
        flipped = labels[decided.reshape(-1)[positions]] ^ labels[sent.reshape(-1)[positions]]
        # A diverged vector gave no decision of this algorithm's: all of it counts as wrong.
        errors = np.bincount(positions // users, minlength=counted.size).reshape(counted.shape)
        errors += users * diverged
        bit_errors = np.bitwise_count(flipped).sum(dtype=np.int64)
        if self.fixed_channel and not self.point.csi_error_var:
            tally = Tally.of_units(errors[counted], np.full(counted.sum(), users))
        else:
            tally = Tally.of_units(errors.sum(axis=1), users * counted.sum(axis=1))
        if self.point.csi_error_var:
            true, used = (
                self.draw.h[blocks].to(torch.complex128),
                h if result.channel is None else result.channel,
            )
            tally = replace(
                tally,
                channel_error=float(abs2(used - true).sum()),
                channel_energy=float(abs2(true).sum()),
            )
        return replace(
            tally,
            vectors=int(counted.sum()),
            bit_errors=int(bit_errors + users * bits * diverged.sum()),
            forwarded=int(forwarded.sum()),
            diverged=int(diverged.sum()),
        )
