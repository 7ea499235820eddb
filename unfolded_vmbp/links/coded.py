"""The coded link: an LDPC codeword for each user, detection, decoding, and turbo passes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import storage
from unfolded_vmbp.channels.scenario import Scenario, constellation_of, listed
from unfolded_vmbp.constellations import Constellation, PerUser
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.kernels.runtime import clock
from unfolded_vmbp.links.base import Link, Point, Row
from unfolded_vmbp.links.batches import Batch
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.frames import Frames, bits_by_user, bits_by_vector, draw_frames
from unfolded_vmbp.links.ldpc import LLR_CLIP, Coding
from unfolded_vmbp.links.scores import codeword_scores, tallied
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.links.uncoded import UncodedLink, UncodedTrial


@dataclass(frozen=True)
class CodedLink(Link):
    """Frames of one codeword a user, for detectors."""

    name, stored_as, decodes, uses_sionna = "coded", "coding", True, True
    unit, sizing_keys = "frame", "code.length over block_length"
    coding: Coding

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        coding, sent = Coding.from_config(config), constellation_of(config)
        for points in listed(sent):
            own = coding.narrowed(points.bits, sent.bits)
            own.require_code(
                f"the {own.length} bits that code.length={coding.length} leaves a user of "
                f"{points.title} in {sent.name}, at code.rate={coding.rate:.3g}"
            )
        return cls(coding)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        fields = storage.known_fields(record, Coding.__dataclass_fields__)
        return cls(Coding(**{name: value for name, value in fields.items() if value is not None}))

    def completed(self, config: Mapping[str, Any]) -> dict[str, Any]:
        code = config["code"]
        if code.get("decoder") is None:
            code = {**code, "decoder": self.coding.decoder}
        return {**config, "code": code}

    @property
    def record(self) -> dict[str, Any]:
        # With Sionna's decoder the field is unused, so that release 0.2.0 reads the results.
        return asdict(self.coding) | ({"decoder": None} if self.coding.decoder == "sionna" else {})

    @property
    def identity(self) -> dict[str, Any]:
        return {"code": asdict(self.coding)}

    @property
    def title(self) -> str:
        return self.coding.title

    @property
    def rate(self) -> float:
        return self.coding.rate

    @property
    def turbo_passes(self) -> int:
        return self.coding.turbo_passes

    def span(self, scenario: Scenario, block_length: int) -> int:
        return math.prod(self.coding.frame(block_length, scenario.constellation.bits))

    def matrices(self, scenario: Scenario, block_length: int) -> int:
        return self.coding.frame(block_length, scenario.constellation.bits)[0]

    def draw(
        self,
        scenario: Scenario,
        rng: np.random.Generator,
        split: str,
        batch: Batch,
        block_length: int,
        imperfect: bool,
    ) -> Frames:
        channel, sent, count = scenario.channel, scenario.constellation, batch.blocks
        return draw_frames(channel, sent, self.coding, rng, split, count, block_length, imperfect)

    def trial(self, draws: Frames, point: Point, scenario: Scenario, gmi: bool) -> "CodedTrial":
        return CodedTrial(draws, UncodedLink().trial(draws.draw, point, scenario, gmi))

    def warm_up(self, draws: Frames, entry: SweepEntry, soft: bool) -> None:
        UncodedLink().warm_up(draws.draw, entry, soft)

    def restricted(self, sent: PerUser, streams: Sequence[int]) -> Self:
        return replace(self, coding=self.coding.narrowed(sent.each[streams[0]].bits, sent.bits))

    def information_bits(self, tally: Tally, sent: Constellation) -> int:
        return tally.codewords * self.coding.information

    def columns(self, tally: Tally, takes_prior: bool) -> Row:
        own = {"code_length": self.coding.length, "code_rate": self.rate}
        return super().columns(tally, takes_prior) | own


class _Codewords:
    """Those of one constellation's users in some frames, over the turbo passes.

    A codeword that meets its parity checks is kept, and fed back as known.
    """

    def __init__(self, frames: Frames, chosen: slice, bits: int, users: list[int]) -> None:
        self.users, self.code = users, frames.coding.narrowed(bits, frames.draw.constellation.bits)
        self.places = frames.places[chosen, users, : self.code.length]
        self.messages = frames.messages[chosen, users, : self.code.information]
        self.decided = torch.zeros_like(self.messages)
        self.fed_back = torch.zeros_like(self.places, dtype=torch.float32)
        self.running = torch.ones(self.places.shape[:2], dtype=torch.bool)

    def decode(self, llr: Tensor, iterations: int, feedback: str) -> None:
        """Decode those that still fail, from all users' LLRs as ``bits_by_user`` gives them."""
        running = self.running.clone()
        heard = llr[:, self.users].gather(-1, self.places)[running].clamp(-LLR_CLIP, LLR_CLIP)
        if len(heard):
            found = self.code.decode(heard, iterations)
            soft = found.llr - (heard if feedback == "extrinsic" else 0)
            soft = torch.where(found.valid[:, None], found.llr.sign() * LLR_CLIP, soft)
            self.decided[running], self.running[running] = found.message, ~found.valid
            self.fed_back[running] = soft.clamp(-LLR_CLIP, LLR_CLIP)

    def feed_back(self, prior: Tensor) -> None:
        """Write their part of all users' ``prior``, which is laid out as those LLRs."""
        prior[:, self.users] = prior[:, self.users].scatter(-1, self.places, self.fed_back)


