"""A constellation for each user, as a scheduler gives each its own MCS."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vmbp import bitwise
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations.base import Belief, Constellation, Moments
from unfolded_vmbp.constellations.qam import SquareQAM
from unfolded_vmbp.eager import eager

_STORED = ("mean", "energy", "variance", "box")
_TABLES = ("factors", "shares")


class _Kind:
    """The users of one constellation, and their part of a tensor about all the users."""

    def __init__(self, points: Constellation, users: list[int], whole: "PerUser") -> None:
        self.points, self.users, self.whole = points, users, whole

    def of(self, x: Tensor, axis: int = -1) -> Tensor:
        """Their entries along the users' axis. What all users share stays as it is."""
        if x.ndim < -axis or x.shape[axis] == 1:
            return x
        self.whole.of_users(x.shape[axis])
        return x.index_select(axis, torch.tensor(self.users, device=x.device))

    def all_of(self, x: Tensor, axis: int = -1) -> Tensor:
        """``of`` a tensor that must have an entry for each user."""
        self.whole.of_users(x.shape[axis] if x.ndim >= -axis else 1)
        return self.of(x, axis)

    def belief(self, belief: Belief) -> Belief:
        own = None if belief.imag_precision is None else self.of(belief.imag_precision)
        return Belief(self.all_of(belief.eta), self.of(belief.precision), own)

    def bits(self, values: Tensor) -> Tensor:
        """Their part of ``[..., K, bits]``, without the padding."""
        return self.all_of(values[..., : self.points.bits], -2)

    def prior(self, prior: Tensor | None) -> Tensor | None:
        return None if prior is None else self.bits(prior)


