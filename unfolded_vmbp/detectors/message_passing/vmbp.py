"""Von Mises belief propagation on the edges between antennas and symbols: the paper's detector."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_vmbp import checks, von_mises
from unfolded_vmbp.algebra import abs2, damp
from unfolded_vmbp.constellations import Belief, Constellation, ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.calibratable import Calibratable
from unfolded_vmbp.detectors.core.calibration import Calibration
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.kernels.message_passing import vmbp as kernel
from unfolded_vmbp.kernels.message_passing.conversion import lane_points
from unfolded_vmbp.models.weights import KERNEL_WEIGHTS
from unfolded_vmbp.von_mises import first_moment


def require_circle(points: Constellation, name: str, instead: str) -> None:
    """Refuse a constellation that a von Mises belief cannot describe."""
    if not points.constant_modulus:
        raise checks.InputError(
            f"{name} is the paper's algorithm for constant-modulus constellations such as PSK and "
            f"QPSK, and {points.name} is not one. Use {instead}"
        )


def on_unit_circle(problem: Problem, points: Constellation) -> Problem:
    """The problem for the points scaled to a modulus of one."""
    if points.energy == 1:
        return problem
    scale = points.energy**-0.5
    return replace(problem, y=problem.y * scale, noise_var=problem.noise_var * scale**2)


def prior_message(points: Constellation, prior: Tensor | None) -> Tensor | None:
    """η₀ ``[B, L, K]``: the von Mises message on the unit circle that has the prior's mean."""
    if prior is None:
        return None

    def fitted(prior: Tensor) -> Tensor:
        like = prior[..., 0].to(prior.dtype.to_complex())
        mean, variance = points.prior_moments(like, prior)
        return von_mises.fitted(mean * points.energy**-0.5, variance / points.energy)

    # Points that lie unevenly have a mean even so, which the paper's algorithm does not use.
    return fitted(prior) - fitted(prior.new_zeros(points.bits)) if points.mean else fitted(prior)


def symbol_means(to_symbol: Tensor | None, prior: Tensor | None) -> Tensor | None:
    """m₁ of what each symbol tells each antenna, ``[B, L, N or 1, K]``; None if it is all zero."""
    messages = [] if to_symbol is None else [extrinsic(to_symbol)]
    messages += [] if prior is None else [prior.unsqueeze(-2)]
    return first_moment(sum(messages[1:], messages[0])) if messages else None


def extrinsic(to_symbol: Tensor) -> Tensor:
    """What each symbol tells each antenna: the other antennas' messages ``[..., N, K]``, summed."""
    # Total minus own costs O(NK); summing the others for each edge would cost O(N²K).
    return to_symbol.sum(dim=-2, keepdim=True) - to_symbol


def cancel_others(y: Tensor, contribution: Tensor | None) -> Tensor:
    """y_n - Σ_{k'≠k} of the users' contributions ``[..., N, K]``, for every edge."""
    if contribution is None:
        return y.unsqueeze(-1)
    return (y - contribution.sum(dim=-1)).unsqueeze(-1) + contribution


def antenna_message(h: Tensor, cleaned: Tensor, noise_var: Tensor) -> Tensor:
    """η = 2·h*·(y_n - interference)/σ² for every edge, with ``noise_var [B, L or 1, 1]``."""
    return h.conj() * cleaned * (2 / noise_var.unsqueeze(-1))


def read_out(
    readout: Calibration, unit: Problem, eta: Tensor, known: Tensor | None = None
) -> Estimate:
    """The calibrated estimate of the last belief ``eta``, with ``known`` the prior's message."""
    radius = readout.constellation.energy**0.5
    mean = first_moment(eta if known is None else eta + known)
    residual = radius * (unit.residual(mean) @ unit.h.conj())
    # Any precision describes the same belief on a circle. This one centres it there.
    belief = Belief(eta / radius, (eta.abs() + 1e-12) / (2 * radius**2))
    power = abs2(unit.h).sum(dim=1, keepdim=True)
    return readout.read_out(belief, residual, power, unit.noise_var * radius**2, unit.prior)


