"""Running one detector on one batch and counting what it got wrong."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.channels.link import Draw
from unfolded_vmbp.detectors.base import IterativeDetector
from unfolded_vmbp.detectors.detection import Detection
from unfolded_vmbp.evaluation.contenders import Contender
from unfolded_vmbp.evaluation.plan import Point
from unfolded_vmbp.evaluation.tally import Tally


@dataclass(frozen=True)
class Trial:
    """A draw at one operating point.

    Attributes:
        fixed_channel: whether all its blocks share one matrix.
        gmi: whether to read the LLRs, in the detector's time, and score them.
    """

    draw: Draw
    point: Point
    fixed_channel: bool
    gmi: bool = False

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
        soft = [result.llr.cpu() if self.gmi else None for result in results]
        seconds = time.perf_counter() - began
        return tuple(
            replace(self._count(result, decided, llr, h, blocks, counted), seconds=seconds)
            for result, decided, llr in zip(results, decisions, soft, strict=True)
        )

    def _count(
        self,
        result: Detection,
        decided: NDArray[np.int64],
        llr: Tensor | None,
        h: Tensor,
        blocks: slice,
        counted: NDArray[np.bool_],
    ) -> Tally:
        sent = self.draw.symbols[blocks].cpu().numpy()
        users, bits = sent.shape[-1], self.draw.constellation.bits
        diverged, forwarded, certified = (
            counted & (False if flags is None else flags.cpu().numpy())
            for flags in (result.diverged, result.forwarded, result.certified)
        )
        wrong = (decided != sent) & (counted & ~diverged)[..., None]
        positions = np.flatnonzero(wrong)
        labels = self.draw.constellation.label_numbers
        flipped = labels[decided.reshape(-1)[positions]] ^ labels[sent.reshape(-1)[positions]]
        # A diverged vector gave no decision of this algorithm's: all of it counts as wrong.
        errors = np.bincount(positions // users, minlength=counted.size).reshape(counted.shape)
        errors += users * diverged
        bit_errors = np.bitwise_count(flipped).sum(dtype=np.int64)
        losses = None
        if llr is not None:
            # Nor does it tell a decoder anything: it loses every bit, as LLRs of zero do.
            by_vector = np.where(diverged, users * bits, self._bit_loss(llr, sent))
            losses = self._by_unit(by_vector, counted)
        sizes = self._by_unit(np.full(counted.shape, users), counted)
        tally = Tally.of_units(self._by_unit(errors, counted), sizes, losses)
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
            certified=int(certified.sum()),
        )

    def _bit_loss(self, llr: Tensor, sent: NDArray[np.int64]) -> NDArray[np.float64]:
        """Σ log₂(1 + exp(∓LLR)) over each vector's bits, with - where a 1 was sent: ``[B, L]``."""
        signs = (1 - 2 * self.draw.constellation.labels).to(llr)[torch.from_numpy(sent)]
        return softplus(signs * llr).numpy().sum(axis=(-2, -1), dtype=np.float64) / math.log(2)

    def _by_unit(self, values: NDArray[Any], counted: NDArray[np.bool_]) -> NDArray[Any]:
        """Sum the counted vectors' ``values [B, L]`` over each independent unit."""
        if self.fixed_channel and not self.point.csi_error_var:
            return values[counted]
        return values.sum(axis=1, where=counted)
