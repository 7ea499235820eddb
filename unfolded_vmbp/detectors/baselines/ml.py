"""Exhaustive search, for small systems."""

import math
from collections import Counter

import torch
from torch.nn.functional import pad

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem

MAX_CANDIDATES = 2**20


class ML(Detector):
    """Tries all Mᴷ vectors, up to ``MAX_CANDIDATES``.

    ``symbols`` is the most probable vector. ``logits`` are the exact marginals, whose peaks can
    differ from it at low SNR.
    """

    takes_constellation_list = csi_error_as_noise = True
    revision = csi_error_revision = 1  # 0 ignored σ_e²

    def workspace(self, antennas: int, users: int) -> int:
        orders = Counter(points.order for points in self.constellation.of_users(users))
        count = math.prod(orders.elements())
        if count > MAX_CANDIDATES:
            product = " · ".join(f"{order}^{times}" for order, times in orders.items())
            raise InputError(
                f"ml would search M^K = {product} vectors, and stops at {MAX_CANDIDATES:,}. Use "
                f"kbest for K = {users} users"
            )
        return antennas + count * users

    def detect(self, problem: Problem) -> Estimate:
        users = problem.h.shape[-1]
        orders = [points.order for points in self.constellation.of_users(users)]
        indices = (torch.arange(order, device=problem.y.device) for order in orders)
        candidates = torch.cartesian_prod(*indices).reshape(-1, users)
        x = self.constellation.points_at(candidates, problem.y)
        # With H = QR, ‖y - Hx‖² is ‖Qᴴy - Rx‖² and a constant, and nothing cancels at high SNR.
        q = torch.linalg.qr(problem.h.detach()).Q
        images = x @ (q.mH @ problem.h).mT
        distance = abs2((problem.y @ q.conj()).unsqueeze(2) - images.unsqueeze(1)).sum(dim=-1)
        scores = (distance.detach().amin(dim=-1, keepdim=True) - distance) / problem.noise_var
        grid = scores.unflatten(-1, orders)
        priors = []
        if problem.prior is not None:
            # Each user's log-prior along its own axis of the grid.
            for k, own in enumerate(self.constellation.log_prior(problem.prior).unbind(dim=2)):
                shape = [orders[k] if j == k else 1 for j in range(users)]
                priors.append(own[..., : orders[k]].unflatten(-1, shape))
        marginals = []
        # Computed now: deferring the soft output would keep Mᴷ numbers alive for every vector.
        for k, order in enumerate(orders):
            others = sum(priors[:k] + priors[k + 1 :], grid).movedim(2 + k, 2)
            marginal = others.reshape(*grid.shape[:2], order, -1).logsumexp(dim=-1)
            marginals.append(pad(marginal, (0, self.order - order), value=-math.inf))
        logits, best = torch.stack(marginals, dim=2), sum(priors, grid).flatten(2).argmax(dim=-1)
        soft = SoftOutput.of_logits(lambda: logits, self.constellation, problem.prior)
        return Estimate(candidates[best], soft)
