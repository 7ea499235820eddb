"""From a ``Constellation`` to the ``Alphabet`` that kernels take.

No kernel imports this module, so an edit to the constellations recompiles none through it.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.constellations.qam import SquareQAM
from unfolded_vmbp.kernels.symbols.alphabet import CIRCLE, ENUMERATED, SQUARE, Alphabet


@lru_cache(maxsize=32)
def alphabet_of(points: Constellation, dtype: Any) -> Alphabet:
    """The alphabet of ``points`` in the precision of the real ``dtype``."""
    entries = np.empty((points.order, len(points.shares)), np.int64)
    for chosen in np.ndindex(*(len(row) for row in points.shares)):
        entries[points.shares[range(len(chosen)), chosen].sum()] = chosen
    paired = np.result_type(dtype, np.complex64)
    return Alphabet(
        {PSK: CIRCLE, SquareQAM: SQUARE}.get(type(points), ENUMERATED),
        points.bits,
        points.points.numpy().astype(paired),
        points.label_numbers,
        points.factors.astype(paired),
        np.ascontiguousarray(points.shares, np.int64),
        entries,
        points.constant_modulus,
        points.spacing,
        points.mean,
        points.variance,
        points.energy,
        *points.box,
    )
