"""Sionna's own detectors behind our call, so that a sweep runs them on its draws."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded_vmbp import checks, extras, sionna
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Described
from unfolded_vmbp.constellations.qam import SquareQAM
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.detection import Estimate, SoftOutput
from unfolded_vmbp.detectors.problem import Problem

_DEMAPPING = ("app", "maxlog")


class Rival(Detector):
    """One of ``sionna.phy.mimo``'s detectors, called in its fastest way.

    The noise is scaled to one, so that all vectors share one covariance.

    Args:
        soft: whether it gives LLRs, whose signs are then its decisions. Else it only decides.
    """

    name: ClassVar[str]
    takes_prior: ClassVar[bool] = False
    broadcasts: ClassVar[bool] = False
    """Whether Sionna takes one channel for a block's vectors."""

    def __init__(self, constellation: Described | None, soft: bool) -> None:
        super().__init__(constellation=constellation)
        extras.require_sionna(self.name)
        self.soft = checks.flag("soft", soft)
        self._blocks: dict[tuple[int, torch.device], Any] = {}

    def block(self, users: int, **common: Any) -> Any:
        """Sionna's detector for so many users."""
        raise NotImplementedError

    def workspace(self, antennas: int, users: int) -> int:
        return antennas * users

    def detect(self, problem: Problem) -> Estimate:
        points, (blocks, length, antennas) = self.constellation, problem.y.shape
        users, device, gain = problem.h.shape[-1], problem.y.device, problem.noise_var.rsqrt()
        if (users, device) not in self._blocks:
            where = {"precision": "single", "device": str(device)}
            self._blocks[users, device] = self.block(
                users,
                output="bit" if self.soft else "symbol",
                hard_out=not self.soft,
                constellation=sionna.constellation(points, **where),
                **where,
            )
        h = problem.h.unsqueeze(1) * gain.unsqueeze(-1)
        given = [
            problem.y * gain,
            h if self.broadcasts else h.expand(-1, length, -1, -1),
            torch.eye(antennas, dtype=h.dtype, device=device)[None, None],
        ]
        if self.takes_prior:
            none = gain.new_zeros(blocks, length, users, points.bits)
            given.append(none if problem.prior is None else problem.prior)
        # K-best compiles a step of its own, which needs a C++ compiler and is no faster on a CPU.
        with torch.compiler.set_stance("force_eager"):
            found = self._blocks[users, device](*given)
        return self._estimate(found, problem.prior if self.takes_prior else None)

    def _estimate(self, found: Tensor, prior: Tensor | None) -> Estimate:
        points, labels = self.constellation, found.long() if not self.soft else None
        if labels is None:
            found = found.nan_to_num(0, 1e30, -1e30)
            bits = (found if prior is None else found + prior) > 0
            labels = (bits << torch.arange(points.bits, device=bits.device).flip(0)).sum(dim=-1)

        def llr() -> Tensor:
            if not self.soft:
                raise InputError(f"{self.name} was built with soft=false, and gives no LLRs")
            return found

        symbols = torch.from_numpy(points.label_numbers.argsort()).to(labels.device)[labels]
        soft = SoftOutput(points, lambda: points.log_prior(llr()), llr, prior is not None)
        return Estimate(symbols, soft)


class Linear(Rival):
    """``LinearDetector`` with the L-MMSE equaliser."""

    name, broadcasts = "sionna:lmmse", True

    def __init__(
        self, constellation: Described | None = None, soft: bool = True, demapping: str = "app"
    ) -> None:
        super().__init__(constellation, soft)
        self.demapping = checks.choice("demapping", demapping, _DEMAPPING)

    def block(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import LinearDetector

        return LinearDetector("lmmse", demapping_method=self.demapping, **common)


class EP(Rival):
    """``EPDetector``. Its ``beta`` is the weight of the old message."""

    name = "sionna:ep"

    def __init__(
        self,
        constellation: Described | None = None,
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


class KBest(Rival):
    """``KBestDetector``. Its LLRs come unclipped: the entry's ``llr_clip`` does that."""

    name = "sionna:kbest"

    def __init__(
        self, constellation: Described | None = None, soft: bool = True, paths: int = 64
    ) -> None:
        super().__init__(constellation, soft)
        self.paths = checks.integer("paths", paths)

    def workspace(self, antennas: int, users: int) -> int:
        return max(antennas * users, self.paths * (users + self.order))

    def block(self, users: int, **common: Any) -> Any:
        from sionna.phy.mimo import KBestDetector

        block = KBestDetector(num_streams=users, k=min(self.paths, self.order**users), **common)
        if self.soft:
            block.list2llr.llr_clip_val = 1e30
        return block

    def detect(self, problem: Problem) -> Estimate:
        antennas, users = problem.h.shape[-2:]
        if users > antennas:
            raise InputError(
                f"sionna:kbest takes no more users than antennas, got {users} on {antennas}. "
                "Leave it out of detectors, or use kbest"
            )
        return super().detect(problem)


class MMSEPIC(Rival):
    """``MMSEPICDetector``, with so many ``iterations`` of its own between two decodings."""

    name, takes_prior, broadcasts = "sionna:mmse_pic", True, True

    def __init__(
        self,
        constellation: Described | None = None,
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


RIVALS: dict[str, type[Rival]] = {cls.name: cls for cls in (Linear, EP, KBest, MMSEPIC)}