@dataclass(frozen=True)
class CodedTrial:
    """Frames at one operating point, whose blocks are detected as ``trial``'s are."""

    frames: Frames
    trial: UncodedTrial
    _first: dict[object, tuple[Detection, float]] = field(default_factory=dict)

    def run(self, entry: SweepEntry, vectors: range) -> tuple[Tally]:
        """Count over the whole frames that hold ``vectors``."""
        coding, draw = self.frames.coding, self.frames.draw
        (_, length, users), bits = draw.symbols.shape, draw.constellation.bits
        each = len(draw.symbols) // len(self.frames.messages)
        chosen = slice(vectors.start // (each * length), -(-vectors.stop // (each * length)))
        blocks = slice(chosen.start * each, chosen.stop * each)
        frames, kinds = len(self.frames.messages[chosen]), draw.constellation.kinds(users).items()
        codewords = [_Codewords(self.frames, chosen, own.bits, members) for own, members in kinds]
        passes = coding.turbo_passes if entry.takes_prior else 0
        result, seconds = self._first_pass(entry, blocks)
        for left in range(passes, -1, -1):
            llr = entry.llr_scaling.applied(result.extrinsic.cpu().float())
            if result.diverged is not None:
                llr = llr.masked_fill(result.diverged.cpu()[..., None, None], 0)
            heard = bits_by_user(llr, frames)
            iterations = coding.turbo_iterations if left else coding.iterations
            for own in codewords:
                own.decode(heard, iterations, entry.llr_scaling.feedback)
            if left:
                prior = heard.new_zeros(heard.shape)
                for own in codewords:
                    own.feed_back(prior)
                prior = bits_by_vector(prior, length, bits)
                result, more = self._detected(entry, blocks, prior.to(draw.h.device))
                seconds += more
        by_vector = self.trial.scores(result, llr if self.trial.gmi else None, blocks)
        by_frame = [
            {key: value.reshape(frames, -1).sum(axis=1) for key, value in scores.items()}
            | codeword_scores((own.decided != own.messages).sum(dim=-1).numpy())
            for scores, own in zip(by_vector, codewords, strict=True)
        ]
        drops = None if draw.drops is None else draw.drops[blocks][::each]
        tally = tallied(by_frame, lambda scores: Tally.of(scores, drops))
        tally += self.trial.channel_tally(entry, result, blocks)
        return (replace(tally, seconds=seconds),)

    def _first_pass(self, entry: SweepEntry, blocks: slice) -> tuple[Detection, float]:
        """Entries in a row that differ only in what is done with the LLRs share it."""
        key = (
            entry.detector,
            entry.perfect_csi,
            entry.ignore_distortion,
            blocks.start,
            blocks.stop,
        )
        if key not in self._first:
            self._first.clear()
            self._first[key] = self._detected(entry, blocks)
        return self._first[key]

    def _detected(
        self, entry: SweepEntry, blocks: slice, prior: Tensor | None = None
    ) -> tuple[Detection, float]:
        given = self.trial.given(entry, blocks)
        keywords = entry.keywords(self.trial.point.distortion_var)
        keywords |= {} if prior is None else {"prior": prior}
        began = clock.now()
        result = entry.detector(*given, **keywords)
        result.extrinsic.cpu()
        return result, clock.now() - began
