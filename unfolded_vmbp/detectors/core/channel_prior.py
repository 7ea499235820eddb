"""What an estimate h̃ = h + e says about the channel h, before any data is seen."""

from torch import Tensor

from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.detectors.core.problem import Problem

_TINY = 1e-15


def channel_posterior(problem: Problem) -> tuple[Tensor, Tensor]:
    """Mean h̃·p/(p + σ_e²) ``[B, N, K]`` and variance p·σ_e²/(p + σ_e²) ``[B, 1, K]`` of h.

    Each user's power p an antenna is measured from h̃. N samples measure it roughly, so it is
    drawn toward the users' mean by as much as sampling noise explains their differences.
    """
    antennas, error_var = problem.h.shape[1], problem.csi_error_var
    measured = abs2(problem.h).mean(dim=1, keepdim=True)
    pooled = measured.mean(dim=-1, keepdim=True)
    scatter = ((measured - pooled) ** 2).mean(dim=-1, keepdim=True)
    trust = (1 - pooled**2 / antennas / (scatter + _TINY)).clamp_min(0)
    total = pooled + trust * (measured - pooled)
    # A power below the measurement's own deviation is unknown, not zero.
    power = (total - error_var).maximum(error_var / antennas**0.5) + _TINY
    shrink = power / (power + error_var)
    return problem.h * shrink, shrink * error_var
