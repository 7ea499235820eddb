"""The single-user bound."""

import math
from functools import lru_cache
from statistics import fmean

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import quad
from scipy.spatial import Delaunay
from scipy.special import owens_t

from unfolded_vmbp import constellations
from unfolded_vmbp.constellations import Constellation, ConstellationLike, PerUser
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.constellations.qam import SquareQAM

_FEW = 32
"""Up to this many points, every pair is tried for a shared edge."""


def single_user_ser(constellation: ConstellationLike, snr_db: float) -> float:
    """Exact SER of one user in white noise, which no detector beats on unit-norm columns.

    Args:
        constellation: a whole number is a PSK order. A list gives the mean over its users.
        snr_db: 1/σ², whatever the energy of the points.

    >>> f"{single_user_ser(8, 16):.2e}", f"{single_user_ser('16qam', 16):.2e}"
    ('6.38e-04', '7.15e-03')
    """
    sent, snr = constellations.constellation(constellation), 10 ** (snr_db / 10)
    if isinstance(sent, PerUser):
        kinds = sent.kinds(len(sent.each))
        return fmean([single_user_ser(own, snr_db) for own in kinds], [*map(len, kinds.values())])
    if isinstance(sent, PSK):
        return _psk(sent.order, snr)
    if isinstance(sent, SquareQAM):
        return _square_qam(sent, snr)
    return _by_edges(sent, snr)


def _psk(order: int, snr: float) -> float:
    """Craig's form: 1/π · ∫ exp(-SNR·sin²(π/M)/sin²θ) dθ over 0 < θ < π - π/M."""
    distance = snr * math.sin(math.pi / order) ** 2
    end = math.pi - math.pi / order
    area, _ = quad(lambda angle: math.exp(-distance / math.sin(angle) ** 2), 0, end, epsabs=0)
    return float(area / math.pi)


def _square_qam(qam: SquareQAM, snr: float) -> float:
    """1 - (1 - p)², where each axis errs with p = (1 - 1/√M)·erfc(d/2σ)."""
    axis = (1 - 1 / qam.levels) * math.erfc(qam.spacing / 2 * math.sqrt(snr))
    return axis * (2 - axis)


def _by_edges(constellation: Constellation, snr: float) -> float:
    """Craig's integral around each point's decision region, an edge at a time.

    The noise crosses an edge at the distance r with the probability 1/2π · ∫ exp(-SNR·r²/cos²φ) dφ,
    over the angles φ from the edge's normal under which it is seen. That is Owen's T function.
    """
    distance, first, last = _edges(constellation)
    height = distance * math.sqrt(2 * snr)
    return float((owens_t(height, last) - owens_t(height, first)).sum() / constellation.order)


@lru_cache(maxsize=8)
def _edges(constellation: Constellation) -> NDArray[np.float64]:
    """The edges of all decision regions, ``[3, edges]``: r, and tan φ at either end."""
    points, edges = constellation.points.numpy(), []
    for point, others in zip(points, _neighbours(points), strict=True):
        steps = points[others] - point
        # Edge j holds steps[j]·(1 + i·tan φ)/2, as far as tan φ·Im w ≤ |w|² - Re w for every other
        # neighbour's step w·steps[j].
        w = steps / steps[:, None]
        np.fill_diagonal(w, 1)
        slack = np.abs(w) ** 2 - w.real
        limit = slack / np.where(w.imag == 0, 1, w.imag)
        first = np.where(w.imag < 0, limit, -np.inf).max(axis=1)
        last = np.where(w.imag > 0, limit, np.inf).min(axis=1)
        hidden = ((w.imag == 0) & (slack < 0)).any(axis=1)
        edges.append(np.stack([np.abs(steps) / 2, first, last])[:, (first < last) & ~hidden])
    return np.concatenate(edges, axis=1)


def _neighbours(points: NDArray[np.complex128]) -> list[NDArray[np.int64]]:
    """For each point, others among which are all whose decision regions border its own."""
    order = len(points)
    if order <= _FEW:
        return [np.delete(np.arange(order), i) for i in range(order)]
    # Joggled, because points on one line or one circle have no unique triangulation.
    mesh = Delaunay(np.stack([points.real, points.imag], axis=-1), qhull_options="QJ Qbb")
    starts, indices = mesh.vertex_neighbor_vertices
    return np.split(indices, starts[1:-1])
