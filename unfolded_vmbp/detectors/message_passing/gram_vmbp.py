"""vM-BP on the K×K Gram matrix, with a learned pull toward the constellation."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import Belief, ConstellationLike
from unfolded_vmbp.detectors.core import compiled
from unfolded_vmbp.detectors.core.base import IterativeDetector
from unfolded_vmbp.detectors.core.calibration import Calibration
from unfolded_vmbp.detectors.core.detection import Estimate
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.message_passing.gram_layer import (
    DETAIL,
    Coupling,
    GramLayer,
    Scalars,
    Switches,
    constrain,
)
from unfolded_vmbp.kernels.message_passing import gram_vmbp as kernel
from unfolded_vmbp.kernels.message_passing.conversion import lane_points
from unfolded_vmbp.models.weights import KERNEL_WEIGHTS

_KNOTS = 5


@cache
def _blend(layers: int) -> NDArray[np.float64]:
    """The weights that interpolate the trend's knots at each layer, ``[layers, _KNOTS]``."""
    distance = np.linspace(0, _KNOTS - 1, layers)[:, None] - np.arange(_KNOTS)
    return np.maximum(1 - np.abs(distance), 0)


class GramNetwork(IterativeDetector):
    """The layers and the readout that ``gram_vmbp`` and ``joint_gram_vmbp`` share.

    Args:
        iterations: the number of layers after the initialisation.
        damping: the weight of the new residual, before training.
        pull: whether symbol estimates are pulled toward the constellation.
        onsager: whether the residual has the Onsager correction.
        residual_variance: whether the interference left, predicted and measured, counts as noise.
    """

    training_objective = "gram"
    alternative_for_lists = "gram_vmbp"

    def __init__(
        self,
        order: int | None = None,
        iterations: int = 10,
        damping: float = 0.8,
        pull: bool = True,
        onsager: bool = True,
        residual_variance: bool = True,
        constellation: ConstellationLike | None = None,
    ) -> None:
        super().__init__(order, iterations, constellation)
        damping = checks.fraction("damping", damping)
        self.switches = Switches(
            checks.flag("pull", pull),
            checks.flag("onsager", onsager),
            checks.flag("residual_variance", residual_variance),
        )
        self.layers = nn.ModuleList(
            GramLayer(self.constellation, t / max(self.iterations, 1), damping, self.switches)
            for t in range(self.iterations + 1)
        )
        # Gradients of single layers are too noisy to train a deep network by. Most of a value
        # comes from a trend that is piecewise linear in depth, and pools them.
        self.trend = nn.Parameter(torch.zeros(_KNOTS, len(Scalars._fields)))
        self.calibration = Calibration(self.constellation)

    def stack(self) -> list[GramLayer]:
        """The layers, the initialisation first."""
        return [layer for layer in self.layers if isinstance(layer, GramLayer)]

    def table(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Every layer's ``Scalars``, ``[iterations + 1, 11]``."""
        detail = torch.stack([layer.raw for layer in self.stack()]).to(dtype)
        blend = torch.as_tensor(_blend(len(detail)), dtype=dtype, device=detail.device)
        return constrain(
            torch.addmm(detail, blend, self.trend.to(dtype), beta=DETAIL), self.switches
        )

    def schedule(self, like: Tensor) -> list[tuple[GramLayer, Scalars]]:
        """Each layer with its values, in the precision and on the device of ``like``."""
        rows = self.table(like.dtype).to(like.device)
        return [(layer, Scalars(*row)) for layer, row in zip(self.stack(), rows, strict=True)]

    def learned_values(self) -> dict[str, Tensor]:
        return dict(zip(Scalars._fields, self.table().detach().T, strict=True))

    def read_out(
        self,
        belief: Belief,
        residual: Tensor,
        power: Tensor,
        noise_var: Tensor,
        prior: Tensor | None = None,
    ) -> Estimate:
        """The calibrated estimate from the last belief and its ``residual`` = z - Gm."""
        return self.calibration.read_out(belief, residual, power, noise_var, prior)


class GramVMBP(GramNetwork):
    """K beliefs and an Onsager term in place of N·K edge messages: O(K²) a layer, for any M."""

    takes_constellation_list = True

    def iterate(self, problem: Problem) -> Iterator[Estimate]:
        coupling, prior, noise_var = Coupling.of(problem.gram), problem.prior, problem.noise_var
        mean, spread = self.constellation.prior_moments(problem.matched, prior)
        state = None
        for t, (layer, values) in enumerate(self.schedule(spread)):
            if state is not None:
                mean, spread = layer.estimate(state.belief, values, prior)
            residual = problem.matched_residual(mean)
            state = layer(values, coupling, noise_var, mean, spread, residual, state)
            if t < self.iterations:
                yield Estimate.from_belief(state.belief, self.constellation, prior)
            else:
                yield self.read_out(state.belief, residual, coupling.power, noise_var, prior)

    def detect_compiled(self, problem: Problem) -> Estimate | None:
        call = compiled.Call.of(problem, self.constellation)
        dtype = problem.y.dtype.to_real()
        table, readout = KERNEL_WEIGHTS.get(
            self,
            (dtype, self.switches),
            lambda: [
                x.detach().to(dtype, copy=True).numpy()
                for x in (self.table(dtype), self.calibration.snapshot())
            ],
        )
        points = lane_points(self.constellation, call.shape[2], table.dtype)
        # With a prior, the decisions wait for the readout.
        decides = problem.prior is None and len(self.constellation.distinct) == 1
        found = kernel.detect(
            call.job, problem.statistics, points, call.alphabet, call.prior, table, decides
        )
        symbols = found.symbols if decides else None
        return call.calibrated(found.beliefs, found.diagnostics, self.calibration, readout, symbols)
