"""Any constellation, by enumeration of its points. PSK and square QAM add closed forms."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp import bitwise
from unfolded_vmbp.algebra import abs2, damp
from unfolded_vmbp.eager import eager
from unfolded_vmbp.lazy import cached_property

_TINY = 1e-30
TRUST = 4.0
"""At a pull weight of ½, the points and the relaxation count alike where (ρd²)² is this."""


class Belief(NamedTuple):
    """A Gaussian message exp(Re(η* x) - ρ·|x|²) about each symbol, centred on η/2ρ.

    On a circle ρ drops out, and the message is von Mises.

    Attributes:
        eta: η, complex.
        precision: ρ. It broadcasts against η.
        imag_precision: the ρ of the imaginary axis, where that has its own.
    """

    eta: Tensor
    precision: Tensor
    imag_precision: Tensor | None = None

    @property
    def precisions(self) -> tuple[Tensor, Tensor]:
        """ρ on the real and on the imaginary axis."""
        own = self.imag_precision
        return self.precision, self.precision if own is None else own

    @property
    def centre(self) -> Tensor:
        """η/2ρ, the unbiased estimate; 0 for a message that says nothing."""
        real, imag = (2 * precision + _TINY for precision in self.precisions)
        return torch.complex(self.eta.real / real, self.eta.imag / imag)

    def raised(self, power: Tensor) -> "Belief":
        """The message to a power: as much surer, about the same centre."""
        own = None if self.imag_precision is None else self.imag_precision * power
        return Belief(self.eta * power, self.precision * power, own)

    def to(self, dtype: torch.dtype) -> "Belief":
        """The message in the precision of a complex ``dtype``."""
        own = None if self.imag_precision is None else self.imag_precision.to(dtype.to_real())
        return Belief(self.eta.to(dtype), self.precision.to(dtype.to_real()), own)


class Moments(NamedTuple):
    """The mean and the variance E|x - mean|² of each symbol."""

    mean: Tensor
    variance: Tensor


class Constellation:
    """M points with bit labels. Make one with ``uv.constellation``.

    A ``prior`` is the bits' log P(1)/P(0), ``[..., bits]``, and may be infinite.

    Attributes:
        name: what ``uv.constellation`` knows it by, or "custom".
        title: its name in tables and plots.
        description: plain types from which ``uv.constellation`` makes it again.
        order: M.
        bits: log₂ M.
        mean, energy, variance: E x, E|x|² and E|x - mean|² of a uniform point.
        constant_modulus: whether all points lie on one circle about zero.
        box: the lower left and the upper right corner of the points.
        factors: ``[F, m]``. A point is the sum of one entry of each row, chosen by bits f, f + F,
            … of its label. Square QAM has a row for each axis, so sums over it take √M terms.
        shares: ``[F, m]``, what each of those entries adds to the point's index.
    """

    closed_form: ClassVar[bool] = False
    """Whether ``nearest`` and ``estimate`` cost the same for any M, given no prior."""

    def __init__(
        self,
        points: NDArray[np.complex128],
        labels: NDArray[np.int64],
        name: str,
        title: str,
        description: Any,
    ) -> None:
        self._points, self._labels = points, labels
        self.name, self.title, self.description = name, title, description
        self.order, self.bits = len(points), len(points).bit_length() - 1
        power = points.real**2 + points.imag**2
        # Rounded, so that a symmetric constellation of unit energy has exactly 0 and 1.
        self.energy = float(f"{power.mean():.13g}")
        mean = complex(points.mean())
        self.mean = mean if abs(mean) > 1e-12 * self.energy**0.5 else 0j
        self.variance = float(f"{np.mean(np.abs(points - mean) ** 2):.13g}")
        self.constant_modulus = bool(np.ptp(power) <= 1e-6 * self.energy)
        self.box = tuple(complex(end(points.real), end(points.imag)) for end in (np.min, np.max))
        self.shares = np.argsort(labels)[None]
        self.factors = points[self.shares]

    @property
    def points(self) -> Tensor:
        """The points, ``[M]``, in double precision."""
        return torch.tensor(self._points)

    @property
    def labels(self) -> Tensor:
        """Each point's bits, top bit first, ``[M, bits]``."""
        return torch.from_numpy(bitwise.unpacked(self._labels, self.bits))

    @property
    def label_numbers(self) -> NDArray[np.int64]:
        """Each point's label as a number, ``[M]``."""
        return self._labels.copy()

    def symbols_of(self, labels: Tensor) -> Tensor:
        """The indices of the points that have these label numbers."""
        return torch.from_numpy(self._labels.argsort()).to(labels.device)[labels]

    def points_like(self, like: Tensor) -> Tensor:
        """The points in the precision and on the device of ``like``."""
        return torch.tensor(self._points, dtype=like.dtype.to_complex(), device=like.device)

    @property
    def distinct(self) -> tuple["Constellation", ...]:
        """The constellations that are in use, in the order of their first users."""
        return (self,)

    def of_users(self, users: int) -> tuple["Constellation", ...]:
        """The constellation of each of K users."""
        return (self,) * users

    def kinds(self, users: int) -> dict["Constellation", list[int]]:
        """The users of each distinct constellation, in the order of their first users."""
        found: dict[Constellation, list[int]] = {}
        for user, points in enumerate(self.of_users(users)):
            found.setdefault(points, []).append(user)
        return found

    def by_user(self, name: str, like: Tensor) -> Tensor | float:
        """A number such as "variance" or "spacing", as what broadcasts along ``[..., K]``.

        For a list it is ``[K]``, in the precision and on the device of ``like``.
        """
        value: float = getattr(self, name)
        return value

    def total_energy(self, users: int) -> float:
        """Σ_k E|x_k|²."""
        return math.fsum(points.energy for points in self.of_users(users))

    def used_bits(self, users: int) -> Tensor:
        """Which entries of ``[K, bits]`` are a user's bits, and not padding."""
        counts = torch.tensor([points.bits for points in self.of_users(users)])
        return torch.arange(self.bits) < counts.unsqueeze(-1)

    def without_padding(self, values: Tensor) -> Tensor:
        """``[..., K, bits]`` with zeros beyond each user's bits."""
        return values

    def mean_over_bits(self, values: Tensor) -> Tensor:
        """The mean of ``[..., K, bits]`` over each user's bits."""
        return values.mean(dim=-1)

    @eager
    def points_at(self, symbols: Tensor, like: Tensor | None = None) -> Tensor:
        """The points of indices ``[..., K]``, in double precision or in that of ``like``."""
        points = self.points.to(symbols.device) if like is None else self.points_like(like)
        return points[symbols]

    @eager
    def bits_at(self, symbols: Tensor) -> Tensor:
        """The labels of indices ``[..., K]``, as ``[..., K, bits]``."""
        return self.labels.to(symbols.device)[symbols]

    @eager
    def symbols_with(self, bits: Tensor) -> Tensor:
        """The indices ``[..., K]`` of the points that have the labels ``[..., K, bits]``."""
        return self.symbols_of(bitwise.packed(bits.long()))

    @cached_property
    def spacing(self) -> float:
        """d, the least distance between two points."""
        points = self._points
        return float(min(np.abs(points[:i] - points[i]).min() for i in range(1, self.order)))

    @property
    def fineness(self) -> float:
        """The order that PSK of the same energy has at this spacing."""
        return math.pi / math.asin(min(1.0, self.spacing / 2 / self.energy**0.5))

    def logits(self, belief: Belief) -> Tensor:
        """The belief's logarithm at each point: ``[...]`` to ``[..., M]``."""
        parts, weights = self._terms(belief, self._points)
        return parts @ weights.T

    def log_prior(self, prior: Tensor) -> Tensor:
        """log P(point): ``[..., bits]`` to ``[..., M]``. An excluded point has about -1e30."""
        labels = self.labels.to(prior)
        return bitwise.log_probabilities(prior) @ torch.cat([1 - labels, labels], dim=-1).T

    def nearest(self, belief: Belief, prior: Tensor | None = None) -> Tensor:
        """The index of the most probable point."""
        best = self._scores(belief, prior).detach().argmax(dim=0)
        shares = torch.tensor(self.shares, device=best.device)
        return shares.gather(1, best).sum(dim=0).reshape(belief.eta.shape)

    def posterior(self, belief: Belief, prior: Tensor | None = None) -> Moments:
        """The exact moments of a point with the probabilities belief × prior."""
        mean, variances = self._factor_moments(self._scores(belief, prior))
        shape = belief.eta.shape
        return Moments(mean.reshape(shape), variances.sum(dim=0).reshape(shape))

    def prior_moments(self, like: Tensor, prior: Tensor | None = None) -> Moments:
        """The moments before anything is received, in the shape of the complex ``like``."""
        if prior is None:
            return Moments(
                torch.full_like(like, self.mean), torch.full_like(like.real, self.variance)
            )
        nothing = torch.zeros_like(like)
        return self.posterior(Belief(nothing, nothing.real), prior)

    before = prior_moments  # its name in 0.2.0

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass may override ``prior_moments`` under either name."""
        super().__init_subclass__(**options)
        if "before" in vars(cls) and "prior_moments" not in vars(cls):
            cls.prior_moments = cls.before  # type: ignore[method-assign]

    def llr(self, logits: Tensor, prior: Tensor | None = None) -> Tensor:
        """Each bit's extrinsic LLR: from ``logits [..., M]`` and the other bits' priors."""
        by_label = torch.tensor(np.argsort(self._labels), device=logits.device)
        return bitwise.llr(logits, by_label, prior)

    def belief_llr(self, belief: Belief, prior: Tensor | None = None) -> Tensor:
        """``llr`` of the belief's logits, a factor at a time."""
        scores, count = self._scores(belief, None), len(self.factors)
        flat = None if prior is None else self._by_factor(prior).flatten(0, 1)
        found = bitwise.extrinsic(scores.flatten(1), flat)
        by_factor = found.reshape(count, belief.eta.numel(), self.bits // count)
        return by_factor.permute(1, 2, 0).reshape(*belief.eta.shape, self.bits)

    def estimate(self, belief: Belief, weight: Tensor | None, sharpness: Tensor) -> Moments:
        """The symbol estimate of a Gram layer: a relaxation, pulled toward the points.

        The relaxation takes the symbol for Gaussian, and keeps its mean within the box. The pull
        is toward the moments of the points under the belief to the power ``sharpness``, by the
        share w·s/(w·s + (1 - w)·TRUST) with s = (ρd²)². With no ``weight`` w there is no pull.
        """
        variance = 1 / (belief.precision + 1 / self.variance)
        mean = self.boxed((belief.eta / 2 + self.mean / self.variance) * variance)
        if weight is None:
            return Moments(mean, variance.expand(mean.shape))
        sure = weight * (belief.precision * self.spacing**2) ** 2
        share = sure / (sure + (1 - weight) * TRUST + _TINY)
        pulled = self._nearby(belief.raised(sharpness))
        return Moments(damp(pulled.mean, mean, share), damp(pulled.variance, variance, share))

    def concentration(self, belief: Belief) -> Tensor:
        """How sure the belief is, free of the constellation's scale; |η| on the unit circle."""
        return 2 * self.energy * belief.precision

    def alignment(self, belief: Belief) -> Tensor:
        """1 for a belief that is centred on a point, falling toward -1 between the points."""
        miss = self.boxed(belief.centre) - self.points_like(belief.eta)[self.nearest(belief)]
        return 2 / (1 + 8 / self.spacing**2 * abs2(miss)) ** 2 - 1

    def boxed(self, x: Tensor) -> Tensor:
        """The nearest place to ``x`` within the box."""
        low, high = self.box
        return torch.complex(x.real.clamp(low.real, high.real), x.imag.clamp(low.imag, high.imag))

    def _nearby(self, belief: Belief) -> Moments:
        return self.posterior(belief)

    def _terms(self, belief: Belief, points: NDArray[np.complex128]) -> tuple[Tensor, Tensor]:
        """The belief's real parameters ``[..., 2 or 4]``, and their weights at ``points``."""
        parts, weights = [belief.eta.real, belief.eta.imag], [points.real, points.imag]
        if not self.constant_modulus:
            parts += belief.precisions
            weights += [-(points.real**2), -(points.imag**2)]
        stacked = torch.stack(torch.broadcast_tensors(*parts), dim=-1)
        return stacked, stacked.new_tensor(np.stack(weights, axis=-1))

    def _by_factor(self, prior: Tensor) -> Tensor:
        """``[..., bits]`` to ``[F, symbols, bits/F]``."""
        count = len(self.factors)
        return prior.reshape(-1, self.bits // count, count).permute(2, 0, 1)

    def _scores(self, belief: Belief, prior: Tensor | None) -> Tensor:
        """log(belief × prior) of each factor's entries, ``[m, F, symbols]``.

        The entries come first because torch is slow along a short last axis.
        """
        parts, weights = self._terms(belief, self.factors.T)
        scores = weights @ parts.reshape(-1, parts.shape[-1]).T
        if prior is None:
            return scores
        return scores + bitwise.log_prior(self._by_factor(prior).to(scores))

    def _factor_moments(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``[symbols]``, and each factor's variance ``[F, symbols]``."""
        weights, _ = bitwise.weights(scores)
        weights = weights / weights.sum(dim=0)
        entries = self.factors.T[..., None]
        re, im = scores.new_tensor(entries.real), scores.new_tensor(entries.imag)
        mean_re, mean_im = (weights * re).sum(dim=0), (weights * im).sum(dim=0)
        # About the mean, so that a known symbol has a variance of zero and not of rounding error.
        variances = (weights * ((re - mean_re) ** 2 + (im - mean_im) ** 2)).sum(dim=0)
        return torch.complex(mean_re.sum(dim=0), mean_im.sum(dim=0)), variances

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Constellation) and self.description == other.description
        )

    def __hash__(self) -> int:
        return hash((self.name, self.order))

    def __repr__(self) -> str:
        return f"Constellation({self.title})"
