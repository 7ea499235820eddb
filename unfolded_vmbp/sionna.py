"""Our detectors and receivers in a Sionna link. All but ``SionnaDetector`` need the extra."""

import json
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_vmbp import algebra, bitwise, checks, extras
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation, PerUser
from unfolded_vmbp.constellations.sionna import constellation
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.core.detection import Detection
from unfolded_vmbp.detectors.core.inputs import Array, as_signal, as_tensor, signals
from unfolded_vmbp.eager import eager
from unfolded_vmbp.fec.transport_block import FEEDBACKS
from unfolded_vmbp.models.precision import CPU, full_precision
from unfolded_vmbp.nr.pusch import PuschFormat, decode_together, sent_by, shared_grid
from unfolded_vmbp.receivers.base import Receiver

__all__ = ["SionnaDetector", "SionnaReceiver", "constellation"]

_DTYPES = {"single": torch.complex64, "double": torch.complex128}


class SionnaDetector(nn.Module):
    """Gives a detector the call and the outputs of ``sionna.phy.mimo``'s detectors.

    Args:
        detector: any of ours. It must have the constellation that Sionna's mapper has. With one for
            each user, inputs and outputs have the widest one's size, as in our own call.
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
            raise InputError(
                f"detector must come from uv.detector or uv.load, got {type(detector).__name__}"
            )
        self.detector = detector
        self.output = checks.choice("output", output, ("bit", "symbol"))
        self.hard_out = checks.flag("hard_out", hard_out)
        self.extrinsic = checks.flag("extrinsic", extrinsic)

    @property
    def constellation(self) -> Any:
        """The constellation to give Sionna's ``Mapper``, or a list with each user's."""
        points = self.detector.sent_constellation
        if isinstance(points, PerUser):
            return [constellation(own) for own in points.each]
        return constellation(points)

    @eager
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
        labels, used = _labels(points, h.shape[-1], own.device)
        own = own.expand(*own.shape[:-2], *labels.shape).masked_fill(~used, 0)
        by_bit = points.llr(_reordered(own, labels))
        logits = _reordered(self.detector(*given, prior=by_bit).extrinsic_logits, labels.argsort())
        if self.hard_out:
            return (logits + own).argmax(dim=-1).int()
        return (logits if self.extrinsic else logits + own).log_softmax(dim=-1)

    def _returned(self, found: Detection, like: Tensor) -> Tensor:
        points = self.detector.sent_constellation
        if self.output == "bit" and self.hard_out:
            return points.bits_at(found.symbols).to(like.real)
        if self.output == "bit":
            return found.extrinsic if self.extrinsic else found.llr
        if self.hard_out:
            users = torch.arange(found.symbols.shape[-1], device=like.device)
            return _labels(points, len(users), like.device)[0][users, found.symbols].int()
        logits = found.extrinsic_logits if self.extrinsic else found.logits
        labels, _ = _labels(points, logits.shape[-2], like.device)
        return _reordered(logits.log_softmax(dim=-1), labels.argsort())


def _labels(points: Constellation, users: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each point's label as a number, ``[K, M]``, and where a user has a point.

    Beyond its points, an index is its own label.
    """
    labels = np.tile(np.arange(points.order), (users, 1))
    used = np.zeros(labels.shape, bool)
    for own, members in points.kinds(users).items():
        labels[members, : own.order], used[members, : own.order] = own.label_numbers, True
    return torch.tensor(labels, device=device), torch.tensor(used, device=device)


def _reordered(values: Tensor, order: Tensor) -> Tensor:
    """``values [..., K, M]``, each user's in its own ``order [K, M]``."""
    return values.gather(-1, order.expand(values.shape))


