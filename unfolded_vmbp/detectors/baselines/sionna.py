"""Sionna's own detectors behind our call, so that a sweep runs them on its draws."""

import math
import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded_vmbp import algebra, checks, extras, global_state, limits
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import (
    Constellation,
    ConstellationLike,
    PerUser,
    constellation,
    sionna,
)
from unfolded_vmbp.constellations.qam import SquareQAM
from unfolded_vmbp.detectors.baselines.sionna_per_user import KBestPerUser, Kinds, LinearPerUser
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.core.problem import Problem
from unfolded_vmbp.detectors.search.base import checked_width
from unfolded_vmbp.models.precision import widened

_DEMAPPING = ("app", "maxlog")


class SionnaBaseline(Detector):
    """One of ``sionna.phy.mimo``'s detectors, called in its fastest way.

    The noise is scaled to one, so that all vectors share one covariance. It includes what the
    channel's error adds, as in Sionna's OFDM receivers. The points are scaled to the mean energy of
    one that Sionna assumes.

    Args:
        soft: whether it gives LLRs, whose signs are then its decisions. Else it only decides.
    """

    name: ClassVar[str]
    takes_prior, uses_sionna, uses_csi_error = False, True, True
    alternative_for_lists = "sionna:lmmse"
    broadcasts: ClassVar[bool] = False
    """Whether Sionna takes one channel for a block's vectors."""

    def __init__(self, constellation: ConstellationLike | None, soft: bool) -> None:
        super().__init__(constellation=constellation)
        extras.require_sionna(self.name)
        self.soft = checks.flag("soft", soft)
        self._blocks: dict[tuple[int, torch.device, torch.dtype], Any] = {}

    def block(self, users: int, **common: Any) -> Any:
        """Build Sionna's detector for ``users`` streams."""
        raise NotImplementedError

    def block_per_user(self, kinds: Kinds, **where: Any) -> Any:
        """What stands in for it, if it ``takes_constellation_list`` and is given one."""
        raise NotImplementedError

    def workspace(self, antennas: int, users: int) -> int:
        things = f"numbers in the noise covariance of {self.name} ({antennas} antennas)"
        checks.at_most(things, antennas**2, limits.ARRAY)
        return antennas * users

    def detect(self, problem: Problem) -> Estimate:
        points, (blocks, length, _) = self.constellation, problem.y.shape
        users = problem.h.shape[-1]
        gain = (problem.noise_var + points.total_energy(users) * problem.csi_error_var).rsqrt()
        amplitude = points.by_user("energy", gain) ** 0.5
        h = (problem.h.unsqueeze(1) * (gain.unsqueeze(-1) * amplitude)).to(torch.complex64)
        y, priors = (problem.y * gain).to(h), []
        if self.takes_prior:
            none = y.real.new_zeros(blocks, length, users, points.bits)
            priors = [none if problem.prior is None else problem.prior.float()]
        return self._estimate(self.answer(y, h, *priors), problem.prior if priors else None)

    def answer(self, y: Tensor, h: Tensor, *prior: Tensor) -> Tensor:
        """Sionna's output for ``y [B, L, N]`` and ``h [B, 1 or L, N, K]``, in their precision."""
        antennas, users = h.shape[-2:]
        key = (users, y.device, y.dtype)
        if key not in self._blocks:
            precision = "single" if y.dtype == torch.complex64 else "double"
            self._blocks[key] = self._built(users, precision=precision, device=str(y.device))
        h = h if self.broadcasts else h.expand(-1, y.shape[1], -1, -1)
        s = torch.eye(antennas, dtype=h.dtype, device=h.device)[None, None]
        # K-best compiles a step of its own, which needs a C++ compiler and is no faster on a CPU.
        with global_state.held(), torch.compiler.set_stance("force_eager"):
            return self._blocks[key](y, h, s, *prior)

    def _built(self, users: int, **where: Any) -> Any:
        kinds = [
            (sionna.constellation(_of_unit_energy(points), **where), members)
            for points, members in self.constellation.kinds(users).items()
        ]
        if len(kinds) > 1:
            return self.block_per_user(kinds, **where)
        output = "bit" if self.soft else "symbol"
        return self.block(
            users, output=output, hard_out=not self.soft, constellation=kinds[0][0], **where
        )

    def _estimate(self, found: Tensor, prior: Tensor | None) -> Estimate:
        points = self.constellation
        if self.soft:
            found = found.nan_to_num(0, 1e30, -1e30)
            symbols = points.symbols_with((found if prior is None else found + prior) > 0)
        else:
            symbols = points.symbols_of(found.long())

        def llr() -> Tensor:
            if not self.soft:
                raise InputError(f"{self.name} was built with soft=false, and gives no LLRs")
            return found

        def logits() -> Tensor:
            values = points.log_prior(llr())
            if not isinstance(points, PerUser):
                return values
            beyond = (
                torch.arange(points.order).to(values) >= points.by_user("order", values)[:, None]
            )
            return values.masked_fill(beyond, -math.inf)

        return Estimate(symbols, SoftOutput(points, logits, llr, prior is not None))


def _of_unit_energy(points: Constellation) -> Constellation:
    if math.isclose(points.energy, 1):
        return points
    return constellation(points.points / points.energy**0.5, points.labels)


