"""One layer of ``beam_vmbp``: it decides one user on every path, and prunes with a look-ahead.

Metrics are negative log-probabilities up to a constant, so lower is better.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from unfolded_vmbp.algebra import abs2, diagonal
from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.search.tree import Tree, points_at
from unfolded_vmbp.kernels.search.beam_state import CANDIDATES
from unfolded_vmbp.kernels.search.look_ahead import KNOTS, LookAheadScalars

_START = LookAheadScalars(
    log_weight=-1.2, variance_slope=0.0, spacing_slope=0.0, shrink=0.5, flatness=0.0
)


class Beam(NamedTuple):
    """The paths before a layer. An empty slot has a metric of ``INFINITE_COST`` or more."""

    metric: Tensor  # [B, L, P]
    centres: Tensor  # c of the undecided users, in the order of the levels, [B, L, P, undecided]


class Level(NamedTuple):
    """One layer's input, its children's metrics, and the survivors."""

    before: Beam
    steps: Tensor  # what each point adds to each path, but for its prior, [B, L, P, M]
    children: Tensor  # the metrics with the prior, [B, L, P·M]
    candidates: Tensor  # the children that were looked at, by metric, [B, L, C]
    rank: Tensor  # their metrics with the look-ahead, [B, L, C]
    kept: Tensor  # the children that survive, [B, L, P']
    after: Beam


class Costs(NamedTuple):
    """The tree of a problem, in nats.

    Attributes:
        points: ``Tree.points``.
        noise_var: σ², ``[B, L or 1, 1]``.
        stand_in: λ·(v - |x - μ|²) of each level and point, ``[B, L, K, M]``.
        penalty: -log prior of each level and point, from zero up.
        rarity: -log prior of each level's likeliest point, ``[B, L, K]``.
        inflation: 1, or by how much the load against rounding overstates a stand-in's precision.
        looking: the vectors that look ahead, ``[B, L or 1, 1]``; None for all.
        fewer_paths: the most paths of the other vectors, if they have a limit of their own.
    """

    tree: Tree
    points: Tensor
    noise_var: Tensor
    stand_in: Tensor
    penalty: Tensor
    rarity: Tensor
    inflation: Tensor
    looking: Tensor | None = None
    fewer_paths: int | None = None

    @classmethod
    def of(
        cls, tree: Tree, constellation: Constellation, noise_var: Tensor, prior: Tensor | None
    ) -> "Costs":
        """The costs of ``tree``, which was factorised with this noise and prior."""
        points, precision = tree.points(constellation), tree.loads / noise_var
        distance = abs2(points - tree.means.unsqueeze(-1))
        stand_in = precision.unsqueeze(-1) * (tree.spreads.unsqueeze(-1) - distance)
        log_prior = tree.log_prior(constellation, prior).expand_as(stand_in)
        rarity = -log_prior.amax(dim=-1)
        penalty = -log_prior - rarity.unsqueeze(-1)
        inflation = (precision * tree.spreads).detach().amax(dim=-1, keepdim=True)
        return cls(tree, points, noise_var, stand_in, penalty, rarity, inflation)

    @property
    def volumes(self) -> Tensor:
        """The log of the number of each level's points that fit as well as the noise does."""
        return (diagonal(self.tree.variances) * self.tree.loads).log() + self.rarity

    @property
    def relaxed(self) -> Tensor:
        """What each level's user adds to a log-mass while it is taken for Gaussian."""
        return self.volumes - self.tree.loads * self.tree.spreads / self.noise_var


class LookAhead(nn.Module):
    """A penalty on a path, from how far the undecided users' centres are from the points.

    The von Mises evidence of a user is that its centre lies on the circle:

        penalty = Σ_k f_k·(|c_k| - 1 + r·u_k)²/v_k - t·|c_k|²,   log f_k = a + b·log u_k + e·log d²

    v_k is its variance given the decided users, u_k that as a share of the constellation's energy,
    and d the spacing. Other constellations take the distance outside their box, shrunk by
    1 - r·u_k. The term in t gives back what the Gaussian stand-in took from the outer points.
    The scalars follow a trend over ℓ/K, one for circles and one for boxes, so none depends on K.
    """

    def __init__(self) -> None:
        super().__init__()
        self.trend = nn.Parameter(torch.tensor(_START).repeat(2, KNOTS, 1))

    def scalars(self, on_circle: bool, depth: float) -> LookAheadScalars:
        """The values at ``depth``, from 0 to below 1."""
        knot, part = divmod(depth * (KNOTS - 1), 1)
        low, high = self.trend[int(not on_circle), int(knot) : int(knot) + 2]
        return LookAheadScalars(*(low + part * (high - low)))

    def by_level(self, users: int) -> Tensor:
        """The values at each of K levels, ``[K, 2 (circle, box), scalars]``."""
        places = torch.arange(users, dtype=torch.float64) / users * (KNOTS - 1)
        knots, trend = places.long(), self.trend.transpose(0, 1)
        part = (places - knots).to(trend)[:, None, None]
        return trend[knots] + part * (trend[knots + 1] - trend[knots])

    def forward(self, centres: Tensor, costs: Costs, level: int, points: Constellation) -> Tensor:
        """The penalty ``[B, L, C]`` of ``centres [B, L, C, undecided]`` after ``level``."""
        kinds = points.kinds(costs.tree.users.shape[-1])
        if len(kinds) == 1:
            return self._terms(centres, costs, level, *kinds).sum(dim=-1)
        later, terms = costs.tree.users[:, :, None, level + 1 :], torch.zeros_like(centres.real)
        for own, users in kinds.items():
            theirs = torch.isin(later, later.new_tensor(users))
            terms = torch.where(theirs, self._terms(centres, costs, level, own), terms)
        return terms.sum(dim=-1)

    def _terms(self, centres: Tensor, costs: Costs, level: int, points: Constellation) -> Tensor:
        tree, later = costs.tree, slice(level + 1, None)
        scalars = self.scalars(points.constant_modulus, level / tree.users.shape[-1])
        a, b, e, r, t = (value.to(costs.noise_var) for value in scalars)
        variance = tree.variances[:, :, level + 1, later]
        share = variance * (tree.loads * tree.spreads)[..., later] / points.energy
        log_spacing = torch.log(variance.new_tensor(points.spacing**2 / points.energy))
        weight = torch.exp(a + b * share.log() + e * log_spacing) / (costs.noise_var * variance)
        size = (1 - r * share).unsqueeze(2)
        if points.constant_modulus:
            off = centres
            outside = ((abs2(centres) + 1e-30).sqrt() - points.energy**0.5 * size) ** 2
        else:
            low, high = points.box
            off, half = centres - (low + high) / 2, (high - low) / 2
            outside = (
                relu(off.real.abs() - half.real * size) ** 2
                + relu(off.imag.abs() - half.imag * size) ** 2
            )
        return weight.unsqueeze(2) * outside - t / points.variance * abs2(off)


