"""Our detectors in a Sionna link. Only ``constellation`` needs the ``sionna`` extra."""

from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vmbp import checks, psk
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.inputs import Array, signals


def _index_of_label(order: int) -> Tensor:
    return psk.gray(torch.arange(order)).argsort()


def constellation(order: int, precision: str | None = None, device: str | None = None) -> Any:
    """Sionna's ``Constellation`` for our Gray M-PSK. There, a point's index is its bit label."""
    try:
        from sionna.phy.mapping import Constellation
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("This needs Sionna: pip install sionna-no-rt") from error
    order = psk.check_order(order)
    points = psk.points(order, torch.complex128)[_index_of_label(order)].numpy()
    bits = order.bit_length() - 1
    return Constellation("custom", bits, points=points, precision=precision, device=device)


class SionnaDetector(nn.Module):
    """Gives a detector the ``(y, h, s)`` call and the outputs of ``sionna.phy.mimo``'s detectors.

    Args:
        detector: any of ours.
        output: "bit" for LLRs ``[..., K, log2 M]``, or "symbol" for log-probabilities
            ``[..., K, M]`` in the order of ``constellation``.
        hard_out: return bits as floats, or int32 indices into ``constellation``.
    """

    def __init__(self, detector: Detector, output: str = "bit", hard_out: bool = False) -> None:
        super().__init__()
        if not isinstance(detector, Detector):
            raise InputError(f"detector must come from uv.detector or uv.load, got {detector!r}")
        self.detector = detector
        self.output = checks.choice("output", output, ("bit", "symbol"))
        self.hard_out = checks.flag("hard_out", hard_out)

    @property
    def constellation(self) -> Any:
        """The constellation to give Sionna's ``Mapper``."""
        return constellation(self.detector.order)

    def forward(self, y: Array, h: Array, s: Array) -> Tensor:
        """Detect ``y [..., N]`` over ``h [..., N, K]`` in noise of covariance ``s [..., N, N]``."""
        y, h = signals(y, h)
        found, order = self.detector(*_whitened(y, h, torch.as_tensor(s))), self.detector.order
        if self.output == "bit":
            return psk.bits(found.symbols, order).to(y.real.dtype) if self.hard_out else found.llr
        if self.hard_out:
            return psk.gray(found.symbols).int()
        return found.logits.log_softmax(dim=-1)[..., _index_of_label(order).to(y.device)]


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
    # One matrix expanded over the batch is factorised once, and leaves blocks intact.
    s = s[tuple(slice(1) if step == 0 else slice(None) for step in s.stride()[:-2])].to(y)
    noise_var = s[..., 0, 0].real
    if torch.equal(s, torch.diag_embed(noise_var.unsqueeze(-1).expand(s.shape[:-1])).to(s)):
        return y, h, noise_var
    factor, failed = torch.linalg.cholesky_ex(s)
    skew = (s - s.mH).abs().amax(dim=(-2, -1)) > 1e-3 * s.abs().amax(dim=(-2, -1))
    if failed.any() or skew.any():
        raise InputError("s must be a Hermitian, positive definite noise covariance, and is not")
    white_y = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False).squeeze(-1)
    return white_y, torch.linalg.solve_triangular(factor, h, upper=False), 1.0
