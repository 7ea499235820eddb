"""What a model's answer adds to a tally, for each vector."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.links.tally import Scores, Tally
from unfolded_vmbp.receivers.reception import Reception

_FLAGS = ("diverged", "forwarded", "certified")


def vector_scores(
    points: Constellation, symbols: Tensor, result: Detection | Reception, llr: Tensor | None
) -> list[Scores]:
    """``[B, L]`` of each constellation's users, for the ``symbols [B, L, K]`` that were sent.

    With ``llr``, the loss of their bits too.
    """
    sent, decided = symbols.cpu().numpy(), result.symbols.cpu().numpy()
    shared: Scores = {
        name: np.zeros(sent.shape[:2], np.int64) + (0 if flags is None else flags.cpu().numpy())
        for name in _FLAGS
        for flags in [getattr(result, name, None)]
    }
    kinds, found = points.kinds(sent.shape[-1]), []
    for own, members in kinds.items():
        users = members if len(kinds) > 1 else slice(None)  # which spares the copies
        soft = None if llr is None else llr[:, :, users, : own.bits]
        found.append(_scores(own, sent[..., users], decided[..., users], soft, shared))
    return found


def codeword_scores(wrong_bits: NDArray[np.int64]) -> Scores:
    """``[units]``, from the wrong information bits of each codeword, ``[units, users]``."""
    return {
        "bit_errors": wrong_bits.sum(axis=1),
        "codeword_errors": (wrong_bits > 0).sum(axis=1),
        "codewords": np.full(len(wrong_bits), wrong_bits.shape[1]),
    }


def tallied(parts: Sequence[Scores], count: Callable[[Scores], Tally] = Tally.of) -> Tally:
    """The tally of all users, from each constellation's scores. It holds their tallies too."""
    if len(parts) == 1:
        return count(parts[0])
    added = parts[0].keys() - {"vectors", *_FLAGS}
    total = parts[0] | {name: np.sum([part[name] for part in parts], axis=0) for name in added}
    return replace(count(total), by_constellation=tuple(map(count, parts)))


def _scores(
    points: Constellation,
    sent: NDArray[np.int64],
    decided: NDArray[np.int64],
    llr: Tensor | None,
    flags: Scores,
) -> Scores:
    scores, shape, users, bits = dict(flags), sent.shape[:2], sent.shape[-1], points.bits
    positions, labels = np.flatnonzero(decided != sent), points.label_numbers
    flipped = labels[decided.reshape(-1)[positions]] ^ labels[sent.reshape(-1)[positions]]
    # A diverged vector gave no decision of this algorithm's: all of it counts as wrong.
    for name, weights, most in (
        ("symbol_errors", None, users),
        ("bit_errors", np.bitwise_count(flipped), users * bits),
    ):
        errors = np.bincount(positions // users, weights, math.prod(shape)).reshape(shape)
        scores[name] = np.where(scores["diverged"], most, errors.astype(np.int64))
    if llr is not None:
        # A diverged vector tells a decoder nothing: it loses every bit, as LLRs of zero do.
        scores["loss"] = np.where(scores["diverged"], users * bits, _bit_loss(points, llr, sent))
    return scores | {"vectors": np.ones(shape, np.int64), "symbols": np.full(shape, users)}


def _bit_loss(points: Constellation, llr: Tensor, sent: NDArray[np.int64]) -> NDArray[np.float64]:
    """Σ log₂(1 + exp(∓LLR)) over each vector's bits, with - where a 1 was sent: ``[B, L]``."""
    signs = (1 - 2 * points.labels).to(llr)[torch.from_numpy(sent)]
    return softplus(signs * llr).numpy().sum(axis=(-2, -1), dtype=np.float64) / math.log(2)
