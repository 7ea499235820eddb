"""What detectors return."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Belief, Constellation, constellation
from unfolded_vmbp.detectors.core.inputs import Layout
from unfolded_vmbp.eager import eager
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.models.precision import CPU, full_precision


@dataclass(frozen=True)
class SoftOutput:
    """Logits and LLRs, computed on demand. The LLRs need not be computed from all M logits.

    Attributes:
        extrinsic: computes the LLRs ``[B, L, K, bits]``, each without its bit's own prior.
        with_prior: whether those LLRs and the decisions allow for the problem's prior.
    """

    constellation: Constellation
    logits: Callable[[], Tensor]
    extrinsic: Callable[[], Tensor]
    with_prior: bool

    @classmethod
    def of_logits(
        cls, logits: Callable[[], Tensor], points: Constellation, prior: Tensor | None
    ) -> "SoftOutput":
        """The soft output whose LLRs come from its logits."""
        return cls(points, logits, lambda: points.llr(logits(), prior), prior is not None)

    @classmethod
    def of_belief(
        cls, belief: Callable[[], Belief], points: Constellation, prior: Tensor | None
    ) -> "SoftOutput":
        """The soft output of a belief that is computed on demand."""
        return cls(
            points,
            lambda: points.logits(belief()),
            lambda: points.belief_llr(belief(), prior),
            prior is not None,
        )

    def __call__(self) -> Tensor:
        return self.logits()


@dataclass(frozen=True)
class Estimate:
    """A detector's answer to a ``Problem``, in blocks.

    Attributes:
        symbols: point indices, ``[B, L, K]``.
        logits: computes the log-probabilities ``[B, L, K, M]`` when someone asks for them. They
            leave out each user's own prior, which the call adds.
        channel: the refined channel, ``[B, N, K]``.
        forwarded: vectors that a cascade passed to its search, ``[B, L]``.
        diverged: vectors on which the iteration diverged, ``[B, L]``.
        certified: vectors whose decision is proven to be the most probable, ``[B, L]``.
    """

    symbols: Tensor
    logits: Callable[[], Tensor]
    channel: Tensor | None = None
    forwarded: Tensor | None = None
    diverged: Tensor | None = None
    certified: Tensor | None = None

    @classmethod
    def from_belief(
        cls, eta: Tensor | Belief, order: int | Constellation, prior: Tensor | None = None
    ) -> "Estimate":
        """The estimate that beliefs ``[B, L, K]`` stand for.

        Args:
            eta: a ``Belief``; on a circle its η, the von Mises parameter, is enough.
            order: the constellation, or the order of PSK.
            prior: the problem's. If it is left out, the call applies it afterwards, which is
                slower.
        """
        points = constellation(order)
        if not isinstance(eta, Belief) and not points.constant_modulus:
            raise InputError(
                f"A belief about {points.title} needs its precision: give from_belief a "
                "uv.Belief(eta, precision), not eta alone"
            )
        belief = eta if isinstance(eta, Belief) else Belief(eta, eta.real.new_zeros(()))
        soft = SoftOutput.of_belief(lambda: belief, points, prior)
        return cls(points.nearest(belief, prior), soft)

    @classmethod
    def join(cls, parts: Sequence["Estimate"], dim: int) -> "Estimate":
        """Concatenate along the blocks (``dim=0``) or the vectors (``dim=1``)."""
        if len(parts) == 1:
            return parts[0]

        def logits() -> Tensor:
            return torch.cat([part.logits() for part in parts], dim)

        soft = [part.logits for part in parts if isinstance(part.logits, SoftOutput)]
        joined: Callable[[], Tensor] = logits
        if len(soft) == len(parts):
            joined = replace(
                soft[0],
                logits=logits,
                extrinsic=lambda: torch.cat([each.extrinsic() for each in soft], dim),
            )
        tensors = {}
        for name in (field.name for field in fields(cls) if field.name != "logits"):
            present = [value for part in parts if (value := getattr(part, name)) is not None]
            if present:
                tensors[name] = torch.cat(present, dim)
        return cls(logits=joined, **tensors)

    def soft_output(self, points: Constellation, prior: Tensor | None) -> SoftOutput:
        """``logits`` with the LLRs that go with them under ``prior``."""
        soft = self.logits
        if isinstance(soft, SoftOutput) and soft.constellation != points:
            raise InputError(
                f"The detector is for {points.title}, but its estimate is for "
                f"{soft.constellation.title}: give Estimate.from_belief self.constellation"
            )
        if isinstance(soft, SoftOutput) and soft.with_prior == (prior is not None):
            return soft
        return SoftOutput.of_logits(soft, points, prior)

    def completed(self, points: Constellation, prior: Tensor | None) -> "Estimate":
        """The estimate with its LLRs, and decided anew if the detector did not use ``prior``."""
        soft = self.soft_output(points, prior)
        if soft is self.logits:
            return self
        symbols = self.symbols
        if prior is not None:
            best = (soft.logits() + points.log_prior(prior)).argmax(dim=-1)
            symbols = torch.where((prior != 0).any(dim=-1), best, symbols)
        return replace(self, symbols=symbols, logits=soft)


class DeferredEstimate(Estimate):
    """An estimate on the CPU whose ``symbols`` may be a function, called at the first read."""

    @property
    def symbols(self) -> Tensor:
        if callable(found := vars(self)["symbols"]):
            found = vars(self)["symbols"] = found()
        symbols: Tensor = found
        return symbols

    @symbols.setter
    def symbols(self, value: Tensor | Callable[[], Tensor]) -> None:
        vars(self)["symbols"] = value


class Detection:
    """The result of ``detector(y, h, noise_var)``, with the caller's leading axes.

    Attributes:
        channel: the refined channel in the shape of ``h``; None unless the detector is joint.
        forwarded: ``[...]`` bool, the vectors sent on to the tree search; None unless a cascade.
        diverged: ``[...]`` bool, the vectors of diverged blocks; None if it cannot happen.
        certified: ``[...]`` bool, the decisions proven most probable; None unless a sphere.
    """

    def __init__(self, estimate: Estimate, layout: Layout, prior: Tensor | None = None) -> None:
        soft = estimate.logits
        if not isinstance(soft, SoftOutput):  # an estimate that no detector's call has completed
            soft = SoftOutput.of_logits(soft, constellation(soft().shape[-1]), prior)
        self._soft, self._layout, self._prior = soft, layout, prior
        self._estimate, self._grad_enabled = estimate, torch.is_grad_enabled()
        self._device = CPU if isinstance(estimate, DeferredEstimate) else estimate.symbols.device
        channel = estimate.channel
        self.channel = None if channel is None else channel.reshape(layout.channel_shape)
        self.forwarded = None if estimate.forwarded is None else layout.unfold(estimate.forwarded)
        self.diverged = None if estimate.diverged is None else layout.unfold(estimate.diverged)
        self.certified = None if estimate.certified is None else layout.unfold(estimate.certified)

    @cached_property
    @eager
    def symbols(self) -> Tensor:
        """Indices into the constellation's points, ``[..., K]`` int64."""
        return self._layout.unfold(self._estimate.symbols)

    @cached_property
    @eager
    def logits(self) -> Tensor:
        """A-posteriori log-probabilities of the points up to a constant, ``[..., K, M]``."""
        if self._prior is None:
            return self.extrinsic_logits
        with self._as_at_the_call():
            own = self._soft.constellation.log_prior(self._prior)
            return self.extrinsic_logits + self._layout.unfold(own)

    @cached_property
    @eager
    def extrinsic_logits(self) -> Tensor:
        """``logits`` without each user's own prior."""
        with self._as_at_the_call():
            return self._layout.unfold(self._soft.logits())

    @cached_property
    @eager
    def llr(self) -> Tensor:
        """A-posteriori log P(1)/P(0) of the labels' bits, top bit first, ``[..., K, bits]``."""
        if self._prior is None:
            return self.extrinsic
        with self._as_at_the_call():
            return self.extrinsic + self._layout.unfold(self._prior)

    @cached_property
    @eager
    def extrinsic(self) -> Tensor:
        """What the detector adds to each bit's prior, ``[..., K, bits]``. It is always finite."""
        with self._as_at_the_call():
            return self._layout.unfold(self._soft.extrinsic())

    @contextmanager
    def _as_at_the_call(self) -> Iterator[None]:
        """Restore the call's gradient mode and precision, for soft output that is read later."""
        with torch.set_grad_enabled(self._grad_enabled), full_precision(self._device):
            yield

    @property
    def forwarded_share(self) -> float | None:
        """The share of vectors that a cascade passed to its search."""
        return None if self.forwarded is None else float(self.forwarded.cpu().double().mean())

    def __getstate__(self) -> dict[str, object]:
        # A closure cannot be pickled, so a result that leaves its process takes its values along.
        names = ("logits", "extrinsic_logits", "llr", "extrinsic", "symbols")
        values = {name: getattr(self, name) for name in names}
        return {**vars(self), **values, "_soft": None, "_estimate": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle of 0.1.0 has no certificates, and no prior to leave out of its soft output.
        first = {"certified": None, "extrinsic": state["llr"], "extrinsic_logits": state["logits"]}
        vars(self).update(first | state)

    def __repr__(self) -> str:
        return f"Detection(symbols={list(self.symbols.shape)})"
