"""Our constellations in Sionna's form."""

from typing import Any

from unfolded_vmbp import extras
from unfolded_vmbp.constellations import names
from unfolded_vmbp.constellations.qam import SquareQAM


def constellation(
    order: names.ConstellationLike, precision: str | None = None, device: str | None = None
) -> Any:
    """Sionna's ``Constellation`` for one of ours, or for Gray PSK of an order.

    There, a point's index is its bit label.
    """
    extras.require_sionna("The constellation for Sionna")
    from sionna.phy.mapping import Constellation

    ours, where = names.constellation(order), {"precision": precision, "device": device}
    if isinstance(ours, SquareQAM):
        return Constellation("qam", ours.bits, **where)
    points = ours.points.numpy()[ours.label_numbers.argsort()]
    return Constellation("custom", ours.bits, points=points, **where)
