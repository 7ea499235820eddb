"""The soft output of ``beam_vmbp``: the tree's marginals, combined with two Gaussian beliefs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from unfolded_vmbp import algebra
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.constellations import Belief, Constellation
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.message_passing.gram_layer import SILENT, Coupling
from unfolded_vmbp.detectors.search.beam_layer import Costs, Level
from unfolded_vmbp.detectors.search.tree import Tree
from unfolded_vmbp.kernels.search.readout.kernel import KNOWN_RATE
from unfolded_vmbp.kernels.search.readout.opinions import FEATURES
from unfolded_vmbp.kernels.search.readout.weighing import HIDDEN, OUTPUTS
from unfolded_vmbp.kernels.search.trees import HALF_SHARE, MOST_LOSS
from unfolded_vmbp.kernels.symbols.conversion import has_axes
from unfolded_vmbp.kernels.symbols.marginals import AXIS_RANGE


def marginals(
    levels: Sequence[Level],
    costs: Costs,
    way_back: bool,
    by_axis: Tensor | None = None,
    shares: Tensor | None = None,
) -> Tensor:
    """Each level's log-mass by point, without its own prior, ``[B, L, K, M]``.

    A list of survivors is overconfident. But a child's metric also estimates the mass of its whole
    subtree, with the undecided users taken for Gaussian. So a pruned child contributes that
    estimate. With ``way_back``, a backward pass gives each kept child the sum of its own children's
    masses, and the children that the look-ahead ranked share out their mass by that rank.

    Args:
        by_axis: the levels whose children lose no more than ``MOST_LOSS``, ``[B, L or 1, K]``.
        shares: of ``gain_shares``, or None for none.
    """
    relaxed = costs.relaxed
    pruned, below, found = torch.zeros_like(costs.rarity[..., :1]), None, []
    for depth, level in reversed(list(enumerate(levels))):
        subtrees = pruned.expand_as(level.children)
        if below is not None and way_back:
            alive = level.after.metric < INFINITE_COST / 2
            estimate = pruned
            if shares is not None:
                metric = level.after.metric
                found_mass = torch.where(alive, below - metric, -INFINITE_COST).logsumexp(-1, True)
                gain = found_mass - (pruned - metric).logsumexp(-1, True)
                estimate = pruned + shares[..., depth, None] * gain
            subtrees = estimate.expand_as(subtrees)
            subtrees = subtrees.scatter(2, level.candidates, estimate + _reweighed(level))
            # An empty slot may name the child of another, so it writes to a spare place.
            kept, spare = torch.where(alive, level.kept, subtrees.shape[2]), pad(subtrees, (0, 1))
            subtrees = spare.scatter(2, kept, below)[..., :-1]
            if by_axis is not None:
                floored = subtrees.maximum(estimate - MOST_LOSS)
                subtrees = torch.where(by_axis[..., depth, None], floored, subtrees)
        worth = subtrees.reshape(level.steps.shape) - level.steps
        below = (worth - costs.penalty[:, :, None, depth]).logsumexp(dim=-1)
        found.append((worth - level.before.metric.unsqueeze(-1)).logsumexp(dim=2))
        pruned = pruned + relaxed[..., depth, None]
    return torch.stack(found[::-1], dim=2)


def gain_shares(problem: Problem, points: Constellation, tree: Tree) -> Tensor:
    """How much of the kept children's gain each level's pruned ones get too, ``[B, L or 1, K]``.

    A kept child gains on its estimate when the later users fit their points. If those hardly depend
    on this user, its pruned siblings would gain as much. Without their share, the soft output would
    favour whatever was kept, and so echo the prior that chose it.
    """
    power, spacing = (
        problem.power,
        points.by_user("spacing", problem.power) * torch.ones_like(problem.power),
    )
    power, spacing = (x.take_along_dim(tree.users, dim=-1) for x in (power, spacing))
    coupling = (power + tree.loads - 1 / algebra.diagonal(tree.variances)) / problem.noise_var
    return HALF_SHARE / (HALF_SHARE + coupling.clamp_min(0) * spacing**2)


def _reweighed(level: Level) -> Tensor:
    """What the look-ahead adds to each candidate's log-mass, with their sum unchanged."""
    running = level.rank < INFINITE_COST
    metric = torch.where(running, level.children.gather(2, level.candidates), INFINITE_COST)
    shift = (-level.rank).log_softmax(dim=-1) - (-metric).log_softmax(dim=-1)
    return torch.where(running, shift, 0)


