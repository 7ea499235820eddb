"""Finding the least of a list of numbers without sorting all of it."""

from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.simd.grids import Grid
from unfolded_vmbp.kernels.simd.lanes import Lanes, below, count_bits, minimum
from unfolded_vmbp.kernels.simd.shuffles import ascending, descending, merged


@helper
def cutoff(
    values: Grid, groups: int, count: int, wanted: int, low: float, high: float
) -> tuple[float, float, int]:
    """Bracket the ``wanted`` least of ``count`` values that lie from ``low`` to below ``high``.

    Returns:
        Two bounds, and how many values are below the first. Those are wanted, and any more that
        are needed tie between the bounds.
    """
    under, within = 0, count
    for step in range(400 if wanted < count else 0):
        # Interpolation is quick on most lists, and the plain steps between are sure on any.
        share = (wanted - under) / (within - under) if step < 4 or step % 2 else 0.25
        middle, found = low + (high - low) * (0.1 + 0.8 * share), 0
        for i in range(groups):
            found += count_bits(below(values[i], middle))
        if found == wanted:
            return middle, middle, found
        if found < wanted:
            low, under = middle, found
        else:
            high, within = middle, found
        if high - low <= 1e-15 * max(abs(low), abs(high)) + 1e-35:
            break
    return low, high, under


@helper
def ordered_least(values: Grid, groups: int) -> Lanes:
    """The 16 least of ``values``, in order. Unlike ``cutoff``, it has no branch to mispredict."""
    kept = ascending(values[0])
    for i in range(1, groups):
        kept = merged(minimum(kept, descending(values[i])))
    return kept


@helper
def first_bits(bits: int, count: int) -> int:
    """The lowest ``count`` of the set bits."""
    if count_bits(bits) <= count:
        return bits
    rest = bits
    for _ in range(count):
        rest &= rest - 1
    return bits ^ rest