class VMBPLayer(nn.Module):
    """One iteration: symbols to antennas, then antennas to symbols, damped.

    Each parameter is the logarithm of a factor on the starting value, so that an untrained layer
    has the given values exactly in any precision.
    """

    def __init__(self, damping: float, noise_floor: float) -> None:
        super().__init__()
        self.start = (damping, 1.0, noise_floor)
        self.raw = nn.Parameter(torch.zeros(3))

    def scalars(self, like: Tensor) -> Tensor:
        """Damping d, noise scale a and noise floor c; the layer's noise variance is a·σ² + c."""
        return like.new_tensor(self.start) * self.raw.to(like).exp()

    def forward(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: Tensor,
        to_symbol: Tensor | None,
        prior: Tensor | None = None,
    ) -> Tensor:
        """The antennas' next messages ``[B, L, N, K]``; with no last ones, those of iteration 0."""
        damping, scale, floor = self.scalars(noise_var)
        mean = symbol_means(to_symbol, prior)
        cleaned = cancel_others(y, None if mean is None else mean * h)
        new = antenna_message(h, cleaned, scale * noise_var + floor)
        return new if to_symbol is None else damp(new, to_symbol, damping)


class VMBP(Calibratable):
    """vM-BP with one layer an iteration, at O(NK) a layer. Untrained, it is the paper's algorithm.

    It takes constant-modulus constellations. A prior enters as one more von Mises message.

    Args:
        iterations: the number of layers after the initialisation.
        damping: the weight of the new antenna message; 1 is no damping.
        tolerance: if set, a vector stops once no belief's mean m₁ moves by more than this.
        noise_floor: where a learned addition to σ² starts, as a share of the mean column power.
            A noise scale fades with σ²; a floor keeps a trained schedule working at any SNR.
            The paper's algorithm has none.
    """

    alternative_for_lists = "gram_vmbp"

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        damping: float = 1.0,
        tolerance: float | None = None,
        noise_floor: float = 0.0,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, iterations, constellation)
        require_circle(self.constellation, "vmbp", "gram_vmbp")
        damping = checks.fraction("damping", damping)
        noise_floor = checks.number("noise_floor", noise_floor, low=0)
        self.tolerance = None if tolerance is None else checks.number("tolerance", tolerance, low=0)
        self.layers = nn.ModuleList(
            VMBPLayer(damping, noise_floor) for _ in range(self.iterations + 1)
        )

    def workspace(self, antennas: int, users: int) -> int:
        return 4 * antennas * users

    def table(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Every layer's damping, noise scale and noise floor, ``[iterations + 1, 3]``."""
        layers = [layer for layer in self.layers if isinstance(layer, VMBPLayer)]
        raw = torch.stack([layer.raw for layer in layers]).detach().to("cpu", dtype)
        return raw.new_tensor([layer.start for layer in layers]) * raw.exp()

    def learned_values(self) -> dict[str, Tensor]:
        return dict(zip(("damping", "noise_scale", "noise_floor"), self.table().T, strict=True))

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        points, prior = self.constellation, problem.prior
        unit, radius = on_unit_circle(problem, points), points.energy**0.5
        given = (unit.y, unit.h.unsqueeze(1), unit.noise_var)
        known = () if prior is None else (prior_message(points, prior),)
        first, *layers = self.layers
        to_symbol = first(*given, None, *known)
        belief = to_symbol.sum(dim=-2)
        settled = torch.zeros_like(belief[..., :1], dtype=torch.bool)
        for layer in layers:
            yield Estimate.from_belief(belief / radius, points, prior)
            if self.tolerance is None:
                to_symbol = layer(*given, to_symbol, *known)
                belief = to_symbol.sum(dim=-2)
            elif not settled.all():
                # Each vector stops by itself, so its result does not depend on its batch.
                to_symbol = layer(*given, to_symbol, *known)
                before, belief = belief, torch.where(settled, belief, to_symbol.sum(dim=-2))
                moved = abs2(first_moment(belief) - first_moment(before))
                settled = moved.amax(dim=-1, keepdim=True) <= self.tolerance**2
        if self.calibration is None:
            yield Estimate.from_belief(belief / radius, points, prior)
        else:
            yield read_out(self.calibration, unit, belief, *known)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call = compiled.Call.of(problem, self.constellation)
        dtype = problem.y.dtype.to_real()
        readout, starts = self.calibration, tuple(layer.start for layer in self.layers)
        table, *weights = KERNEL_WEIGHTS.get(
            self,
            (dtype, starts),
            lambda: [
                x.detach().to(dtype, copy=True).numpy()
                for x in (self.table(dtype), *([readout.snapshot()] if readout else []))
            ],
        )
        points = lane_points(self.constellation, call.shape[2], table.dtype)
        found = kernel.detect(
            problem.arrays(), points, call.prior, table, self.tolerance, bool(readout)
        )
        if found is None:
            return None
        return call.calibrated(*found, readout, *weights) if readout else call.decided(found[0])