class Kind(NamedTuple):
    """The users of one constellation, and how their M logits split into factors."""

    points: Constellation
    users: list[int]
    by_axis: bool

    @classmethod
    def each(cls, points: Constellation, users: int, by_axis: bool) -> list["Kind"]:
        """The kinds among K users. With ``by_axis``, a square QAM's factors are its axes."""
        kinds = points.kinds(users).items()
        return [cls(own, theirs, by_axis and has_axes(own)) for own, theirs in kinds]

    def of(self, x: Tensor) -> Tensor:
        """Their part of ``[B, L, K, ...]``."""
        return x if len(self.users) == x.shape[2] else x[:, :, self.users]

    def table(self, x: Tensor) -> Tensor:
        """Their part of ``[B, L, K, M]`` as ``[B, L, k, real level, imaginary level]``."""
        return self.of(x)[..., torch.from_numpy(np.add.outer(*self.points.shares))]

    def penalties(self, penalty: Tensor) -> Tensor:
        """``[B, L, K, M]`` to ``[B, L, k, factors, entries]``."""
        if not self.by_axis:
            return self.of(penalty)[..., None, : self.points.order]
        table = self.table(penalty)
        return torch.stack([table.amin(dim=-1), table.amin(dim=-2)], dim=-2)

    def marginals(self, searched: Tensor, penalty: Tensor) -> Tensor:
        """Likewise the tree's marginals, with each axis summed over the other under its prior.

        A level is raised until it is within ``AXIS_RANGE`` of the peak, either without its prior or
        with it. So the floor never lets a prior win against the channel.
        """
        if not self.by_axis:
            return self.of(searched)[..., None, : self.points.order]
        table, against = self.table(searched), self.penalties(penalty)
        rows, columns = against.unbind(dim=-2)
        sums = [
            (table - columns.unsqueeze(-2)).logsumexp(-1),
            (table - rows.unsqueeze(-1)).logsumexp(-2),
        ]
        found = torch.stack(sums, dim=-2)
        peak, with_prior = (x.amax(dim=-1, keepdim=True) for x in (found, found - against))
        return found.maximum(peak.minimum(with_prior + against) - AXIS_RANGE)

    def values(self, like: Tensor) -> Tensor:
        """What each factor's entries add to a point, ``[factors, entries]``."""
        if self.by_axis:
            return torch.tensor(
                self.points.factors, dtype=like.dtype.to_complex(), device=like.device
            )
        return self.points.points_like(like).unsqueeze(0)

    def logits(self, belief: Belief) -> Tensor:
        """A belief about all K users as ``[B, L, k, factors, entries]``."""
        eta, precision = (self.of(x) for x in belief[:2])
        if not self.by_axis:
            return self.points.logits(Belief(eta, precision)).unsqueeze(-2)
        values, eta = self.values(eta), eta[..., None, None]
        return (eta.conj() * values).real - precision[..., None, None] * abs2(values)

    def joined(self, factors: Tensor) -> Tensor:
        """``[B, L, k, factors, entries]`` back to the points, ``[B, L, k, M]``."""
        if not self.by_axis:
            return factors.squeeze(-2)
        table = (factors[..., 0, :, None] + factors[..., 1, None, :]).flatten(-2)
        return table[..., torch.from_numpy(np.add.outer(*self.points.shares).ravel().argsort())]


def of_all_users(kinds: Sequence[Kind], parts: Sequence[Tensor]) -> Tensor:
    """The kinds' ``[B, L, k, ...]`` in the order of the users."""
    if len(kinds) == 1:
        return parts[0]
    places = np.concatenate([kind.users for kind in kinds]).argsort()
    return torch.cat(list(parts), dim=2)[:, :, torch.from_numpy(places)]


