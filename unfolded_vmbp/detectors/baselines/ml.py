"""Exhaustive search, for small systems."""

import torch

from unfolded_vmbp import psk
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.detection import Estimate
from unfolded_vmbp.detectors.problem import Problem

MAX_CANDIDATES = 2**20


class ML(Detector):
    """Tries all Mᴷ vectors, up to ``MAX_CANDIDATES``.

    ``symbols`` is the most likely vector. ``logits`` are the exact marginals, whose peaks can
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
        x = psk.points(order, problem.y.dtype, problem.y.device)[candidates]
        # With H = QR, ‖y - Hx‖² is ‖Qᴴy - Rx‖² and a constant, and nothing cancels at high SNR.
        q = torch.linalg.qr(problem.h.detach()).Q
        images = x @ (q.mH @ problem.h).mT
        distance = abs2((problem.y @ q.conj()).unsqueeze(2) - images.unsqueeze(1)).sum(dim=-1)
        least, best = distance.min(dim=-1, keepdim=True)
        grid = ((least - distance) / problem.noise_var).unflatten(-1, [order] * users)
        # Computed now: waiting for a reader would keep Mᴷ numbers alive for every vector.
        by_user = [grid.movedim(2 + k, 2).reshape(*grid.shape[:2], order, -1) for k in range(users)]
        logits = torch.stack([scores.logsumexp(dim=-1) for scores in by_user], dim=2)
        return Estimate(candidates[best[..., 0]], lambda: logits)
