"""Von Mises belief propagation on the edges between antennas and symbols: the paper's detector."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfolded_vmbp import checks, psk
from unfolded_vmbp.algebra import abs2
from unfolded_vmbp.detectors.base import IterativeDetector, damp
from unfolded_vmbp.detectors.detection import Estimate
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.kernels import vmbp as kernel
from unfolded_vmbp.von_mises import first_moment


def extrinsic(to_symbol: Tensor) -> Tensor:
    """What each symbol tells each antenna: the other antennas' messages ``[..., N, K]``, summed."""
    # Total minus own costs O(NK); summing the others for each edge would cost O(N²K).
    return to_symbol.sum(dim=-2, keepdim=True) - to_symbol


def cancel_others(y: Tensor, contribution: Tensor) -> Tensor:
    """y_n - Σ_{k'≠k} of the users' contributions ``[..., N, K]``, for every edge."""
    return (y - contribution.sum(dim=-1)).unsqueeze(-1) + contribution


def antenna_message(h: Tensor, cleaned: Tensor, noise_var: Tensor) -> Tensor:
    """η = 2·h*·(y_n - interference)/σ² for every edge, with ``noise_var [B, L or 1, 1]``."""
    return h.conj() * cleaned * (2 / noise_var.unsqueeze(-1))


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

    def forward(self, y: Tensor, h: Tensor, noise_var: Tensor, to_symbol: Tensor | None) -> Tensor:
        """The antennas' next messages ``[B, L, N, K]``; with no last ones, those of iteration 0."""
        damping, scale, floor = self.scalars(noise_var)
        noise_var = scale * noise_var + floor
        if to_symbol is None:
            return antenna_message(h, y.unsqueeze(-1), noise_var)
        mean = first_moment(extrinsic(to_symbol))
        return damp(antenna_message(h, cancel_others(y, mean * h), noise_var), to_symbol, damping)


class VMBP(IterativeDetector):
    """vM-BP with one layer an iteration, at O(NK) a layer. Untrained, it is the paper's algorithm.

    Args:
        order: M.
        iterations: the number of layers after the initialisation.
        damping: the weight of the new antenna message; 1 is no damping.
        tolerance: if set, a vector stops once no belief's mean m₁ moves by more than this.
        noise_floor: where a learned addition to σ² starts, as a share of the mean column power.
            A noise scale fades with σ²; a floor keeps a trained schedule working at any SNR.
            The paper's algorithm has none.
    """

    def __init__(
        self,
        order: int = 8,
        iterations: int = 10,
        damping: float = 1.0,
        tolerance: float | None = None,
        noise_floor: float = 0.0,
    ) -> None:
        super().__init__(order, iterations)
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
        return raw.new_tensor(layers[0].start) * raw.exp()

    def learned_values(self) -> dict[str, Tensor]:
        return dict(zip(("damping", "noise_scale", "noise_floor"), self.table().T, strict=True))

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        y, h, noise_var = problem.y, problem.h.unsqueeze(1), problem.noise_var
        first, *layers = self.layers
        to_symbol = first(y, h, noise_var, None)
        belief = to_symbol.sum(dim=-2)
        yield Estimate.from_belief(belief, self.order)
        settled = torch.zeros_like(belief[..., :1], dtype=torch.bool)
        for layer in layers:
            if self.tolerance is None:
                to_symbol = layer(y, h, noise_var, to_symbol)
                belief = to_symbol.sum(dim=-2)
            elif not settled.all():
                # Each vector stops by itself, so its result does not depend on its batch.
                to_symbol = layer(y, h, noise_var, to_symbol)
                before, belief = belief, torch.where(settled, belief, to_symbol.sum(dim=-2))
                moved = abs2(first_moment(belief) - first_moment(before))
                settled = moved.amax(dim=-1, keepdim=True) <= self.tolerance**2
            yield Estimate.from_belief(belief, self.order)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        table = self.table(problem.y.dtype.to_real()).numpy()
        found = kernel.detect(problem.arrays(), table, self.tolerance, self.order)
        if found is None:
            return None
        symbols, eta = map(torch.from_numpy, found)
        return Estimate(symbols, lambda: psk.logits(torch.view_as_complex(eta), self.order))
