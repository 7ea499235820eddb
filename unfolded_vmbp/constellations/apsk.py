"""The 16- and 32-point APSK of DVB-S2 (ETSI EN 302 307-1, sections 5.4.3 and 5.4.4)."""

import numpy as np

from unfolded_vmbp import checks
from unfolded_vmbp.constellations.base import Constellation
from unfolded_vmbp.constellations.fixed import require_no_gradient

RATIOS = {16: [2.85], 32: [2.84, 5.27]}
"""Each outer ring's radius over the inner one's, as the standard has them for code rate 3/4."""

# For each ring from the inside: its first point's angle in degrees, and the labels anticlockwise.
_RINGS = {
    16: [(45, [12, 14, 15, 13]), (15, [4, 0, 8, 10, 2, 6, 7, 3, 11, 9, 1, 5])],
    32: [
        (45, [17, 21, 23, 19]),
        (15, [16, 0, 1, 5, 4, 20, 22, 6, 7, 3, 2, 18]),
        (0, [24, 8, 25, 9, 13, 29, 12, 28, 30, 14, 31, 15, 11, 27, 10, 26]),
    ],
}


def apsk(order: int, ratios: object = None) -> Constellation:
    """APSK of unit mean energy, in which a point's index is its label."""
    name, usual = f"{order}apsk", RATIOS[order]
    require_no_gradient("ratios", ratios)
    listed = ratios.tolist() if hasattr(ratios, "tolist") else ratios
    radii = [checks.number("ratios", ratio) for ratio in checks.as_list(listed)] or usual
    if len(radii) != len(usual) or (np.diff([1, *radii]) <= 0).any():
        raise checks.InputError(
            f"ratios of {name} must be {len(usual)} rising number(s) above 1, each outer ring's "
            f"radius over the inner one's, such as {usual}; got {ratios!r}"
        )
    points = np.empty(order, np.complex128)
    for radius, (first, labels) in zip([1, *radii], _RINGS[order], strict=True):
        degrees = first + np.arange(len(labels)) * (360 / len(labels))
        points[labels] = radius * np.exp(1j * np.radians(degrees))
    points /= np.mean(np.abs(points) ** 2) ** 0.5
    description = name if radii == usual else {"name": name, "ratios": radii}
    return Constellation(points, np.arange(order), name, f"{order}-APSK", description)
