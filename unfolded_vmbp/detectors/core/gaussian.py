"""Each symbol's extrinsic belief (EP's cavity), with Gaussian approximations of the others."""

import torch
from torch import Tensor

from unfolded_vmbp import algebra
from unfolded_vmbp.constellations import Belief

LEAST_VARIANCE = 1e-12
"""A known symbol keeps this share of the constellation's variance, so that it can be inverted."""


def cavity(gram: Tensor, residual: Tensor, mean: Tensor, load: Tensor, noise: Tensor) -> Belief:
    """Each symbol's belief, given Gaussian priors CN(μ, noise/load) for all the others.

    With P = (G + diag load)⁻¹ it is ρ = (PG)_kk/(noise·P_kk) and η/2 = ρμ + P(z - Gμ)/(noise·P_kk),
    a form that avoids the cancellation in dividing the posterior by the prior.

    Args:
        gram: G, ``[B, 1, K, K]``, complex or real.
        residual: z - Gμ, ``[B, L, K]``.
        mean: μ, ``[B, L, K]``.
        load, noise: ``[B, L or 1, K]``. The noise is σ², and what rounding has added to the load.
    """
    return cavity_from_inverse(
        algebra.loaded_inverse(gram, load), gram, residual, mean, load, noise
    )


def cavity_from_inverse(
    inverse: Tensor, gram: Tensor, residual: Tensor, mean: Tensor, load: Tensor, noise: Tensor
) -> Belief:
    """``cavity`` from its ``inverse`` P."""
    own = algebra.diagonal(inverse)
    # PG = I - P·diag(load). Each side cancels where the other does not.
    kept = own * load
    gain = torch.where(kept < 0.5, 1 - kept, (inverse * gram.conj()).real.sum(dim=-1).clamp_min(0))
    precision = gain / (noise * own)
    shift = precision * mean + algebra.apply(inverse, residual) / (noise * own)
    return Belief(2 * shift, precision)
