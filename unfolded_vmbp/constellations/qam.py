"""Square QAM as 3GPP TS 38.211, section 5.1, defines it."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp import bitwise
from unfolded_vmbp.constellations.base import Belief, Constellation, Moments
from unfolded_vmbp.lazy import cached_property


def _amplitudes(bits: int) -> NDArray[np.int64]:
    """An axis's odd levels by label: s₀·(2ⁿ⁻¹ - s₁·(2ⁿ⁻² - …)), with s = 1 - 2·bit."""
    signs = 1 - 2 * bitwise.unpacked(np.arange(2**bits), bits)
    level = np.zeros(2**bits, np.int64)
    for depth, sign in enumerate(signs.T[::-1]):
        level = sign * (2**depth - level)
    return level


class SquareQAM(Constellation):
    """A point's index is its label. The even bits choose the real level, the odd bits the other."""

    closed_form = True

    def __init__(self, order: int) -> None:
        bits = (order.bit_length() - 1) // 2
        self.levels = 2**bits
        amplitudes = _amplitudes(bits)
        axis = amplitudes * (self.spacing / 2)
        interleaved = bitwise.unpacked(np.arange(self.levels), bits) @ 4 ** np.arange(bits)[::-1]
        factors, shares = np.stack([axis, 1j * axis]), np.stack([2 * interleaved, interleaved])
        points = np.empty(order, np.complex128)
        points[np.add.outer(*shares)] = np.add.outer(*factors)
        name, title = ("qpsk", "QPSK") if order == 4 else (f"{order}qam", f"{order}-QAM")
        super().__init__(points, np.arange(order), name, title, name)
        self.factors, self.shares = factors, shares
        self._share_by_level = interleaved[np.argsort(amplitudes)]

    @cached_property
    def spacing(self) -> float:
        return float((6 / (self.levels**2 - 1)) ** 0.5)

    def nearest(self, belief: Belief, prior: Tensor | None = None) -> Tensor:
        if prior is not None:
            return super().nearest(belief, prior)
        place = torch.view_as_real(belief.centre.detach()) / self.spacing + self.levels / 2
        level = place.nan_to_num().clamp(0, self.levels - 1).long()
        share = torch.tensor(self._share_by_level, device=level.device)[level]
        return 2 * share[..., 0] + share[..., 1]

    def axis_posterior(self, belief: Belief, prior: Tensor | None = None) -> Moments:
        """``posterior`` of each symbol's real and imaginary part, as real ``[..., 2]``."""
        mean, variances = self._factor_moments(self._scores(belief, prior))
        shape = (*belief.eta.shape, 2)
        return Moments(torch.view_as_real(mean).reshape(shape), variances.T.reshape(shape))

    def _nearby(self, belief: Belief) -> Moments:
        """A staircase: on each axis, the posterior over the two levels beside the centre."""
        centre, half = torch.view_as_real(belief.centre), self.spacing / 2
        last = self.levels / 2 - 1
        midway = (centre.detach() / self.spacing).round().clamp(-last, last) * self.spacing
        lean = torch.tanh(belief.precision.unsqueeze(-1) * self.spacing * (centre - midway))
        mean = torch.view_as_complex(midway + half * lean)
        return Moments(mean, half**2 * (2 - lean[..., 0] ** 2 - lean[..., 1] ** 2))
