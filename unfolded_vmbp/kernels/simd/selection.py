"""Finding the least of a list of numbers without sorting all of it."""

from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.simd.grids import Grid
from unfolded_vmbp.kernels.simd.lanes import Lanes, below, count_bits, minimum
from unfolded_vmbp.kernels.simd.shuffles import ascending, descending, merged


@helper
def cutoff(
    values: Grid, groups: int, count: int, wanted: int, low: float, high: float
) -> tuple[float, float, int]:
    """Find the threshold below which the ``wanted`` least of ``count`` values lie.

    The values must be at least ``low`` and below ``high``.

    Returns:
        A lower and an upper bound, and the number of values below the lower. If those are too few,
        the rest are taken from the values that tie between the bounds.
    """
    under, within = 0, count
    for step in range(400 if wanted < count else 0):
        # Interpolation is quick on most lists; the fixed splits in between converge on any.
        share = (wanted - under) / (within - under) if step < 4 or step % 2 else 0.25
        middle, count_below = low + (high - low) * (0.1 + 0.8 * share), 0
        for i in range(groups):
            count_below += count_bits(below(values[i], middle))
        if count_below == wanted:
            return middle, middle, count_below
        if count_below < wanted:
            low, under = middle, count_below
        else:
            high, within = middle, count_below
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
