"""The resource grid of a slot: where the pilots and the data are."""

import numpy as np
import torch
from torch import Tensor

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations.fixed import require_no_gradient
from unfolded_vmbp.detectors.core.inputs import Array, as_tensor
from unfolded_vmbp.models.precision import CPU


class Grid:
    """What a receiver knows of a slot of T OFDM symbols and F subcarriers, for K streams.

    An element with neither a pilot nor data is not read. The grid keeps copies of its arguments.

    Args:
        pilots: ``[K, T, F]``, what each stream sends at the scale of its data; zero where it
            sends no pilot. Streams may share an element.
        data: ``[T, F]`` bool, where all streams send data.

    >>> pilots = torch.zeros(1, 3, 4)
    >>> pilots[0, 0, ::2] = 1
    >>> Grid(pilots, (torch.arange(3) > 0)[:, None].expand(3, 4))
    Grid(streams=1, symbols=3, subcarriers=4, data_elements=8)
    """

    def __init__(self, pilots: Array, data: Array) -> None:
        require_no_gradient("pilots", pilots)
        sent = as_tensor("pilots", pilots, CPU).detach()
        if sent.ndim != 3 or not sent.numel() or sent.dtype == torch.bool:
            raise InputError(
                "pilots must hold the values sent, as [K, T, F] for K streams, T OFDM symbols and "
                f"F subcarriers; got {sent.dtype} of shape {list(sent.shape)}"
            )
        self._pilots = sent.to(CPU).to(torch.complex128, copy=True).resolve_conj()
        self._data = _mask(data, self.shape)
        if not self._pilots.isfinite().all():
            count = int((~self._pilots.isfinite()).sum())
            raise InputError(f"pilots must be finite, got {count} NaN or infinite entries")
        sends = self._pilots != 0
        if silent := (~sends.flatten(1).any(dim=1)).nonzero().flatten().tolist():
            raise InputError(
                f"Stream {', '.join(map(str, silent))} has no pilots, so its channel cannot be "
                "estimated: pilots[k] must not be all zero"
            )
        if len(both := (sends.any(dim=0) & self._data).nonzero()):
            raise InputError(
                f"{len(both)} elements hold both data and a pilot, the first at symbol "
                f"{int(both[0, 0])} and subcarrier {int(both[0, 1])}. data must be false wherever "
                "a stream sends a pilot"
            )

    @property
    def pilots(self) -> Tensor:
        """``[K, T, F]``, in double precision."""
        return self._pilots.clone()

    @property
    def data(self) -> Tensor:
        """``[T, F]`` bool."""
        return self._data.clone()

    @property
    def streams(self) -> int:
        """K."""
        return len(self._pilots)

    @property
    def shape(self) -> tuple[int, int]:
        """T and F."""
        return self._pilots.shape[1], self._pilots.shape[2]

    @property
    def data_elements(self) -> int:
        """D."""
        return int(self._data.sum())

    def __repr__(self) -> str:
        return (
            f"Grid(streams={self.streams}, symbols={self.shape[0]}, subcarriers={self.shape[1]}, "
            f"data_elements={self.data_elements})"
        )


def _mask(data: Array, shape: tuple[int, int]) -> Tensor:
    """``data`` as bool. Zeros and ones serve too, since MATLAB's files store a mask so."""
    try:
        mask = data.detach().cpu().numpy() if isinstance(data, Tensor) else np.asarray(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"data must be a [T, F] array of bool: {error}") from error
    if mask.shape != shape:
        raise InputError(
            f"data must have the shape [T, F] = {list(shape)} of pilots, got {list(mask.shape)}"
        )
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise InputError(
            f"data must be a mask of bool that marks the data elements, got values of {mask.dtype}"
        )
    return torch.from_numpy(mask != 0)