class Linear(SionnaBaseline):
    """``LinearDetector`` with the L-MMSE equaliser."""

    name, broadcasts = "sionna:lmmse", True
    takes_constellation_list = True

    def __init__(
        self,
        constellation: ConstellationLike | None = None,
        soft: bool = True,
        demapping: str = "app",
    ) -> None:
        super().__init__(constellation, soft)
        self.demapping = checks.choice("demapping", demapping, _DEMAPPING)

    def block(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import LinearDetector

        return LinearDetector("lmmse", demapping_method=self.demapping, **common)

    def block_per_user(self, kinds: Kinds, **where: Any) -> Any:
        return LinearPerUser(kinds, not self.soft, self.demapping, **where)


class EP(SionnaBaseline):
    """``EPDetector``. Its ``beta`` is the weight of the old message."""

    name, alternative_for_lists = "sionna:ep", "vep"
    tuning_choices: ClassVar = {"beta": (0.95, 0.9, 0.8, 0.65, 0.5)}

    def __init__(
        self,
        constellation: ConstellationLike | None = None,
        soft: bool = True,
        iterations: int = 10,
        beta: float = 0.9,
    ) -> None:
        super().__init__(constellation, soft)
        if not isinstance(self.constellation, SquareQAM):
            raise InputError(
                f"sionna:ep takes only QPSK and square QAM, not {self.constellation.name}. Use vep"
            )
        self.iterations = checks.integer("iterations", iterations)
        self.beta = checks.number("beta", beta, 0, 1)

    def block(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import EPDetector

        bits = common.pop("constellation").num_bits_per_symbol
        return EPDetector(num_bits_per_symbol=bits, l=self.iterations, beta=self.beta, **common)


class KBest(SionnaBaseline):
    """``KBestDetector``. Its LLRs come unclipped: the entry's ``llr_clip`` does that.

    It factorises HᴴH without regularisation, and does not check for failure. So ill-conditioned
    channels are given to it in double precision.
    """

    name, takes_constellation_list = "sionna:kbest", True

    def __init__(
        self, constellation: ConstellationLike | None = None, soft: bool = True, paths: int = 64
    ) -> None:
        super().__init__(constellation, soft)
        self.paths = checks.integer("paths", paths)

    def workspace(self, antennas: int, users: int) -> int:
        width = checked_width("paths", self.paths, self.sent_constellation, users)
        return max(super().workspace(antennas, users), width * (users + self.order))

    def block(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import KBestDetector

        block = KBestDetector(num_streams=users, k=min(self.paths, self.order**users), **common)
        if self.soft:
            block.list2llr.llr_clip_val = 1e30
        return block

    def block_per_user(self, kinds: Kinds, **where: Any) -> Any:
        return KBestPerUser(kinds, not self.soft, self.paths, **where)

    def detect(self, problem: Problem) -> Estimate:
        antennas, users = problem.h.shape[-2:]
        if users > antennas:
            raise InputError(
                f"sionna:kbest takes no more users than antennas, got {users} on {antennas}. "
                "Leave it out of detectors, or use kbest"
            )
        return super().detect(problem)

    def answer(self, y: Tensor, h: Tensor, *prior: Tensor) -> Tensor:
        rough = _is_singular(h)
        if not rough.any():
            return super().answer(y, h)
        if _is_singular(widened(h[rough])).any():
            warnings.warn(
                "sionna:kbest cannot factorise some of these channels, which are singular, and its "
                "answers on those mean nothing. kbest can",
                stacklevel=1,
            )
        found = super().answer(widened(y[rough]), widened(h[rough]))
        found = found.to(y.real.dtype) if self.soft else found
        whole = found.new_empty(len(y), *found.shape[1:]).index_put((rough,), found)
        return (
            whole
            if rough.all()
            else whole.index_put((~rough,), super().answer(y[~rough], h[~rough]))
        )


def _is_singular(h: Tensor) -> Tensor:
    """The blocks of ``h [B, 1 or L, N, K]`` in which rounding blurs a pivot of HᴴH."""
    gram = algebra.gram(h[:, 0])
    factor, failed = torch.linalg.cholesky_ex(gram)
    pivots = algebra.diagonal(factor) ** 2 / algebra.diagonal(gram)
    return (failed > 0) | ~(pivots > 1e3 * torch.finfo(pivots.dtype).eps).all(dim=-1)


class MMSEPIC(SionnaBaseline):
    """``MMSEPICDetector``, with ``iterations`` self-iterations between two decodings."""

    name, takes_prior, broadcasts = "sionna:mmse_pic", True, True
    alternative_for_lists = "lmmse"
    tuning_choices: ClassVar = {"iterations": (1, 2, 3, 4)}

    def __init__(
        self,
        constellation: ConstellationLike | None = None,
        soft: bool = True,
        iterations: int = 1,
        demapping: str = "app",
    ) -> None:
        super().__init__(constellation, soft)
        self.iterations = checks.integer("iterations", iterations)
        self.demapping = checks.choice("demapping", demapping, _DEMAPPING)

    def block(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import MMSEPICDetector

        return MMSEPICDetector(demapping_method=self.demapping, num_iter=self.iterations, **common)


SIONNA_BASELINES: dict[str, type[SionnaBaseline]] = {
    cls.name: cls for cls in (Linear, EP, KBest, MMSEPIC)
}
