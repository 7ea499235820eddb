"""The matrix A = [m_k·Φ_k]_k that takes the coefficients to the elements, and its products."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfolded_vmbp.kernels.slots.channels import predictions
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.models.precision import widened
from unfolded_vmbp.receivers.slot_vmbp import compiled
from unfolded_vmbp.receivers.slot_vmbp.profiles import Basis

_FEW_SYMBOLS = 4


class Design:
    """A on some elements of each sub-band. S' is 1 if all sub-bands are alike there, else S.

    Args:
        symbol, offset: each element's OFDM symbol and subcarrier, ``[E]``.
        mean: m, ``[B or 1, S', E, K]``.
        functions: Φ at the elements, ``[B, K, E, r]``, if it is at hand.
    """

    def __init__(
        self,
        basis: Basis,
        symbol: Tensor,
        offset: Tensor,
        mean: Tensor,
        functions: Tensor | None = None,
    ) -> None:
        self.basis, self.symbol, self.offset, self.mean = basis, symbol, offset, mean
        self.functions = basis.at(symbol, offset) if functions is None else functions

    def times(self, coefficients: Tensor) -> Tensor:
        """A·c, ``[B, S, K, r, N]`` to ``[B, S, E, N]``."""
        if compiled.takes(self.functions, self.mean, coefficients):
            (slots, bands, *_, antennas), elements = coefficients.shape, len(self.symbol)
            out = coefficients.new_empty(slots, bands, elements, antennas)
            given = (self.functions, self.mean, coefficients.flatten(2, 3), out)
            compiled.run(predictions, slots * bands, elements * coefficients[0, 0].numel(), *given)
            return out
        if self._is_small(coefficients.shape[-1]):
            return times(self._matrix, coefficients.flatten(2, 3))
        h = channel_at(self.functions, coefficients).permute(0, 4, 2, 1, 3)
        return (h * self._mean_by_stream).sum(dim=1).transpose(1, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ·y, ``[B, S, E, N]`` to ``[B, S, K·r, N]``."""
        if self._is_small(y.shape[-1]):
            return times(self._matrix.mH, y)
        by_stream = self._mean_by_stream.conj() * y.transpose(1, 2).contiguous().unsqueeze(1)
        found = (self.functions.mH @ by_stream.flatten(3)).flatten(1, 2)
        return found.unflatten(-1, (y.shape[1], y.shape[3])).transpose(1, 2)

    def gram(self, weight: Tensor, covariance: Tensor | None) -> Tensor:
        """E AᴴwA ``[B, S', K·r, K·r]``, if the symbols have the ``covariance [B, S', E, K, K]``.

        The basis functions share a few vectors over time. So the sum is over time first, and then
        over the subcarriers, which takes a tenth of the work, except on a few pilot symbols.
        """
        symbols, places = self.symbol.unique(return_inverse=True)
        if covariance is None and len(symbols) <= _FEW_SYMBOLS and self.mean.shape[1] == 1:
            return self._matrix.mH @ (self._matrix * weight.unsqueeze(-1))
        time, band = self.basis.time, self.basis.frequency
        mean, width = self.mean.permute(0, 3, 1, 2), band.values.shape[2]
        pairs = (mean.conj() * weight.unsqueeze(1)).unsqueeze(2) * mean.unsqueeze(1)
        if covariance is not None:
            pairs = pairs + (covariance * weight[..., None, None]).permute(0, 4, 3, 1, 2)
        on_grid = pairs.new_zeros(*pairs.shape[:4], width * len(symbols))
        on_grid = on_grid.index_add(-1, self.offset * len(symbols) + places, pairs)
        # The axes are now slot, stream k, stream j, and then those that are named.
        left, right = (x[:, :, symbols] for x in (time.distinct, time.values))
        products = left.conj()[:, :, None, :, :, None] * right[:, None, :, :, None]
        summed = on_grid.reshape(*pairs.shape[:3], -1, len(symbols)) @ products.flatten(4)
        summed = summed.reshape(*pairs.shape[:4], width, *products.shape[4:])  # S', W, time, r
        summed = summed * band.values[:, None, :, None, :, None]
        summed = band.distinct.mH[:, :, None, None] @ summed.flatten(5)
        rows = summed.reshape(*pairs.shape[:4], -1, right.shape[-1]).movedim(4, 2)
        slots, streams = (torch.arange(n, device=rows.device) for n in rows.shape[:2])
        chosen = band.which * left.shape[-1] + time.which
        rows = (
            rows[slots[:, None, None], streams[:, None], chosen]
            * (self.basis.power > 0)[..., None, None, None]
        )
        return rows.movedim(4, 1).flatten(4).flatten(2, 3)

    def widened(self) -> "Design":
        """The same in double precision, where the device has it."""
        time, frequency = (
            x._replace(values=widened(x.values), distinct=widened(x.distinct))
            for x in (self.basis.time, self.basis.frequency)
        )
        basis = self.basis._replace(time=time, frequency=frequency)
        return Design(basis, self.symbol, self.offset, widened(self.mean))

    def _is_small(self, antennas: int) -> bool:
        """Whether A itself is smaller than each stream's channel at every element."""
        return self.mean.shape[1] == 1 or self.functions.shape[-1] <= antennas

    @cached_property
    def _matrix(self) -> Tensor:
        by_element = self.functions.transpose(1, 2).contiguous().unsqueeze(1)
        return (by_element * self.mean.unsqueeze(-1)).flatten(3)

    @cached_property
    def _mean_by_stream(self) -> Tensor:
        return self.mean.permute(0, 3, 2, 1).contiguous().unsqueeze(-1)


def channel_at(functions: Tensor, coefficients: Tensor) -> Tensor:
    """Φ·c, ``[B, S, E, N, K]``, from ``[B, K, E, r]`` and ``[B, S, K, r, N]``."""
    bands, antennas = coefficients.shape[1], coefficients.shape[-1]
    product = functions @ coefficients.permute(0, 2, 3, 1, 4).flatten(3)
    return product.unflatten(-1, (bands, antennas)).permute(0, 3, 2, 4, 1)


def by_band(operation: Callable[[Tensor, Tensor], Tensor], matrix: Tensor, x: Tensor) -> Tensor:
    """Apply ``[B, S or 1, m, n]`` to ``[B, S, n, N]``; a matrix that all share is not copied."""
    bands, antennas = x.shape[1], x.shape[3]
    if matrix.shape[1] == bands:
        return operation(matrix, x)
    result = operation(matrix[:, 0], x.transpose(1, 2).flatten(2))
    return result.unflatten(2, (bands, antennas)).transpose(1, 2)


times = partial(by_band, torch.matmul)
