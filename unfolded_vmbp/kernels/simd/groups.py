"""How many sets of lanes a number of users or paths takes."""

from unfolded_vmbp.kernels.runtime.compiling import CHECKED, helper
from unfolded_vmbp.kernels.runtime.job import Floats
from unfolded_vmbp.kernels.simd.lanes import WIDTH


@helper
def groups_of(count: int) -> int:
    """The sets of lanes that ``count`` numbers take."""
    return (count + WIDTH - 1) // WIDTH


def wide(count: int, like: Floats) -> int | None:
    """An argument for a kernel: the groups that ``count`` numbers take, or None for one.

    None is a type of its own, so that case is compiled apart, with no loops over groups. Only
    single precision, unchecked, is worth the second compilation.
    """
    return -(-count // WIDTH) if count > WIDTH or like.itemsize > 4 or CHECKED else None
