"""An error in the channel, for detectors that do not estimate the channel again."""

import warnings
from dataclasses import replace
from weakref import WeakSet

from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.models.mismatch import MismatchWarning

_warned: WeakSet[Model] = WeakSet()


def is_present(problem: Problem) -> bool:
    """Whether σ_e² is above zero anywhere, or needs a gradient."""
    error = problem.csi_error_var
    return error.requires_grad or error.is_meta or bool(error.any())


def as_noise(problem: Problem, points: Constellation) -> Problem:
    """The problem with the noise σ² + σ_e²·Σ_k E|x_k|², and so with no channel error left."""
    if not is_present(problem):
        return problem
    error, energy = problem.csi_error_var, points.total_energy(problem.h.shape[-1])
    noise = problem.noise_var + energy * error
    return replace(problem, noise_var=noise, csi_error_var=error.new_zeros(error.shape))


def warn_of_ignoring(detector: Model) -> None:
    """Say that ``detector`` ignores σ_e², unless it has said so before."""
    if detector in _warned:
        return
    _warned.add(detector)
    # From this line, and not the caller's, so that Python shows it once for all of a class.
    warnings.warn(
        f"{type(detector).__name__} ignores csi_error_var and takes h for exact. robust_lmmse, "
        "joint_gram_vmbp and the searches, such as beam_vmbp, allow for the error",
        MismatchWarning,
        stacklevel=1,
    )
