"""A coded link's trial: a codeword for each user, detection, decoding, and turbo passes."""

import time
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import bitwise
from unfolded_vmbp.channels.base import ChannelModel
from unfolded_vmbp.channels.link import Draw, draw_blocks
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.detection import Detection
from unfolded_vmbp.evaluation.coding import CERTAIN, Coding
from unfolded_vmbp.evaluation.contenders import Contender
from unfolded_vmbp.evaluation.counting import Trial
from unfolded_vmbp.evaluation.tally import Tally


@dataclass(frozen=True)
class Frames:
    """F frames. In each, every user sends one codeword, over several blocks in a row.

    Attributes:
        draw: all their blocks. Bits that a codeword leaves free are random.
        messages: the information bits, ``[F, K, k]``.
        places: the interleaver: where each code bit is among its user's bits, ``[F, K, n]``.
    """

    draw: Draw
    coding: Coding
    messages: Tensor
    places: Tensor

    def to(self, device: torch.device | str) -> "Frames":
        """The same frames, with what a detector sees on another device."""
        return replace(self, draw=self.draw.to(device))


def draw_frames(
    channel: ChannelModel,
    sent: Constellation,
    coding: Coding,
    rng: np.random.Generator,
    split: str,
    count: int,
    block_length: int,
    imperfect: bool = False,
) -> Frames:
    """Draw ``count`` frames, with a new channel every ``block_length`` vectors."""
    blocks, length = coding.frame(block_length, sent.bits)
    # A stream of their own keeps the bits the same, whether channel errors are drawn or not.
    (own,) = rng.spawn(1)
    draw = draw_blocks(channel, sent, rng, split, count * blocks, length, imperfect, blocks)
    bits = _by_user(sent.labels[draw.symbols], count)
    messages = torch.from_numpy(own.integers(2, size=(*bits.shape[:2], coding.information)) == 1)
    order = np.broadcast_to(np.arange(bits.shape[-1]), bits.shape)
    if coding.interleaver == "random":
        order = own.permuted(order, axis=-1)
    else:  # TS 38.212, 5.4.2.2: written by rows, one for each bit of a label, and read by columns
        used = -(-coding.length // sent.bits)
        rows = order[..., : used * sent.bits].reshape(count, -1, used, sent.bits)
        order = rows.swapaxes(-1, -2).reshape(*bits.shape[:2], -1)
    places = torch.from_numpy(order[..., : coding.length].copy())
    words = coding.encode(messages.flatten(0, 1)).unflatten(0, bits.shape[:2])
    bits = _by_vector(bits.scatter(-1, places, words.to(bits)), length, sent.bits)
    symbols = sent.symbols_of(bitwise.packed(bits))
    return Frames(replace(draw, symbols=symbols), coding, messages, places)


def _by_user(x: Tensor, frames: int) -> Tensor:
    """``[F·blocks, L, K, bits]`` to ``[F, K, a user's bits]``."""
    return x.reshape(frames, -1, *x.shape[2:]).transpose(1, 2).flatten(2)


def _by_vector(x: Tensor, length: int, bits: int) -> Tensor:
    """The way back."""
    return x.unflatten(2, (-1, bits)).transpose(1, 2).reshape(-1, length, x.shape[1], bits)


@dataclass(frozen=True)
class CodedTrial:
    """Frames at one operating point, whose blocks are detected as ``trial``'s are.

    A codeword that meets its parity checks is kept, and fed back as known.
    """

    frames: Frames
    trial: Trial
    _first: dict[object, tuple[Detection, float]] = field(default_factory=dict)

    def run(self, contender: Contender, vectors: range) -> tuple[Tally]:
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
        passes = coding.turbo_passes if contender.takes_prior else 0
        result, seconds = self._first_pass(contender, blocks)
        for left in range(passes, -1, -1):
            llr = contender.handling.applied(result.extrinsic.cpu().float())
            if result.diverged is not None:
                llr = llr.masked_fill(result.diverged.cpu()[..., None, None], 0)
            heard = _by_user(llr, len(places)).gather(-1, places)[running].clamp(-CERTAIN, CERTAIN)
            if len(heard):
                found = coding.decode(heard, coding.turbo_iterations if left else coding.iterations)
                soft = found.llr - (heard if contender.handling.feedback == "extrinsic" else 0)
                soft = torch.where(found.valid[:, None], found.llr.sign() * CERTAIN, soft)
                decided[running], fed_back[running] = found.message, soft.clamp(-CERTAIN, CERTAIN)
                running[running.clone()] = ~found.valid
            if left:
                prior = fed_back.new_zeros(len(places), users, each * length * bits)
                prior = _by_vector(prior.scatter(-1, places, fed_back), length, bits)
                result, more = self._detected(contender, blocks, prior.to(draw.h.device))
                seconds += more
        wrong = (decided != messages).sum(dim=-1).numpy()
        scores = self.trial.scores(result, llr if self.trial.gmi else None, blocks)
        scores = {key: value.reshape(len(places), -1).sum(axis=1) for key, value in scores.items()}
        scores |= {"bit_errors": wrong.sum(axis=1), "codeword_errors": (wrong > 0).sum(axis=1)}
        scores["codewords"] = np.full(len(places), users)
        tally = Tally.of(scores, None if draw.drops is None else draw.drops[blocks][::each])
        tally += self.trial.channel_tally(contender, result, blocks)
        return (replace(tally, seconds=seconds),)

    def _first_pass(self, contender: Contender, blocks: slice) -> tuple[Detection, float]:
        """Contenders in a row that differ only in what is done with the LLRs share it."""
        key = (contender.detector, contender.perfect_csi, blocks.start, blocks.stop)
        if key not in self._first:
            self._first.clear()
            self._first[key] = self._detected(contender, blocks)
        return self._first[key]

    def _detected(
        self, contender: Contender, blocks: slice, prior: Tensor | None = None
    ) -> tuple[Detection, float]:
        given = self.trial.given(contender, blocks)
        began = time.perf_counter()
        result = contender.detector(*given, **({} if prior is None else {"prior": prior}))
        result.extrinsic.cpu()
        return result, time.perf_counter() - began