class SionnaReceiver(nn.Module):
    """Gives a receiver the call and the result of ``sionna.phy.nr.PUSCHReceiver``.

    Args:
        rx: one of our receivers, with the transmitter's constellation, or with a list that has
            each stream's.
        pusch_transmitter: a ``PUSCHTransmitter``. A list of them stands for users of one slot whose
            MCS differ; the bits and the CRC status are then lists too.
        turbo_passes: how often the decoder's output may go back to ``rx``. Only slots with a failed
            CRC take a further pass, and no pass loses a block.
        return_tb_crc_status: also return whether each transport block's CRC holds.
        input_domain, l_min, precision, device: as in ``PUSCHReceiver``.
        iterations, turbo_iterations, feedback: as in ``PuschFormat.decode``.
    """

    def __init__(
        self,
        rx: Receiver,
        pusch_transmitter: Any,
        turbo_passes: int = 0,
        return_tb_crc_status: bool = False,
        *,
        input_domain: str = "freq",
        l_min: int | None = None,
        precision: str | None = None,
        device: str | None = None,
        iterations: int = 20,
        turbo_iterations: int = 10,
        feedback: str = "extrinsic",
    ) -> None:
        super().__init__()
        extras.require_sionna("SionnaReceiver")
        from sionna.phy import config

        if not isinstance(rx, Receiver):
            raise InputError(
                f"rx must be a receiver from uv.receiver or uv.load, got {type(rx).__name__}. "
                "A detector goes into a SionnaDetector"
            )
        transmitters: list[Any] = checks.as_list(pusch_transmitter)
        if not transmitters:
            raise InputError("pusch_transmitter must be a PUSCHTransmitter, or a list of some")
        self.rx, self._several = rx, isinstance(pusch_transmitter, list | tuple)
        self._formats = [PuschFormat(each) for each in transmitters]
        self.grid = shared_grid(self._formats)
        _require_same_mapping(rx.sent_constellation, sent_by(self._formats), self.grid.streams)
        self.turbo_passes = checks.integer("turbo_passes", turbo_passes, minimum=0)
        self.return_tb_crc_status = checks.flag("return_tb_crc_status", return_tb_crc_status)
        self.iterations = checks.integer("iterations", iterations)
        self.turbo_iterations = checks.integer("turbo_iterations", turbo_iterations)
        self.feedback = checks.choice("feedback", feedback, FEEDBACKS)
        self.precision = checks.choice("precision", precision or config.precision, _DTYPES)
        self.device = device or config.device
        self.resource_grid = transmitters[0].resource_grid
        in_time = checks.choice("input_domain", input_domain, ("freq", "time")) == "time"
        self._demodulator = self._demodulator_for(l_min) if in_time else None

    def _demodulator_for(self, l_min: int | None) -> Any:
        from sionna.phy.ofdm import OFDMDemodulator

        if not isinstance(l_min, Integral) or l_min > 0:
            raise InputError(
                'input_domain="time" needs l_min, the channel\'s smallest time lag: an integer of '
                f"at most 0, got {l_min!r}"
            )
        sizes = (self.resource_grid.fft_size, int(l_min), self.resource_grid.cyclic_prefix_length)
        return OFDMDemodulator(*sizes, precision=self.precision, device=self.device)

    @eager
    @torch.no_grad()
    def forward(self, y: Array, no: Array | None = None, h: Array | None = None) -> Any:
        """The bits ``[B, users, tb_size]`` as floats, and if asked the CRC status ``[B, users]``.

        Args:
            y: ``[B, 1, N, T, F]`` for one base station of N antennas, or ``[B, 1, N, samples]``
                with ``input_domain="time"``.
            no: the noise variance, ``[B, 1, N]`` or only its first axes. Without it, it is
                estimated.
            h: is not read, as in a ``PUSCHReceiver`` that estimates the channel.
        """
        slots, noise_var = _with_equal_noise(self._slots(y), no)

        def detect_again(prior: Tensor, chosen: Tensor) -> Tensor:
            noise = None if noise_var is None else noise_var[chosen]
            return self.rx(slots[chosen], self.grid, noise, prior[chosen]).extrinsic

        found = decode_together(
            self._formats,
            self.rx(slots, self.grid, noise_var).extrinsic,
            detect_again,
            self.turbo_passes,
            self.iterations,
            self.turbo_iterations,
            self.feedback,
        )
        bits = [each.bits.to(slots.real) for each in found]
        crc_ok = [each.crc_ok.to(slots.device) for each in found]
        result = (bits, crc_ok) if self._several else (bits[0], crc_ok[0])
        return result if self.return_tb_crc_status else result[0]

    def _slots(self, given: Array) -> Tensor:
        """``y`` as ``[B, N, T, F]``."""
        in_time = self._demodulator is not None
        shape = "[B, 1, N, samples]" if in_time else "[B, 1, N, T, F]"
        y = as_signal("y", given, shape, 1, given.device if isinstance(given, Tensor) else CPU)
        if y.ndim != 5 - in_time or y.shape[1] != 1:
            hint = '. For samples in time, give input_domain="time"' * (y.ndim == 4 and not in_time)
            raise InputError(
                f"y must have shape {shape}, for one base station; got {list(y.shape)}{hint}"
            )
        y = y[:, 0].to(self.device, _DTYPES[self.precision])
        return self._demodulator(y) if self._demodulator is not None else y


def _require_same_mapping(own: Constellation, sent: Constellation, streams: int) -> None:
    fits = not isinstance(own, PerUser) or len(own.each) == streams
    if not (fits and all(map(_map_alike, own.of_users(streams), sent.of_users(streams)))):
        raise InputError(
            f"The receiver has the constellation {own.name}, but the MCS of the {streams} streams "
            f"send {sent.name}. Give the receiver constellation={json.dumps(sent.description)}"
        )


def _map_alike(own: Constellation, sent: Constellation) -> bool:
    """Points of another order or name serve too, if each label has the same point."""
    ours, theirs = (each.points[each.label_numbers.argsort()] for each in (own, sent))
    return own.order == sent.order and torch.allclose(ours, theirs, atol=1e-6)


def _with_equal_noise(y: Tensor, no: Array | None) -> tuple[Tensor, Tensor | None]:
    """``y [B, N, T, F]`` scaled to one noise variance over N, and that variance ``[B]``."""
    if no is None:
        return y, None
    given, shape = as_tensor("no", no, y.device).to(y.device), (len(y), 1, y.shape[1])
    fits = all(size in (1, full) for size, full in zip(given.shape, shape, strict=False))
    if given.is_complex() or given.ndim > 3 or not fits:
        raise InputError(
            f"no must be real, with shape [B, 1, N] = {list(shape)} or only its first axes; got "
            f"{given.dtype} of shape {list(given.shape)}"
        )
    each = given.reshape(given.shape + (1,) * (3 - given.ndim)).expand(shape)[:, 0].double()
    equal = (each == each[:, :1]).all(dim=1, keepdim=True)
    if not (each.isfinite() & ((each > 0) | (each == 0) & equal)).all():
        raise InputError("no must be finite and positive, or zero at all antennas of a slot")
    if equal.all():
        return y, each[:, 0]
    least = each.amin(dim=1, keepdim=True)
    gain = torch.where(equal, 1, least / each).sqrt()
    return y * gain.to(y.real)[..., None, None], least[:, 0]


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
