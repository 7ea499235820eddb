"""The soft output of ``beam_vmbp``: the tree's marginals, combined with two Gaussian beliefs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from unfolded_vmbp import algebra
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.constellations import Belief, Constellation
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.message_passing.gram_layer import SILENT, Coupling
from unfolded_vmbp.detectors.search.beam_layer import Costs, Level
from unfolded_vmbp.kernels.search.beam_readout import FEATURES, HIDDEN, OUTPUTS


def marginals(levels: Sequence[Level], costs: Costs, way_back: bool) -> Tensor:
    """Each level's log-mass by point, without its own prior, ``[B, L, K, M]``.

    A list of survivors is overconfident. But a child's metric also estimates the mass of its whole
    subtree, with the undecided users taken for Gaussian. So a pruned child contributes that
    estimate. With ``way_back``, a backward pass gives each kept child the sum of its own children's
    masses, and the children that the look-ahead ranked share out their mass by that rank.
    """
    tree = costs.tree
    # What a Gaussian user adds to the log-mass, on the scale of the metrics.
    relaxed = (algebra.diagonal(tree.variances) * tree.loads).log() + costs.rarity
    relaxed = relaxed - tree.loads * tree.spreads / costs.noise_var
    pruned, below, found = torch.zeros_like(costs.rarity[..., :1]), None, []
    for depth, level in reversed(list(enumerate(levels))):
        subtrees = pruned.expand_as(level.children)
        if below is not None and way_back:
            alive = level.after.metric < INFINITE_COST / 2
            subtrees = subtrees.scatter(2, level.candidates, pruned + _reweighed(level))
            subtrees = subtrees.scatter(2, level.kept, torch.where(alive, below, pruned))
        worth = subtrees.reshape(level.steps.shape) - level.steps
        below = (worth - costs.penalty[:, :, None, depth]).logsumexp(dim=-1)
        found.append((worth - level.before.metric.unsqueeze(-1)).logsumexp(dim=2))
        pruned = pruned + relaxed[..., depth, None]
    return torch.stack(found[::-1], dim=2)


def _reweighed(level: Level) -> Tensor:
    """What the look-ahead adds to each candidate's log-mass, with their sum unchanged."""
    running = level.rank < INFINITE_COST
    metric = torch.where(running, level.children.gather(2, level.candidates), INFINITE_COST)
    shift = (-level.rank).log_softmax(dim=-1) - (-metric).log_softmax(dim=-1)
    return torch.where(running, shift, 0)


class Opinions(NamedTuple):
    """Three sets of extrinsic logits for each symbol, and features that tell which to trust."""

    logits: Tensor  # the tree's, the closing layer's and L-MMSE's, [B, L, K, M, 3]
    features: Tensor  # [B, L, K, FEATURES]

    @classmethod
    def of(
        cls, problem: Problem, points: Constellation, costs: Costs, by_level: Tensor
    ) -> "Opinions":
        """From the tree's ``marginals``."""
        tree, noise_var = costs.tree, problem.noise_var

        def by_user(x: Tensor) -> Tensor:
            return tree.by_user(x.unsqueeze(-1)).squeeze(-1)

        searched, penalty = tree.by_user(by_level), tree.by_user(costs.penalty)
        mass = (searched - penalty).logsumexp(dim=-1)
        log_posterior = (searched - penalty).log_softmax(dim=-1)
        posterior, entropy = log_posterior.exp(), _entropy(log_posterior)
        mean = posterior.to(costs.points) @ costs.points
        spread = (posterior * abs2(costs.points - mean.unsqueeze(-1))).sum(dim=-1)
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
        users = mass.shape[-1]
        features = [
            entropy,
            entropy.mean(dim=-1, keepdim=True),
            reached,
            reached.amin(dim=-1, keepdim=True),
            by_user(noise_var * algebra.diagonal(tree.variances) / points.spacing**2).log() / 2,
            by_user(at_root / points.spacing**2).log() / 2,
            torch.log1p(interference / noise_var),
            tree.users.argsort(dim=-1).to(mass) / users,
            torch.log1p(misfit.mean(dim=-1, keepdim=True)),
            _entropy((-penalty).log_softmax(dim=-1)) / math.log(points.order),
        ]
        gaussians = [points.logits(closing), points.logits(linear)]
        for logits in gaussians:  # its entropy, and its surprise at the tree's posterior
            floored = (logits - penalty).log_softmax(dim=-1).clamp_min(-30)
            features += [_entropy(floored), torch.log1p(-(posterior * floored).sum(dim=-1))]
        return cls(
            torch.stack([searched, *gaussians], dim=-1),
            torch.stack(torch.broadcast_tensors(*features), dim=-1),
        )


def _entropy(log_probabilities: Tensor) -> Tensor:
    floored = log_probabilities.clamp_min(-60)
    return -(floored.exp() * floored).sum(dim=-1)


class Weighing(nn.Module):
    """A small network that mixes two weighted sums of the three logits. It starts at the tree's.

    One sum can be confident and the other cautious, which covers the rare vector that the search
    lost.
    """

    def __init__(self) -> None:
        super().__init__()
        # A fixed start: building a detector neither reads nor moves the global random state.
        start = torch.randn(HIDDEN, FEATURES, generator=torch.Generator().manual_seed(0))
        self.hidden = nn.Parameter(start / math.sqrt(FEATURES))
        self.hidden_bias = nn.Parameter(torch.zeros(HIDDEN))
        self.output = nn.Parameter(torch.zeros(OUTPUTS, HIDDEN))
        self.output_bias = nn.Parameter(torch.zeros(OUTPUTS))

    def snapshot(self) -> Tensor:
        """A copy of the weights in one row, as the kernel takes them."""
        parts = (self.hidden, self.hidden_bias, self.output, self.output_bias)
        return torch.cat([part.flatten() for part in parts])

    def forward(self, opinions: Opinions, weights: Tensor) -> Tensor:
        """The logits ``[B, L, K, M]``, with the ``weights`` of a ``snapshot``."""
        sizes = [HIDDEN * FEATURES, HIDDEN, OUTPUTS * HIDDEN, OUTPUTS]
        hidden, hidden_bias, output, output_bias = weights.to(opinions.features).split(sizes)
        # Bounded inputs keep the network on known ground far outside its training range.
        x = 4 * torch.tanh(opinions.features / 4)
        x = silu(x @ hidden.reshape(HIDDEN, FEATURES).T + hidden_bias)
        x = 4 * torch.tanh((x @ output.reshape(OUTPUTS, HIDDEN).T + output_bias) / 4)
        first, change, odds = x.split([3, 3, 1], dim=-1)
        sure, cautious = (self._summed(opinions.logits, raw) for raw in (first, first + change))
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
