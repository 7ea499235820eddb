"""A quantity that each user draws anew in every slot."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp import checks

RangesLike = float | Sequence[float | Sequence[float]]


class Ranges:
    """A number or ``[from, to]`` for all users, or a list of such lists, which they take in turn.

    >>> doppler = Ranges("channel.doppler", [[0, 400], [100]], 0, 1e4)
    >>> doppler.of(0), doppler.of(1), doppler.of(2)
    ((0.0, 400.0), (100.0, 100.0), (0.0, 400.0))
    """

    def __init__(self, name: str, value: RangesLike, low: float, high: float) -> None:
        items = checks.as_list(value)
        nested = any(isinstance(item, list | tuple) for item in items)
        try:
            self._spans = [checks.span(name, item) for item in (items if nested else [value])]
        except checks.InputError as error:
            raise checks.InputError(
                f"{error}. For each user its own, write a list of lists: [[from, to], [value]]"
            ) from None
        for end in np.ravel(self._spans).tolist():
            checks.number(name, end, low, high)

    def of(self, user: int) -> tuple[float, float]:
        """The ends of a user's range."""
        return self._spans[user % len(self._spans)]

    def draw(self, rng: np.random.Generator, slots: int, users: range) -> Tensor:
        """Uniform values, ``[slots, users]``."""
        low, high = np.transpose([self.of(user) for user in users])
        return torch.from_numpy(rng.uniform(low, high, (slots, len(users)))).float()
