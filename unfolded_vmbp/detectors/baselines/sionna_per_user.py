"""Sionna's linear and K-best detectors for users of different constellations.

Its blocks take one constellation. These have their call, and its parts where it has them. They
give LLRs ``[..., K, bits]`` with zeros beyond a user's bits, or with ``hard_out`` its label.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vmbp import algebra, bitwise

Kinds = Sequence[tuple[Any, list[int]]]
"""Each of Sionna's ``Constellation`` objects with its users."""


class LinearPerUser:
    """``LinearDetector``: its L-MMSE equaliser, and its demapper for each constellation."""

    def __init__(self, kinds: Kinds, hard_out: bool, demapping: str, **where: Any) -> None:
        from sionna.phy.mapping import Demapper, SymbolDemapper

        self.kinds, self.hard_out, self.precision = kinds, hard_out, where["precision"]
        self.demappers = [
            SymbolDemapper(constellation=points, hard_out=True, **where)
            if hard_out
            else Demapper(demapping, constellation=points, **where)
            for points, _ in kinds
        ]

    def __call__(self, y: Tensor, h: Tensor, s: Tensor) -> Tensor:
        from sionna.phy.mimo import lmmse_equalizer

        x, noise = lmmse_equalizer(y, h, s, precision=self.precision)

        def demapped(kind: int, users: list[int]) -> Tensor:
            found = self.demappers[kind](x[..., users], noise[..., users])
            return found.unflatten(-1, (len(users), -1))

        found = _by_user(self.kinds, demapped)
        return found[..., 0] if self.hard_out else found


class KBestPerUser:
    """``KBestDetector``, whose tree has at each level the points of that level's user.

    The rest is as there: the weakest column is the root, HᴴH is not regularised, the best ``paths``
    go on, and ``List2LLRSimple`` gives the LLRs. The noise must be white, of variance one.
    """

    def __init__(self, kinds: Kinds, hard_out: bool, paths: int, **where: Any) -> None:
        from sionna.phy.mimo import List2LLRSimple

        self.kinds, self.hard_out, self.paths = kinds, hard_out, paths
        self.readouts = [
            List2LLRSimple(points.num_bits_per_symbol, bitwise.INFINITE_COST, **where)
            for points, _ in kinds
        ]
        self.points = _by_user(kinds, lambda kind, users: kinds[kind][0]().expand(len(users), -1))
        present = _by_user(kinds, lambda k, users: torch.ones(len(users), kinds[k][0].num_points))
        self.absent = (present == 0).to(self.points.device)

    def __call__(self, y: Tensor, h: Tensor, s: Tensor) -> Tensor:
        leading, y, h = y.shape[:-1], y.flatten(0, -2), h.flatten(0, -3)
        order = algebra.abs2(h).sum(dim=-2).argsort(dim=-1, descending=True)
        h = h.take_along_dim(order.unsqueeze(-2), dim=-1)
        lower, _ = torch.linalg.cholesky_ex(h.mH @ h)
        z = torch.linalg.solve_triangular(lower, h.mH @ y.unsqueeze(-1), upper=False)
        distances, labels = self._search(z[..., 0], lower.mH, order)
        labels = labels.take_along_dim(order.argsort().unsqueeze(1), dim=-1)
        if self.hard_out:
            return labels[:, 0].unflatten(0, leading)

        def llr(kind: int, users: list[int]) -> Tensor:
            return self.readouts[kind](y, h, distances, labels[..., users].int(), None)

        return _by_user(self.kinds, llr).unflatten(0, leading)

    def _search(self, z: Tensor, upper: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
        """The paths' ‖z - R·x‖² ``[n, paths]``, least first, and their labels ``[n, paths, K]``.

        Where a tree has fewer paths than that, the others are infinitely far.
        """
        distances, left = z.real.new_zeros(len(z), 1), z.unsqueeze(1)
        labels, size = order.new_zeros(len(z), 1, 0), self.points.shape[1]
        for level in reversed(range(z.shape[1])):
            points, column = self.points[order[:, level]], upper[:, None, : level + 1, level]
            steps = algebra.abs2(left[..., level:] - column[..., level:] * points.unsqueeze(1))
            steps = steps.masked_fill(self.absent[order[:, level]].unsqueeze(1), math.inf)
            children = (distances.unsqueeze(-1) + steps).flatten(1)
            distances, kept = children.topk(min(self.paths, children.shape[1]), largest=False)
            parent, label = (kept // size).unsqueeze(-1), kept % size
            labels = torch.cat([label.unsqueeze(-1), labels.take_along_dim(parent, dim=1)], dim=-1)
            left = left.take_along_dim(parent, dim=1) - column * points.gather(1, label)[..., None]
            left = left[..., :level]
        return distances, labels


def _by_user(kinds: Kinds, compute: Callable[[int, list[int]], Tensor]) -> Tensor:
    """Each kind's ``[..., its users, size]`` in one ``[..., K, size]``, padded with zeros."""
    parts = [compute(kind, users) for kind, (_, users) in enumerate(kinds)]
    size = max(part.shape[-1] for part in parts)
    places = torch.tensor([user for _, users in kinds for user in users]).argsort()
    return torch.cat([pad(x, (0, size - x.shape[-1])) for x in parts], dim=-2)[..., places, :]
