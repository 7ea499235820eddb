"""What a model's answer adds to a tally, for each vector."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.links.tally import Scores
from unfolded_vmbp.receivers.reception import Reception


def vector_scores(
    points: Constellation, symbols: Tensor, result: Detection | Reception, llr: Tensor | None
) -> Scores:
    """``[B, L]``, for the ``symbols [B, L, K]`` that were sent. With ``llr``, their loss too."""
    sent, decided = symbols.cpu().numpy(), result.symbols.cpu().numpy()
    shape, users, bits = sent.shape[:2], sent.shape[-1], points.bits
    scores: Scores = {
        name: np.zeros(shape, np.int64) + (0 if flags is None else flags.cpu().numpy())
        for name in ("diverged", "forwarded", "certified")
        for flags in [getattr(result, name, None)]
    }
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