class Opinions(NamedTuple):
    """Three sets of extrinsic logits for each symbol, and features that tell which to trust.

    By axis, each of a user's two axes takes a place of its own along K, with the same features.
    """

    logits: Tensor  # the tree's, the closing layer's and L-MMSE's, [B, L, K, M, 3]
    features: Tensor  # [B, L, K, FEATURES]
    known: Tensor | None = None  # by axis and with priors, ``_others_known``, [B, L, K, 1]
    lowest: float = -math.inf  # the floor of the weighed logits

    @classmethod
    def of(
        cls, problem: Problem, points: Constellation, costs: Costs, by_level: Tensor
    ) -> "Opinions":
        """From the tree's ``marginals``, for one constellation."""
        return cls.of_kinds(problem, Kind.each(points, by_level.shape[2], False), costs, by_level)[
            0
        ]

    @classmethod
    def of_kinds(
        cls, problem: Problem, kinds: Sequence[Kind], costs: Costs, by_level: Tensor
    ) -> list["Opinions"]:
        """Those of each kind's users."""
        tree, noise_var = costs.tree, problem.noise_var

        def by_user(x: Tensor) -> Tensor:
            return tree.by_user(x.unsqueeze(-1)).squeeze(-1)

        searched, penalty = tree.by_user(by_level), tree.by_user(costs.penalty)
        trees = [_Posterior.of(kind, searched, penalty) for kind in kinds]
        mass, entropy, mean, spread = (
            of_all_users(kinds, parts)
            for parts in zip(*(own.summary for own in trees), strict=True)
        )
        # One layer of vM-BP from the tree's marginals sees the mass that was pruned early.
        coupling, residual = Coupling.of(problem.gram), problem.matched_residual(mean)
        interference = spread @ coupling.leak
        variance = noise_var + interference
        closing = Belief(
            2 * (coupling.power * mean + residual) / variance, coupling.power / variance
        )
        at_root, precision = noise_var * tree.variances[:, :, 0], tree.loads / noise_var
        linear = Belief(
            by_user(2 * (tree.centres / at_root - precision * tree.means)),
            by_user((1 / at_root - precision).clamp_min(0)),
        )
        reached = (mass - mass.gather(-1, tree.users[..., :1].expand(*mass.shape[:2], 1))).exp()
        misfit = abs2(residual) / (coupling.power + SILENT) / variance
        spacings = [mass.new_full((1, 1, len(k.users)), k.points.spacing**2) for k in kinds]
        spacing = of_all_users(kinds, spacings)
        shared = [
            entropy,
            entropy.mean(dim=-1, keepdim=True),
            reached,
            reached.amin(dim=-1, keepdim=True),
            (by_user(noise_var * algebra.diagonal(tree.variances)) / spacing).log() / 2,
            (by_user(at_root) / spacing).log() / 2,
            torch.log1p(interference / noise_var),
            tree.users.argsort(dim=-1).to(mass) / mass.shape[-1],
            torch.log1p(misfit.mean(dim=-1, keepdim=True)),
        ]
        features = torch.stack(torch.broadcast_tensors(*shared), dim=-1)
        known = None if problem.prior is None else _others_known(problem, coupling, trees)
        return [own.opinions(features, known, closing, linear) for own in trees]


def _others_known(problem: Problem, coupling: Coupling, trees: Sequence["_Posterior"]) -> Tensor:
    """From 0 without priors to 1 if they leave a user no interference, ``[B, L, K]``."""
    kinds = [own.kind for own in trees]
    left = [own.moments((-own.penalty).softmax(dim=-1))[1] for own in trees]
    whole = [torch.full_like(x, k.points.variance) for k, x in zip(kinds, left, strict=True)]
    with_priors, without = (
        torch.exp(-KNOWN_RATE * (of_all_users(kinds, spreads) @ coupling.leak) / problem.noise_var)
        for spreads in (left, whole)
    )
    return (with_priors - without).clamp_min(0)


