"""How many sets of lanes a number of users or paths takes."""

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import CHECKED, helper
from unfolded_vmbp.kernels.simd.lanes import WIDTH


@helper
def groups_of(count: int) -> int:
    """The sets of lanes that ``count`` numbers take."""
    return (count + WIDTH - 1) // WIDTH


@helper
def padded(count: int) -> int:
    """``count``, rounded up to whole groups."""
    return groups_of(count) * WIDTH


def groups_or_none(count: int, like: Floats) -> int | None:
    """A kernel's ``group_count``: the groups that ``count`` numbers take, or None for one group.

    Numba compiles a separate variant for None, with no loops over groups. That second compilation
    pays only in single precision and without index checks, so otherwise one group is 1.
    """
    return -(-count // WIDTH) if count > WIDTH or like.itemsize > 4 or CHECKED else None