class PerUser(Constellation):
    """K constellations. Make one with ``uv.constellation(["qpsk", "64qam", ...])``.

    Its methods take tensors whose last axis counts the users, or whose last two are
    ``[K, M or bits]``. A user's points and bits come first there. Beyond them, logits are -inf and
    bits and LLRs are zero; what a given tensor holds there is ignored.

    A number such as ``energy`` or ``spacing`` can be read only if all users share it; ``by_user``
    gives each one's. In place of ``points`` and ``labels`` there are ``points_at`` and ``bits_at``.

    Attributes:
        each: the users' constellations.
        order, bits: the widest user's.
        constant_modulus: whether each user's points lie on a circle of their own.

    >>> from unfolded_vmbp import constellation
    >>> constellation(["qpsk", "16qam"]).bits_at(torch.tensor([3, 6])).tolist()
    [[1, 1, 0, 0], [0, 1, 1, 0]]
    """

    def __init__(self, each: Sequence[Constellation]) -> None:
        self.each = tuple(each)
        if not self.each or any(isinstance(points, PerUser) for points in self.each):
            raise InputError("A list of constellations must hold a single one for each user")
        kinds = self.kinds(len(self.each))
        self._kinds = [_Kind(points, users, self) for points, users in kinds.items()]
        self._places = np.concatenate(list(kinds.values())).argsort()
        self.name = f"[{','.join(points.name for points in self.each)}]"
        self.title = " + ".join(
            points.title if len(users) == 1 else f"{len(users)} × {points.title}"
            for points, users in kinds.items()
        )
        self.description = [points.description for points in self.each]
        self.order, self.bits = max((points.order, points.bits) for points in kinds)
        self.constant_modulus = all(points.constant_modulus for points in kinds)

    @property
    def distinct(self) -> tuple[Constellation, ...]:
        return tuple(own.points for own in self._kinds)

    def of_users(self, users: int) -> tuple[Constellation, ...]:
        if users != len(self.each):
            raise InputError(
                f"The constellation lists {len(self.each)} users ({self.title}), but there are "
                f"K = {users}. Give one for each user, or a single one for all"
            )
        return self.each

    @eager
    def by_user(self, name: str, like: Tensor) -> Tensor:
        values = [getattr(points, name) for points in self.each]
        dtype = like.dtype.to_complex() if isinstance(values[0], complex) else like.dtype.to_real()
        return torch.tensor(values, dtype=dtype, device=like.device)

    @eager
    def points_at(self, symbols: Tensor, like: Tensor | None = None) -> Tensor:
        return self._joined(lambda own: own.points.points_at(own.all_of(symbols), like))

    @eager
    def bits_at(self, symbols: Tensor) -> Tensor:
        return self._padded(lambda own: own.points.bits_at(own.all_of(symbols)), self.bits, 0)

    def symbols_of(self, labels: Tensor) -> Tensor:
        return self._joined(lambda own: own.points.symbols_of(own.all_of(labels)))

    @eager
    def symbols_with(self, bits: Tensor) -> Tensor:
        return self._joined(lambda own: own.points.symbols_with(own.bits(bits)))

    def without_padding(self, values: Tensor) -> Tensor:
        users = len(self.of_users(values.shape[-2]))
        return values.masked_fill(~self.used_bits(users).to(values.device), 0)

    def mean_over_bits(self, values: Tensor) -> Tensor:
        return self.without_padding(values).sum(dim=-1) / self.by_user("bits", values)

    def logits(self, belief: Belief) -> Tensor:
        return self._padded(
            lambda own: own.points.logits(own.belief(belief)), self.order, -math.inf
        )

    def log_prior(self, prior: Tensor) -> Tensor:
        excluded = -bitwise.INFINITE_COST
        return self._padded(lambda own: own.points.log_prior(own.bits(prior)), self.order, excluded)

    def nearest(self, belief: Belief, prior: Tensor | None = None) -> Tensor:
        return self._joined(lambda own: own.points.nearest(own.belief(belief), own.prior(prior)))

    def posterior(self, belief: Belief, prior: Tensor | None = None) -> Moments:
        return self._moments(lambda own: own.points.posterior(own.belief(belief), own.prior(prior)))

    def axis_posterior(self, belief: Belief, prior: Tensor | None = None) -> Moments:
        """``SquareQAM.axis_posterior``, if all the users have square QAM."""

        def found(own: _Kind) -> Moments:
            assert isinstance(own.points, SquareQAM)
            return own.points.axis_posterior(own.belief(belief), own.prior(prior))

        return self._moments(found, -2)

    def prior_moments(self, like: Tensor, prior: Tensor | None = None) -> Moments:
        return self._moments(
            lambda own: own.points.prior_moments(own.all_of(like), own.prior(prior))
        )

    before = prior_moments

    def llr(self, logits: Tensor, prior: Tensor | None = None) -> Tensor:
        def found(own: _Kind) -> Tensor:
            return own.points.llr(own.all_of(logits[..., : own.points.order], -2), own.prior(prior))

        return self._padded(found, self.bits, 0)

    def belief_llr(self, belief: Belief, prior: Tensor | None = None) -> Tensor:
        return self._padded(
            lambda own: own.points.belief_llr(own.belief(belief), own.prior(prior)), self.bits, 0
        )

    def estimate(self, belief: Belief, weight: Tensor | None, sharpness: Tensor) -> Moments:
        def found(own: _Kind) -> Moments:
            pull = None if weight is None else own.of(weight)
            return own.points.estimate(own.belief(belief), pull, own.of(sharpness))

        return self._moments(found)

    def concentration(self, belief: Belief) -> Tensor:
        def found(own: _Kind) -> Tensor:
            theirs = own.belief(belief)
            return own.points.concentration(theirs).expand(theirs.eta.shape)

        return self._joined(found)

    def alignment(self, belief: Belief) -> Tensor:
        return self._joined(lambda own: own.points.alignment(own.belief(belief)))

    def boxed(self, x: Tensor) -> Tensor:
        return self._joined(lambda own: own.points.boxed(own.all_of(x)))

    def _in_order(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        """The kinds' results as one, with the users in their order along ``axis``."""
        places = torch.tensor(self._places, device=parts[0].device)
        return torch.cat(list(parts), axis).index_select(axis, places)

    def _joined(self, compute: Callable[[_Kind], Tensor]) -> Tensor:
        return self._in_order([compute(own) for own in self._kinds], -1)

    def _moments(self, compute: Callable[[_Kind], Moments], axis: int = -1) -> Moments:
        means, variances = zip(*map(compute, self._kinds), strict=True)
        return Moments(self._in_order(means, axis), self._in_order(variances, axis))

    def _padded(self, compute: Callable[[_Kind], Tensor], size: int, value: float) -> Tensor:
        parts = map(compute, self._kinds)
        return self._in_order([pad(x, (0, size - x.shape[-1]), value=value) for x in parts], -2)

    @property
    def spacing(self) -> float:
        return float(self._shared("spacing"))

    @property
    def fineness(self) -> float:
        return float(self._shared("fineness"))

    @property
    def points(self) -> Tensor:
        self._no_single("points", "points_at(symbols)")

    def points_like(self, like: Tensor) -> Tensor:
        self._no_single("points", "points_at(symbols, like)")

    @property
    def labels(self) -> Tensor:
        self._no_single("labels", "bits_at(symbols)")

    @property
    def label_numbers(self) -> NDArray[np.int64]:
        self._no_single("label_numbers")

    def __getattr__(self, name: str) -> Any:
        """What a single constellation stores when it is made."""
        if name in _STORED:
            return self._shared(name)
        if name in _TABLES:
            self._no_single(name)
        raise AttributeError(f"A list of constellations has no attribute {name!r}")

    def _shared(self, name: str) -> Any:
        first, *others = (getattr(own.points, name) for own in self._kinds)
        if any(value != first for value in others):
            self._no_single(name, None if name == "box" else f"by_user({name!r}, like)")
        return first

    def _no_single(self, name: str, instead: str | None = None) -> NoReturn:
        also = f", or use {instead}" if instead else ""
        raise InputError(
            f"Each user of {self.title} has its own {name}: read each[k].{name} of user k{also}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.each,)
