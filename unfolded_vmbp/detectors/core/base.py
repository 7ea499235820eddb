"""The call that all detectors share: checks, broadcasting, scaling and the choice of path."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import Belief, ConstellationLike, PerUser
from unfolded_vmbp.detectors.core import csi_error
from unfolded_vmbp.detectors.core.detection import Detection, Estimate
from unfolded_vmbp.detectors.core.distortion import Whitening
from unfolded_vmbp.detectors.core.inputs import (
    Array,
    Layout,
    prepare,
    prepare_distortion,
    require_finite,
    split_blocks,
)
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.eager import eager
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.models.kernel_eligibility import (
    ends_with_its_iterations,
    kernels_enabled,
    may_use_kernel,
)
from unfolded_vmbp.models.precision import full_precision
from unfolded_vmbp.models.user_code import replaced_methods
from unfolded_vmbp.models.weights import parameters_of

_CHUNK_ELEMENTS = 2**19


def _unchanged(estimate: Estimate) -> Estimate:
    return estimate


class Detector(Model):
    """A model that is given the channel. A subclass implements ``detect``."""

    joint: ClassVar[bool] = False
    """Whether a block's vectors are detected together, so that a block must not be split."""
    uses_csi_error: ClassVar[bool] = False
    """Whether it reads ``problem.csi_error_var``. A joint detector is taken to do so."""
    csi_error_as_noise: ClassVar[bool] = False
    """Whether the call adds σ_e²·Σ_k E|x_k|² to the noise for it, and hands it a σ_e² of zero."""
    training_objective: ClassVar[str | type | None] = "cross_entropy"

    def detect(self, problem: Problem) -> Estimate:
        """Detect in torch. ``problem`` has a mean column power of one and positive noise."""
        raise NotImplementedError

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        """Detect with a kernel, on the input as it came; None leaves the call to ``detect``."""
        return None

    def workspace(self, antennas: int, users: int) -> int:
        """Elements per vector in the largest tensor of ``detect``; it sets the chunk size."""
        return antennas + users

    def example_output(self, device: torch.device) -> Tensor:
        """Its LLRs on a small, crowded link."""
        points = self.sent_constellation
        users = len(points.each) if isinstance(points, PerUser) else 3
        h = torch.randn(8, 1, users + 1, users, dtype=torch.complex64) / (users + 1) ** 0.5
        y = torch.randn(8, 2, users + 1, dtype=torch.complex64)
        return self(y.to(device), h.to(device), 0.2, 0.0 if _ignores_csi_error(self) else 0.01).llr

    @eager
    def forward(
        self,
        y: Array,
        h: Array,
        noise_var: Array,
        csi_error_var: Array | None = None,
        prior: Array | None = None,
        distortion_var: Array | None = None,
    ) -> Detection:
        """Detect x in y = H(x + d) + w, with d the transmitters' distortion, if any.

        Args:
            y: received vectors, ``[..., N]``. Real values are taken as complex ones.
            h: channels, ``[..., N, K]``; leading axes broadcast against those of ``y``.
            noise_var: σ² = E|w_n|², a number or ``[...]``.
            csi_error_var: σ_e², the variance of the error in ``h``, a number or ``[...]``.
                The searches count it as noise. A detector that ignores it says so once.
            prior: the bits' a-priori log P(1)/P(0), ``[..., K, bits]``; ±inf marks a known bit.
            distortion_var: the variance of the Gaussian distortion that each transmitter adds to
                its symbols, a number or ``[..., K]``. At unit energy it is the EVM squared.
        """
        problem, layout, restored = _prepared(
            self, y, h, noise_var, csi_error_var, prior, distortion_var
        )
        with full_precision(problem.y.device):
            return Detection(restored(self.solve(problem)), layout, problem.prior)

    def solve(self, problem: Problem) -> Estimate:
        """Detect with a compiled kernel if the call allows one, and otherwise in torch."""
        if problem.y.numel() == 0:
            return self._nothing(problem)
        return (
            self._from_kernel(problem)
            or self._in_chunks(problem, lambda part: [self.detect(part)])[0]
        )

    def _from_kernel(self, problem: Problem) -> Estimate | None:
        if not (kernels_enabled() and problem.y.is_cpu) or self._needs_gradient(problem):
            return None
        estimate = self.detect_compiled(problem) if may_use_kernel(self) else None
        return estimate and estimate.completed(self.sent_constellation, problem.prior)

    def _needs_gradient(self, problem: Problem) -> bool:
        return torch.is_grad_enabled() and any(
            x.requires_grad for x in (*problem.tensors().values(), *parameters_of(self))
        )

    def _in_chunks(
        self, problem: Problem, run: Callable[[Problem], list[Estimate]]
    ) -> list[Estimate]:
        """Apply ``run`` to normalised pieces that fit the cache, and join each of its results."""
        require_finite(problem)
        (blocks, length, antennas), users = problem.y.shape, problem.h.shape[-1]
        size, points = self.workspace(antennas, users), self.sent_constellation
        for each in points.of_users(users):
            if problem.prior is not None or not each.closed_form:
                size += each.factors.size
        # A graph keeps every chunk alive anyway, and an accelerator wants large launches.
        small = problem.y.is_cpu and not self._needs_gradient(problem)
        budget = _CHUNK_ELEMENTS * (1 if small else 64)
        width = length if self.joint else min(length, max(1, budget // size))
        height = max(1, budget // (width * size + (antennas + users) * users))

        def piece(block: int, vector: int) -> list[Estimate]:
            part = problem.part(slice(block, block + height), slice(vector, vector + width))
            scaled, gain = part.normalised()
            return [
                e
                if e.channel is None
                else replace(e, channel=part.h + (e.channel - scaled.h) / gain)
                for e in (each.completed(points, part.prior) for each in run(scaled))
            ]

        def join(pieces: list[list[Estimate]], dim: int) -> list[Estimate]:
            return [Estimate.join(same, dim) for same in zip(*pieces, strict=True)]

        vectors = range(0, length, width)
        return join([join([piece(b, v) for v in vectors], 1) for b in range(0, blocks, height)], 0)

    def _nothing(self, problem: Problem) -> Estimate:
        eta = problem.y.new_zeros((*problem.y.shape[:2], problem.h.shape[-1]))
        estimate = Estimate.from_belief(
            Belief(eta, eta.real), self.sent_constellation, problem.prior
        )
        return replace(estimate, channel=problem.h.clone()) if self.joint else estimate


class IterativeDetector(Detector):
    """A detector with a belief after every iteration. A subclass implements ``iterate``."""

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, constellation)
        self.iterations = checks.integer("iterations", iterations, minimum=0)

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        """Yield the estimate of iteration 0, the initialisation, and of each iteration after it."""
        raise NotImplementedError

    def detect(self, problem: Problem) -> Estimate:
        return deque(self.iterate(problem), maxlen=1)[0]

    @eager
    def trace(
        self,
        y: Array,
        h: Array,
        noise_var: Array,
        csi_error_var: Array | None = None,
        prior: Array | None = None,
        distortion_var: Array | None = None,
    ) -> list[Detection]:
        """Like the call itself, with a result for each of iterations 0 to ``iterations``."""
        problem, layout, restored = _prepared(
            self, y, h, noise_var, csi_error_var, prior, distortion_var
        )
        with full_precision(problem.y.device):
            if problem.y.numel() == 0:
                estimates = [self._nothing(problem)] * (self.iterations + 1)
            else:
                estimates = self._in_chunks(problem, lambda part: list(self.iterate(part)))
            results = [Detection(restored(each), layout, problem.prior) for each in estimates]
            # The last one is the call's own result, to the last digit.
            if not ends_with_its_iterations(self):
                # A user's own forward may lack the keywords that are not in use.
                optional = {"prior": prior, "distortion_var": distortion_var}
                used = {key: value for key, value in optional.items() if value is not None}
                results[-1] = self(y, h, noise_var, csi_error_var, **used)
            elif problem.y.numel() and (last := self._from_kernel(problem)):
                results[-1] = Detection(restored(last), layout, problem.prior)
        return results


def reads_csi_error(detector: Detector) -> bool:
    """Whether the detector's own algorithm allows for σ_e²."""
    return detector.joint or detector.uses_csi_error


def _ignores_csi_error(detector: Detector) -> bool:
    """Whether that is certain: a user's code may allow for σ_e² without saying so."""
    return not (
        reads_csi_error(detector) or detector.csi_error_as_noise or replaced_methods(detector)
    )


def _prepared(
    detector: Detector,
    y: Array,
    h: Array,
    noise_var: Array,
    csi_error_var: Array | None,
    prior: Array | None,
    distortion_var: Array | None,
) -> tuple[Problem, Layout, Callable[[Estimate], Estimate]]:
    """The call as a problem in white noise, its layout, and what undoes the whitening."""
    points = detector.sent_constellation
    exact = csi_error_var is None or (isinstance(csi_error_var, float) and csi_error_var == 0)

    def in_blocks(h: Array) -> tuple[Problem, Layout]:
        problem, layout = prepare(y, h, noise_var, csi_error_var, prior, points.bits)
        if isinstance(points, PerUser):
            points.of_users(problem.h.shape[-1])
            if problem.prior is not None:
                problem = replace(problem, prior=points.without_padding(problem.prior))
        if exact or reads_csi_error(detector):
            return problem, layout
        if detector.csi_error_as_noise:
            return csi_error.as_noise(problem, points), layout
        if csi_error.is_present(problem) and _ignores_csi_error(detector):
            csi_error.warn_of_ignoring(detector)
        return problem, layout

    problem, layout = in_blocks(h)
    if distortion_var is None:
        return problem, layout, _unchanged
    distortion = prepare_distortion(distortion_var, layout, problem)
    matters = distortion.requires_grad or distortion.is_meta or distortion.any()
    if not (matters and problem.y.numel()):
        return problem, layout, _unchanged
    if not detector.joint and max(problem.noise_var.shape[1], distortion.shape[1]) > 1:
        problem, layout = in_blocks(split_blocks(h, problem.y, noise_var, distortion_var))
        distortion = prepare_distortion(distortion_var, layout, problem)
    energy = points.total_energy(problem.h.shape[-1]) if reads_csi_error(detector) else 0
    with full_precision(problem.y.device):
        whitening = Whitening.of(problem, distortion, energy)
    return whitening.problem, layout, whitening.restored
