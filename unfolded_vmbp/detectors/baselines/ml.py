"""Exhaustive search, for small systems."""

import torch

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

    def workspace(self, antennas: int, users: int) -> int:
        if self.order**users > MAX_CANDIDATES:
            raise InputError(
                f"ml would search M^K = {self.order}^{users} vectors, and stops at "
                f"{MAX_CANDIDATES:,}. Use kbest for K = {users} users"
            )
        return antennas + self.order**users * users

    def detect(self, problem: Problem) -> Estimate:
        order, users = self.order, problem.h.shape[-1]
        indices = torch.arange(order, device=problem.y.device)
        candidates = torch.cartesian_prod(*[indices] * users).reshape(-1, users)
        x = self.constellation.points_like(problem.y)[candidates]
        # With H = QR, ‖y - Hx‖² is ‖Qᴴy - Rx‖² and a constant, and nothing cancels at high SNR.
        q = torch.linalg.qr(problem.h.detach()).Q
        images = x @ (q.mH @ problem.h).mT
        distance = abs2((problem.y @ q.conj()).unsqueeze(2) - images.unsqueeze(1)).sum(dim=-1)
        scores = (distance.detach().amin(dim=-1, keepdim=True) - distance) / problem.noise_var
        grid = scores.unflatten(-1, [order] * users)
        priors = []
        if problem.prior is not None:
            # Each user's log-prior along its own axis of the grid.
            for k, own in enumerate(self.constellation.log_prior(problem.prior).unbind(dim=2)):
                priors.append(own.unflatten(-1, [order if j == k else 1 for j in range(users)]))
        marginals = []
        # Computed now: deferring the soft output would keep Mᴷ numbers alive for every vector.
        for k in range(users):
            others = sum(priors[:k] + priors[k + 1 :], grid).movedim(2 + k, 2)
            marginals.append(others.reshape(*grid.shape[:2], order, -1).logsumexp(dim=-1))
        logits, best = torch.stack(marginals, dim=2), sum(priors, grid).flatten(2).argmax(dim=-1)
        soft = SoftOutput.of_logits(lambda: logits, self.constellation, problem.prior)
        return Estimate(candidates[best], soft)