class BeamLayer(nn.Module):
    """Extend every path by every point, and keep the best. One module serves every level.

    A child is a candidate if it is within the margin of the best, and among the best
    CANDIDATES·paths. Of those, the best ``paths`` by metric plus look-ahead survive.
    """

    def __init__(self, constellation: Constellation, margin: float, look_ahead: bool) -> None:
        super().__init__()
        self.constellation, self.margin, self.looks_ahead = constellation, margin, look_ahead
        self.look_ahead = LookAhead()

    def forward(self, beam: Beam, costs: Costs, level: int, paths: int) -> Level:
        """metric += |x - c|²/v + λ·(v₀ - |x - μ|²) - log prior(x), with λ and v₀ the stand-in's."""
        variance = costs.noise_var * costs.tree.variances[:, :, level, level, None]
        misses = abs2(points_at(costs.points, level) - beam.centres[..., :1]) / variance.unsqueeze(
            -1
        )
        steps = misses + costs.stand_in[:, :, None, level]
        children = beam.metric.unsqueeze(-1) + steps + costs.penalty[:, :, None, level]
        children = children.flatten(2)
        looking = self.looks_ahead and beam.centres.shape[-1] > 1
        count = min(paths * (CANDIDATES if looking else 1), children.shape[-1])
        rank, candidates = children.topk(count, largest=False)
        running = rank < self._threshold(rank[..., :1].detach(), costs, level)
        if count > paths:
            rank = rank + self.penalty(beam, costs, level, candidates)
        rank = torch.where(running, rank.clamp_max(INFINITE_COST / 2), INFINITE_COST)
        chosen = rank.topk(min(paths, count), largest=False).indices
        kept, alive = candidates.gather(2, chosen), running.gather(2, chosen)
        if costs.looking is not None and costs.fewer_paths is not None:
            slots = torch.arange(kept.shape[-1], device=kept.device)
            alive = alive & (costs.looking | (slots < costs.fewer_paths))
        metric = torch.where(alive, children.gather(2, kept), INFINITE_COST)
        after = Beam(metric, self.moved(beam, costs, level, kept))
        return Level(beam, steps, children, candidates, rank, kept, after)

    def moved(self, beam: Beam, costs: Costs, level: int, children: Tensor) -> Tensor:
        """c_k += (x - c)·P_kℓ/v for each undecided user of ``children [B, L, C]``."""
        order = costs.points.shape[-1]
        parents = beam.centres.take_along_dim((children // order).unsqueeze(-1), dim=2)
        miss = points_at(costs.points, level, children % order).unsqueeze(-1) - parents[..., :1]
        return parents[..., 1:] + miss * costs.tree.slopes[:, :, None, level, level + 1 :]

    def penalty(self, beam: Beam, costs: Costs, level: int, children: Tensor) -> Tensor:
        """The look-ahead's penalty of ``children [B, L, C]``."""
        centres = self.moved(beam, costs, level, children)
        penalty: Tensor = self.look_ahead(centres, costs, level, self.constellation)
        return penalty if costs.looking is None else torch.where(costs.looking, penalty, 0)

    def holding(
        self, found: Level, costs: Costs, level: int, child: Tensor
    ) -> tuple[Level, Tensor]:
        """The level with one more slot, for ``child [B, L, 1]`` if it was pruned; and its slot."""
        there = (found.kept == child) & (found.after.metric < INFINITE_COST / 2)
        pruned = ~there.any(dim=-1, keepdim=True)
        metric = torch.where(pruned, found.children.gather(2, child), INFINITE_COST)
        centres = self.moved(found.before, costs, level, child)
        after = Beam(
            *(torch.cat(both, dim=2) for both in zip(found.after, (metric, centres), strict=True))
        )
        place = torch.cat([there, pruned], dim=-1).int().argmax(dim=-1, keepdim=True)
        return found._replace(kept=torch.cat([found.kept, child], dim=-1), after=after), place

    def _threshold(self, best: Tensor, costs: Costs, level: int) -> Tensor:
        # The true path's metric grows by about 1 per level. Much more means that the noise was
        # understated.
        scale = costs.inflation.maximum(best / (2 * (level + 1)))
        return (best + self.margin * scale + 1e-5 * best.abs()).clamp_max(INFINITE_COST / 2)
