"""The coded link: an LDPC codeword for each user, detection, decoding, and turbo passes."""

import math
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import storage
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.links.base import Link, Point, Row
from unfolded_vmbp.links.batches import Batch
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.frames import Frames, bits_by_user, bits_by_vector, draw_frames
from unfolded_vmbp.links.ldpc import LLR_CLIP, Coding
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.links.uncoded import UncodedLink, UncodedTrial


@dataclass(frozen=True)
class CodedLink(Link):
    """Frames of one codeword a user, for detectors."""

    name, stored_as, decodes, uses_sionna = "coded", "coding", True, True
    coding: Coding

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        return cls(Coding.from_config(config))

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

    def information_bits(self, tally: Tally, sent: Constellation) -> int:
        return tally.codewords * self.coding.information

    def columns(self, tally: Tally, takes_prior: bool) -> Row:
        own = {"code_length": self.coding.length, "code_rate": self.rate}
        return super().columns(tally, takes_prior) | own


@dataclass(frozen=True)
class CodedTrial:
    """Frames at one operating point, whose blocks are detected as ``trial``'s are.

    A codeword that meets its parity checks is kept, and fed back as known.
    """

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
        places, messages = self.frames.places[chosen], self.frames.messages[chosen]
        decided, fed_back = (
            torch.zeros_like(messages),
            torch.zeros_like(places, dtype=torch.float32),
        )
        running = torch.ones(len(places), users, dtype=torch.bool)
        passes = coding.turbo_passes if entry.takes_prior else 0
        result, seconds = self._first_pass(entry, blocks)
        for left in range(passes, -1, -1):
            llr = entry.llr_scaling.applied(result.extrinsic.cpu().float())
            if result.diverged is not None:
                llr = llr.masked_fill(result.diverged.cpu()[..., None, None], 0)
            heard = (
                bits_by_user(llr, len(places))
                .gather(-1, places)[running]
                .clamp(-LLR_CLIP, LLR_CLIP)
            )
            if len(heard):
                found = coding.decode(heard, coding.turbo_iterations if left else coding.iterations)
                soft = found.llr - (heard if entry.llr_scaling.feedback == "extrinsic" else 0)
                soft = torch.where(found.valid[:, None], found.llr.sign() * LLR_CLIP, soft)
                decided[running], fed_back[running] = found.message, soft.clamp(-LLR_CLIP, LLR_CLIP)
                running[running.clone()] = ~found.valid
            if left:
                prior = fed_back.new_zeros(len(places), users, each * length * bits)
                prior = bits_by_vector(prior.scatter(-1, places, fed_back), length, bits)
                result, more = self._detected(entry, blocks, prior.to(draw.h.device))
                seconds += more
        wrong = (decided != messages).sum(dim=-1).numpy()
        scores = self.trial.scores(result, llr if self.trial.gmi else None, blocks)
        scores = {key: value.reshape(len(places), -1).sum(axis=1) for key, value in scores.items()}
        scores |= {"bit_errors": wrong.sum(axis=1), "codeword_errors": (wrong > 0).sum(axis=1)}
        scores["codewords"] = np.full(len(places), users)
        tally = Tally.of(scores, None if draw.drops is None else draw.drops[blocks][::each])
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
        began = time.perf_counter()
        result = entry.detector(*given, **keywords)
        result.extrinsic.cpu()
        return result, time.perf_counter() - began
