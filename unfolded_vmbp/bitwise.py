"""Between bits and labels. Scores of labels have the labels, in their order, on the first axis."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import logsigmoid

INFINITE_COST = 1e30
"""An infinite LLR counts as this: above any evidence, and sums of it stay finite."""
_CHUNK_ELEMENTS = 2**21


def unpacked(labels: NDArray[np.int64], bits: int) -> NDArray[np.int64]:
    """Labels as bits, top bit first: ``[...]`` to ``[..., bits]``.

    >>> unpacked(np.array([1, 6]), 3).tolist()
    [[0, 0, 1], [1, 1, 0]]
    """
    return (labels[..., None] >> np.arange(bits - 1, -1, -1)) & 1


def weights(scores: Tensor) -> tuple[Tensor, Tensor]:
    """exp(scores - peak) and the peak, over the first axis: a short last one is slow in torch."""
    peak = scores.detach().amax(dim=0)
    # Below this a term is lost in rounding, and exp takes a far slower path as it underflows.
    return (scores - peak).clamp_min(-60).exp(), peak


def log_probabilities(prior: Tensor) -> Tensor:
    """log P(0) of each bit, then log P(1) of each: ``[..., bits]`` to ``[..., 2·bits]``."""
    prior = prior.clamp(-INFINITE_COST, INFINITE_COST)
    return logsigmoid(torch.cat([-prior, prior], dim=-1))


def log_prior(prior: Tensor) -> Tensor:
    """log P(label): ``[..., bits]`` to ``[2^bits, ...]``."""
    chosen = prior.new_tensor(_chosen(prior.shape[-1]))
    return torch.tensordot(chosen, log_probabilities(prior), dims=([1], [prior.ndim - 1]))


def llr(logits: Tensor, by_label: Tensor, prior: Tensor | None) -> Tensor:
    """``extrinsic`` of ``logits [..., M]``, of which label i has the one at ``by_label[i]``."""
    order = logits.shape[-1]
    bits = order.bit_length() - 1
    flat = None if prior is None else prior.reshape(-1, bits)
    return extrinsic(logits.reshape(-1, order).T[by_label], flat).reshape(*logits.shape[:-1], bits)


def extrinsic(scores: Tensor, prior: Tensor | None) -> Tensor:
    """Each bit's LLR ``[n, bits]`` from ``scores [2^bits, n]`` and the other bits' priors.

    A bit's own prior is left out and never subtracted, so a known bit gets a finite value too.
    """
    order, count = scores.shape
    bits = order.bit_length() - 1
    size = max(1, _CHUNK_ELEMENTS // (order * bits))
    if count > size:
        parts = [slice(start, start + size) for start in range(0, count, size)]
        return torch.cat(
            [extrinsic(scores[:, p], None if prior is None else prior[p]) for p in parts]
        )
    by_bit = np.argsort(unpacked(np.arange(order), bits).T, axis=-1, stable=True)
    halves = by_bit.reshape(bits, 2, order // 2).transpose(2, 0, 1)
    terms = scores.contiguous()[torch.tensor(halves, device=scores.device)]
    if prior is not None:
        others = _chosen(bits)[halves] * np.tile(1 - np.eye(bits), 2)[:, None]
        terms = terms + terms.new_tensor(others) @ log_probabilities(prior.to(terms)).T
    shares, peak = weights(terms)
    evidence = peak + shares.sum(dim=0).log()
    return (evidence[:, 1] - evidence[:, 0]).T.contiguous()


def _chosen(bits: int) -> NDArray[np.int64]:
    """Which of ``log_probabilities`` each label takes, ``[2^bits, 2·bits]``."""
    labels = unpacked(np.arange(2**bits), bits)
    return np.concatenate([1 - labels, labels], axis=-1)


def packed(bits: Tensor) -> Tensor:
    """The numbers of labels ``[..., bits]``, top bit first."""
    return (bits << torch.arange(bits.shape[-1], device=bits.device).flip(0)).sum(dim=-1)
