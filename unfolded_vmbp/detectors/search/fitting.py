"""A beam's best leaf, and how it fits, in torch."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vmbp.algebra import abs2, diagonal
from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.search.beam_layer import Costs, Level
from unfolded_vmbp.detectors.search.tree import Tree, points_at
from unfolded_vmbp.detectors.search.widening import Fit
from unfolded_vmbp.kernels.search.trees import USUAL_OFFSET


def best_path(levels: Sequence[Level]) -> tuple[Tensor, Tensor]:
    """The best leaf's slot before each level, and its point there, ``[B, L, K]``."""
    place, parents, points = levels[-1].after.metric.argmin(dim=-1, keepdim=True), [], []
    for level in reversed(levels):
        child, order = level.kept.gather(2, place), level.steps.shape[-1]
        place = child // order
        parents.append(place)
        points.append(child % order)
    return torch.cat(parents[::-1], dim=2), torch.cat(points[::-1], dim=2)


def defect(problem: Problem, tree: Tree) -> Tensor:
    """``Fit.defect``, ``[B, L or 1]``."""
    power = problem.power.take_along_dim(tree.users, dim=-1)
    return (diagonal(tree.variances) * (power + tree.loads)).detach().log().sum(dim=-1)


@torch.no_grad()
def fit_of(
    problem: Problem, points: Constellation, costs: Costs, levels: Sequence[Level], paths: int
) -> Fit:
    """The fit of each vector, in the order of the blocks."""
    tree, noise_var, (parents, chosen) = costs.tree, problem.noise_var[..., 0], best_path(levels)
    orders = tree.users.new_tensor([own.order for own in points.of_users(len(levels))])[tree.users]
    misfit = torch.zeros_like(parents[..., 0], dtype=noise_var.dtype)
    surprise, escaped, relaxed = misfit.clone(), misfit + math.inf, costs.relaxed
    for depth, level in enumerate(levels):
        centre = level.before.centres[..., 0].gather(2, parents[..., depth, None])
        point = points_at(costs.points, depth, chosen[..., depth, None])[..., 0]
        misfit += abs2(point - centre[..., 0]) / tree.variances[..., depth, depth]
        offset = abs2(point - tree.means[..., depth]) / tree.spreads[..., depth]
        surprise += (offset - USUAL_OFFSET).clamp_min(0)
        escaped -= relaxed[..., depth]
        if depth + 1 < len(levels) and level.after.metric.shape[-1] >= paths:
            worst = level.after.metric[..., :paths].amax(dim=-1)
            children = (level.before.metric < INFINITE_COST / 2).sum(dim=-1) * orders[..., depth]
            full = (worst < INFINITE_COST / 2) & (children > paths)
            escaped = torch.where(full, escaped.minimum(worst), escaped)
    centres = tree.by_user(tree.centres.unsqueeze(-1)).squeeze(-1)
    stand_in = (tree.loads * abs2(tree.centres - tree.means)).sum(-1)
    unexplained = abs2(problem.residual(centres)).sum(dim=-1) + stand_in
    values = torch.broadcast_tensors(
        misfit / noise_var,
        levels[-1].after.metric.amin(dim=-1) - escaped,
        surprise,
        defect(problem, tree),
        costs.volumes.sum(dim=-1),
        (1 - tree.variances[..., 0, :] * tree.loads).sum(dim=-1),
        unexplained / noise_var,
        abs2(problem.y).sum(dim=-1) / noise_var,
        (tree.loads * tree.spreads).amax(dim=-1) / noise_var,
    )
    return Fit(*torch.stack(values).flatten(1).cpu().numpy())


def noisier(problem: Problem, factor: Tensor) -> Problem:
    """The problem with each block's noise times its ``factor``."""
    return replace(
        problem, noise_var=problem.noise_var * factor.to(problem.noise_var)[:, None, None]
    )