class _Posterior(NamedTuple):
    """One kind's posterior from the tree. Tensors are ``[B, L, k, factors, entries]``."""

    kind: Kind
    searched: Tensor
    penalty: Tensor
    log_posterior: Tensor

    @classmethod
    def of(cls, kind: Kind, searched: Tensor, penalty: Tensor) -> "_Posterior":
        own, against = kind.marginals(searched, penalty), kind.penalties(penalty)
        return cls(kind, own, against, (own - against).log_softmax(dim=-1))

    @property
    def summary(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The log-mass, entropy, mean and variance, ``[B, L, k]``."""
        mass = (self.searched - self.penalty)[..., 0, :].logsumexp(dim=-1)
        return mass, _entropy(self.log_posterior), *self.moments(self.log_posterior.exp())

    def moments(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance, ``[B, L, k]``."""
        values = self.kind.values(self.searched)
        mean = (probabilities * values).sum(dim=-1, keepdim=True)
        return mean.sum(dim=(-1, -2)), (probabilities * abs2(values - mean)).sum(dim=(-1, -2))

    def opinions(self, shared: Tensor, known: Tensor | None, *beliefs: Belief) -> Opinions:
        """With the ``shared`` features and ``known`` of all users, and the two Gaussian beliefs."""
        kind, posterior = self.kind, self.log_posterior.exp()
        features = [_entropy((-self.penalty).log_softmax(dim=-1)) / math.log(kind.points.order)]
        gaussians = [kind.logits(belief) for belief in beliefs]
        for logits in gaussians:  # its entropy, and its surprise at the tree's posterior
            own = (logits - self.penalty).log_softmax(dim=-1)
            surprise = -(posterior * own.clamp_min(-30)).sum(dim=(-1, -2))
            features += [_entropy(own), torch.log1p(surprise)]
        together = torch.cat([kind.of(shared), torch.stack(features, dim=-1)], dim=-1)
        return Opinions(
            torch.stack([self.searched, *gaussians], dim=-1).flatten(2, 3),
            together.repeat_interleave(posterior.shape[3], dim=2),
            kind.of(known).repeat_interleave(2, dim=2).unsqueeze(-1)
            if kind.by_axis and known is not None
            else None,
            -AXIS_RANGE if kind.by_axis else -math.inf,
        )


def _entropy(log_probabilities: Tensor) -> Tensor:
    """Summed over the factors, ``[..., factors, entries]`` to ``[...]``."""
    floored = log_probabilities.clamp_min(-60)
    return -(floored.exp() * floored).sum(dim=(-1, -2))


class Weighing(nn.Module):
    """A small network that mixes two weighted sums of the three logits. It starts at the tree's.

    One sum can be confident and the other cautious, which covers the rare vector that the search
    lost.
    """

    def __init__(self, units: int = HIDDEN) -> None:
        super().__init__()
        # A fixed start: building a detector neither reads nor moves the global random state.
        start = torch.randn(units, FEATURES, generator=torch.Generator().manual_seed(0))
        self.hidden = nn.Parameter(start / math.sqrt(FEATURES))
        self.hidden_bias = nn.Parameter(torch.zeros(units))
        self.output = nn.Parameter(torch.zeros(OUTPUTS, units))
        self.output_bias = nn.Parameter(torch.zeros(OUTPUTS))

    def snapshot(self) -> Tensor:
        """A copy of the weights in one row, as the kernel takes them."""
        parts = (self.hidden, self.hidden_bias, self.output, self.output_bias)
        return torch.cat([part.flatten() for part in parts])

    def forward(self, opinions: Opinions, weights: Tensor) -> Tensor:
        """The logits ``[B, L, K, M]``, with the ``weights`` of a ``snapshot``.

        By axis, priors change two things. What the tree holds against a level beyond ``AXIS_RANGE``
        is not weighed, or a wrong prior would win after all. And as the other users become known
        the closing layer, which is then exact, takes over: the tree still has their stand-ins.
        """
        if opinions.known is None:
            return self._mixed(opinions.logits, opinions.features, weights).clamp_min(
                opinions.lowest
            )
        searched, closing, linear = opinions.logits.unbind(dim=-1)
        within = searched.maximum(searched.amax(dim=-1, keepdim=True) - AXIS_RANGE)
        logits = torch.stack([within, closing, linear], dim=-1)
        mixed = self._mixed(logits, opinions.features, weights).clamp_min(opinions.lowest)
        mixed = mixed + (searched - within)
        return mixed + opinions.known * (closing - mixed)

    def _mixed(self, logits: Tensor, features: Tensor, weights: Tensor) -> Tensor:
        units = len(self.hidden_bias)
        sizes = [units * FEATURES, units, OUTPUTS * units, OUTPUTS]
        hidden, hidden_bias, output, output_bias = weights.to(features).split(sizes)
        # Bounded inputs keep the network on known ground far outside its training range.
        x = 4 * torch.tanh(features / 4)
        x = silu(x @ hidden.reshape(units, FEATURES).T + hidden_bias)
        x = 4 * torch.tanh((x @ output.reshape(OUTPUTS, units).T + output_bias) / 4)
        first, change, odds = x.split([3, 3, 1], dim=-1)
        sure, cautious = (self._summed(logits, raw) for raw in (first, first + change))
        return torch.logaddexp(sure, cautious + (2 * odds - 3))

    def _summed(self, logits: Tensor, raw: Tensor) -> Tensor:
        # No weight is negative: at a high SNR a Gaussian's logits are large enough to flip a sign.
        # Not abs(), which would leave the untrained weights, all zero, without a gradient.
        scale, others = raw[..., :1].exp(), torch.where(raw < 0, -raw, raw)[..., 1:].exp()
        weights = scale * torch.cat([torch.ones_like(scale), (others - 1) / 4], dim=-1)
        summed = (
            (logits - logits.detach().amax(dim=-2, keepdim=True)) * weights.unsqueeze(-2)
        ).sum(-1)
        return summed - summed.amax(dim=-1, keepdim=True)
