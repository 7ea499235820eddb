"""Our detectors in a Sionna link. Only ``constellation`` needs the ``sionna`` extra."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_vmbp import algebra, bitwise, checks
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations.sionna import constellation
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.detectors.core.inputs import Array, signals
from unfolded_vmbp.models.precision import full_precision

__all__ = ["SionnaDetector", "constellation"]


class SionnaDetector(nn.Module):
    """Gives a detector the call and the outputs of ``sionna.phy.mimo``'s detectors.

    Args:
        detector: any of ours. It must have the constellation that Sionna's mapper has.
        output: "bit" for LLRs ``[..., K, bits]``, or "symbol" for log-probabilities
            ``[..., K, M]`` in the order of ``constellation``.
        hard_out: return bits as floats, or int32 indices into ``constellation``. They are the
            detector's decisions, which always count the prior.
        extrinsic: whether soft values leave out their own prior, as those of Sionna's
            ``MMSEPICDetector`` do. Otherwise they are a-posteriori, as its ML detector's are.
    """

    extrinsic = True  # for a pickle of 0.1.0, which has no such attribute

    def __init__(
        self,
        detector: Detector,
        output: str = "bit",
        hard_out: bool = False,
        extrinsic: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise InputError(f"detector must come from uv.detector or uv.load, got {detector!r}")
        self.detector = detector
        self.output = checks.choice("output", output, ("bit", "symbol"))
        self.hard_out = checks.flag("hard_out", hard_out)
        self.extrinsic = checks.flag("extrinsic", extrinsic)

    @property
    def constellation(self) -> Any:
        """The constellation to give Sionna's ``Mapper``."""
        return constellation(self.detector.sent_constellation)

    def forward(self, y: Array, h: Array, s: Array, prior: Array | None = None) -> Tensor:
        """Detect ``y [..., N]`` over ``h [..., N, K]`` in noise of covariance ``s [..., N, N]``.

        ``prior`` is the bits' LLRs ``[..., K, bits]``. With ``output="symbol"`` it may be the
        points' logits ``[..., K, M]``. A user's own then counts as it is, and the other users' by
        their bits' marginals, as in Sionna's MMSE-PIC.
        """
        if np.ndim(y) == 5 and np.ndim(h) == 7 and np.shape(y)[-2:] == np.shape(h)[-2:]:
            raise InputError(
                "y and h are resource grids. Put the SionnaDetector into sionna.phy.ofdm's "
                "OFDMDetector, and give the receiver that"
            )
        y, h = signals(y, h)
        with full_precision(y.device):
            return self._detect(y, h, torch.as_tensor(s), prior)

    def _detect(self, y: Tensor, h: Tensor, s: Tensor, prior: Array | None) -> Tensor:
        given, points = _whitened(y, h, s), self.detector.sent_constellation
        if prior is None:
            return self._returned(self.detector(*given), y)
        if self.output == "bit" or np.shape(prior)[-1:] != (points.order,):
            return self._returned(self.detector(*given, prior=prior), y)
        own = torch.as_tensor(prior).to(y.real).clamp(-bitwise.INFINITE_COST, bitwise.INFINITE_COST)
        by_bit = bitwise.llr(own, torch.arange(points.order, device=own.device), None)
        logits = self.detector(*given, prior=by_bit).extrinsic_logits
        logits = logits[..., points.label_numbers.argsort()]
        if self.hard_out:
            return (logits + own).argmax(dim=-1).int()
        return (logits if self.extrinsic else logits + own).log_softmax(dim=-1)

    def _returned(self, found: Detection, like: Tensor) -> Tensor:
        points = self.detector.sent_constellation
        if self.output == "bit" and self.hard_out:
            return points.labels.to(like.real)[found.symbols]
        if self.output == "bit":
            return found.extrinsic if self.extrinsic else found.llr
        labels = torch.from_numpy(points.label_numbers).to(like.device)
        if self.hard_out:
            return labels[found.symbols].int()
        logits = found.extrinsic_logits if self.extrinsic else found.logits
        return logits.log_softmax(dim=-1)[..., labels.argsort()]


def _whitened(y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """y, h and σ² of the same link in white noise."""
    antennas = y.shape[-1]
    try:
        torch.broadcast_shapes(s.shape[:-2], y.shape[:-1], h.shape[:-2])
        fits = s.shape[-2:] == (antennas, antennas)
    except RuntimeError:
        fits = False
    if not fits:
        raise InputError(
            f"s must have shape [..., {antennas}, {antennas}] and broadcast against y "
            f"{list(y.shape)}, got {list(s.shape)}"
        )
    # Each entry of s has a gradient, even one that is zero or a copy, so no short cut serves that.
    differentiated = s.requires_grad and torch.is_grad_enabled()
    if not differentiated:
        # One matrix expanded over the batch is whitened once, and leaves blocks intact.
        s = s[tuple(slice(1) if step == 0 else slice(None) for step in s.stride()[:-2])]
    s = s.to(y)
    variances = algebra.diagonal(s)
    if not differentiated and _is_real_diagonal(s):
        if (variances == variances[..., :1]).all():
            return y, h, variances[..., 0]
        if (variances > 0).all():
            gain = variances.rsqrt()
            return y * gain, h * gain.unsqueeze(-1), 1.0
    factor, failed = torch.linalg.cholesky_ex(s)
    skew = (s - s.mH).abs().amax(dim=(-2, -1)) > 1e-3 * s.abs().amax(dim=(-2, -1))
    if failed.any() or skew.any():
        raise InputError("s must be a Hermitian, positive definite noise covariance, and is not")
    white_y = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False).squeeze(-1)
    return white_y, torch.linalg.solve_triangular(factor, h, upper=False), 1.0


def _is_real_diagonal(s: Tensor) -> bool:
    parts = torch.view_as_real(s.resolve_conj())
    return bool(parts.count_nonzero() == algebra.diagonal(s).count_nonzero())
