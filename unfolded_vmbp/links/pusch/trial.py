"""Slots at one operating point: detection, decoding, turbo passes and the counts."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.kernels.runtime import clock
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.pusch import estimators
from unfolded_vmbp.links.pusch.slots import Slots
from unfolded_vmbp.links.pusch.whitening import whitened
from unfolded_vmbp.links.scores import codeword_scores, tallied, vector_scores
from unfolded_vmbp.links.tally import Scores, Tally
from unfolded_vmbp.nr.pusch import decode_together
from unfolded_vmbp.receivers.base import Receiver
from unfolded_vmbp.receivers.reception import Reception


class Decoding(NamedTuple):
    """The keys ``turbo_passes``, ``code.iterations`` and ``code.turbo_iterations``."""

    turbo_passes: int
    iterations: int
    turbo_iterations: int


class DetectorInput(NamedTuple):
    """The data elements of B slots, scaled to a noise variance of one.

    Attributes:
        y: ``[B, D, N]``.
        h: ``[B, D, N, K]``.
        channel_scores: the estimate's error in each slot.
        seconds: that the estimate took.
    """

    y: Tensor
    h: Tensor
    channel_scores: Scores
    seconds: float


class Pass(NamedTuple):
    """One call of a model, on some slots."""

    result: Detection | Reception
    channel_scores: Scores
    seconds: float


@dataclass(frozen=True)
class PuschTrial:
    """Entries in a row share a channel estimate, and a first pass, where theirs are the same."""

    slots: Slots
    point: Point
    decoding: Decoding
    gmi: bool
    _inputs: dict[object, DetectorInput] = field(default_factory=dict)
    _first: dict[object, Pass] = field(default_factory=dict)

    def run(self, entry: SweepEntry, vectors: range) -> tuple[Tally]:
        """Count over the whole slots that hold ``vectors``. Each slot counts by its last pass."""
        elements = self.slots.symbols.shape[1]
        part = slice(vectors.start // elements, -(-vectors.stop // elements))
        sent, senders, seconds = self.slots.symbols[part], self.slots.senders, 0.0
        kinds = senders.constellation.kinds(senders.grid.streams)
        scores, channel = [Scores() for _ in kinds], Scores()

        def keep(kept: Scores, by_slot: Scores, which: Tensor) -> None:
            for name, x in by_slot.items():
                kept.setdefault(name, np.zeros(len(sent), x.dtype))[which.numpy()] = x

        def scored(done: Pass, which: Tensor) -> Tensor:
            nonlocal seconds
            seconds += done.seconds
            llr = entry.llr_scaling.applied(done.result.extrinsic.cpu().float())
            if (diverged := getattr(done.result, "diverged", None)) is not None:
                llr = llr.masked_fill(diverged.cpu()[..., None, None], 0)
            soft = llr if self.gmi else None
            found = vector_scores(senders.constellation, sent[which], done.result, soft)
            for kept, own in zip(scores, found, strict=True):
                keep(kept, {name: x.sum(axis=1) for name, x in own.items()}, which)
            keep(channel, done.channel_scores, which)
            return llr

        decoded = decode_together(
            senders.formats,
            scored(self.first_pass(entry, part), torch.ones(len(sent), dtype=torch.bool)),
            lambda prior, which: scored(self._pass(entry, part, which, prior[which]), which),
            self.decoding.turbo_passes if entry.takes_prior else 0,
            self.decoding.iterations,
            self.decoding.turbo_iterations,
            entry.llr_scaling.feedback,
        )
        pairs = zip(decoded, self.slots.bits, strict=True)
        wrong = torch.cat([(own.bits != bits[part]).sum(dim=-1) for own, bits in pairs], 1).numpy()
        layers = senders.allocation.layers
        for kept, streams in zip(scores, kinds.values(), strict=True):
            kept |= codeword_scores(wrong[:, [stream // layers for stream in streams[::layers]]])
        totals = {name: x.sum().item() for name, x in channel.items()}
        return (replace(tallied(scores), seconds=seconds, **totals),)

    def first_pass(self, entry: SweepEntry, part: slice) -> Pass:
        """The entry's answer to ``part`` of the slots, with no prior."""
        key = (entry.detector, *_input_key(entry, part))
        if key not in self._first:
            self._first.clear()
            self._first[key] = self._pass(entry, part, slice(None), None)
        return self._first[key]

    @cached_property
    def _received(self) -> Tensor:
        return self.slots.received(self.point.noise_var, self.point.distortion_var)

    @property
    def _noise_var(self) -> float:
        """Of the noise and the interference, as a mean over the antennas."""
        channel = self.slots.channel
        return self.point.noise_var * (1 + channel.interferers * channel.inr)

    def _pass(
        self, entry: SweepEntry, part: slice, which: Tensor | slice, prior: Tensor | None
    ) -> Pass:
        """Call the model on the slots ``which`` of ``part``."""
        model, device = entry.detector, self.slots.device
        fed_back = {} if prior is None else {"prior": prior.to(device)}
        known = entry.keywords(self.point.distortion_var)
        if isinstance(model, Receiver):
            known = known | {"noise_var": self._noise_var} if entry.options["known_noise"] else {}
            y, began = self._received[part][which].to(device), clock.now()
            reception = model(y, self.slots.senders.grid, **known, **fed_back)
            reception.extrinsic.cpu()  # waits for an accelerator
            seconds = clock.now() - began
            return Pass(reception, self._channel_scores(reception.channel, part, which), seconds)
        given = self._input(entry, part)
        y, h, began = given.y[which].to(device), given.h[which].to(device), clock.now()
        detection = model(y, h, 1.0, **known, **fed_back)
        detection.extrinsic.cpu()
        seconds = clock.now() - began
        if prior is not None:
            return Pass(detection, {}, seconds)
        return Pass(detection, given.channel_scores, seconds + given.seconds)

    def _input(self, entry: SweepEntry, part: slice) -> DetectorInput:
        if (key := _input_key(entry, part)) not in self._inputs:
            self._inputs.clear()
            prepare = self._perfect if entry.perfect_csi else self._estimated
            self._inputs[key] = prepare(entry, part)
        return self._inputs[key]

    def _perfect(self, entry: SweepEntry, part: slice) -> DetectorInput:
        gain, others = self.point.noise_var**-0.5, self.slots.interferers
        y = self._on_data(self._received[part]).mul_(gain)
        h = self._on_data(self.slots.paths[part].response()).mul_(gain)
        if others is not None:
            by_slot = entry.options["interference_covariance"] == "slot"
            y, h = whitened(y, h, self._on_data(others[part].response()), by_slot)
        return DetectorInput(y, h, {}, 0.0)

    def _estimated(self, entry: SweepEntry, part: slice) -> DetectorInput:
        """The estimate's error counts as noise, as in Sionna's ``OFDMDetector``."""
        y, options, began = self._received[part], entry.options, clock.now()
        senders, on_pilots = self.slots.senders, self._noise_var
        if not entry.ignore_distortion:  # each stream's arrives with a mean power of one
            on_pilots += senders.grid.streams * self.point.distortion_var
        if options["estimator"] == "ls":
            found = estimators.least_squares(senders, y, on_pilots, options["interpolation"])
        else:
            on_pilots *= options["pilot_noise_scale"]
            order, drops = options["filter_order"], options["covariance_slots"]
            found = estimators.lmmse(senders, self.slots.channel, y, on_pilots, order, drops)
        estimate, error_var = found
        gain = self._on_data((self._noise_var + error_var).rsqrt().expand_as(y[:1]))
        y, h = self._on_data(y).mul_(gain), self._on_data(estimate).mul_(gain[..., None])
        seconds = clock.now() - began
        return DetectorInput(y, h, self._channel_scores(estimate, part, slice(None)), seconds)

    def _on_data(self, x: Tensor) -> Tensor:
        """A copy of ``[B, ..., T, F]`` as ``[B, D, ...]``."""
        places = self.slots.senders.grid.data.flatten().nonzero().flatten()
        return x.flatten(-2).movedim(-1, 1).index_select(1, places)

    def _channel_scores(self, estimate: Tensor, part: slice, which: Tensor | slice) -> Scores:
        true = self.slots.paths[part][which].response()
        energy = _energy(true)
        error = _energy(true.sub_(estimate.to(true)))
        return {"channel_error": error.numpy(), "channel_energy": energy.numpy()}


def _input_key(entry: SweepEntry, part: slice) -> tuple[object, ...]:
    """All that decides what the entry's model is given."""
    flags = (entry.perfect_csi, entry.ignore_distortion)
    return *flags, *entry.options.items(), part.start, part.stop


def _energy(h: Tensor) -> Tensor:
    """Σ|h|² of each slot."""
    by_row = torch.linalg.vector_norm(torch.view_as_real(h), dim=(-2, -1))
    return by_row.double().square().flatten(1).sum(dim=1)
