"""Dividing realisations into training, validation and evaluation, and noticing a leak."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp import checks
from unfolded_vmbp.channels.base import SPLITS, Complex, normalised
from unfolded_vmbp.checks import InputError

Indices = NDArray[np.int64]
Shares = Sequence[float] | None

_NEAR = 0.1
"""Channels nearly copy each other if their users' mean squared correlation is this close to 1."""
_SAMPLED = 64
_BLOCK = 2**18


@dataclass(frozen=True)
class Cut:
    """The axis along which the realisations are split.

    Attributes:
        along: its name, for the user.
        groups: a number for each realisation, such as its drop. Those of one number stay in one
            part. None lets a part end at any realisation.
        remedy: what to change if the split leaks.
    """

    along: str = "the realisations"
    groups: Indices | None = None
    remedy: str = "Order the realisations so that those of one drop are consecutive"


def divide(usable: Indices, split: Shares, shuffle: bool, groups: Indices | None) -> list[Indices]:
    """The realisations of each of ``SPLITS``.

    >>> drops = np.array([0, 1, 2, 0, 1, 2])
    >>> [part.tolist() for part in divide(np.arange(6), (0.6, 0.1, 0.3), False, drops)]
    [[0, 3], [1, 4], [2, 5]]
    """
    units = usable if groups is None else np.unique(groups[usable])
    if shuffle:
        units = np.random.default_rng(0).permutation(units)
    parts = _runs(units, split)
    return parts if groups is None else [usable[np.isin(groups[usable], part)] for part in parts]


def _runs(indices: Indices, split: Shares) -> list[Indices]:
    if split is None:
        return [indices] * len(SPLITS)
    shares = [checks.number("channel.split", share, 0, 1) for share in checks.as_list(split)]
    if len(shares) != len(SPLITS) or abs(sum(shares) - 1) > 1e-6:
        raise InputError(
            f"channel.split must be null or three shares that add up to 1, got {split}"
        )
    # Each part with a share gets a realisation while any are left, evaluation first.
    evaluation = min(len(indices), max(round(shares[2] * len(indices)), shares[2] > 0))
    validation = min(len(indices) - evaluation, max(round(shares[1] * len(indices)), shares[1] > 0))
    return np.split(indices, [len(indices) - evaluation - validation, len(indices) - evaluation])


def copied_share(h: NDArray[np.complexfloating], training: Indices, evaluation: Indices) -> float:
    """The share of a sample of evaluation channels that nearly copy a training one.

    Channels ``[R, N, K]`` are compared user by user, as mean_k |h_kᴴ g_k|² / (‖h_k‖² ‖g_k‖²),
    because a user's phase and gain turn from one subcarrier to the next while its direction stays.
    """
    _, antennas, users = h.shape
    if antennas == 1 or not len(training) or not len(evaluation):
        return 0.0

    def directions(indices: Indices) -> Complex:
        return normalised(h[indices].astype(np.complex128), "unit").transpose(2, 0, 1)

    chosen = np.random.default_rng(0).permutation(evaluation)[:_SAMPLED]
    sample, nearest = directions(chosen).conj(), np.zeros(len(chosen))
    step = max(1, _BLOCK // (max(antennas, _SAMPLED) * users))
    for start in range(0, len(training), step):
        products = sample @ directions(training[start : start + step]).swapaxes(1, 2)
        nearest = np.maximum(nearest, np.square(np.abs(products)).mean(axis=0).max(axis=1))
    # With few antennas, independent channels come close too. Fewer than 1% come this close.
    by_chance = (0.01 / len(training)) ** (1 / (users * (antennas - 1))) / math.e
    return float(np.mean(1 - nearest < min(_NEAR, by_chance)))
