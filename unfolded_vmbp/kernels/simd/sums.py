"""Many sums side by side, in a tuple of lanes that stays in the registers."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from unfolded_vmbp.kernels.simd import grids, lanes
from unfolded_vmbp.kernels.simd.grids import INTP
from unfolded_vmbp.kernels.simd.lanes import FLAGS, LanesType
from unfolded_vmbp.kernels.simd.processor import has_avx512


@intrinsic
def new_sums(typing: Any, like: Any) -> Any:
    """As many zeros as half of the processor's registers hold, in the precision of ``like``."""
    count = 512 // like.dtype.bitwidth if has_avx512() else 4
    kind = types.UniTuple(LanesType(like.dtype), count)
    return kind(like), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def plus_multiples(typing: Any, sums: Any, value: Any, array: Any, first: Any, stride: Any) -> Any:
    """Each ``sums[i]`` + ``value`` times the flattened ``array[first + i·stride]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = []
        for i, own in enumerate(cgutils.unpack_tuple(builder, args[0])):
            place = builder.add(args[3], builder.mul(args[4], INTP(i)))
            factor = builder.load(grids.address(context, builder, array, args[2], place, INTP(1)))
            term = builder.fmul(args[1], lanes.broadcast(builder, factor), flags=FLAGS)
            found.append(builder.fadd(own, term, flags=FLAGS))
        return cgutils.pack_array(builder, found)

    fits = grids.is_buffer(array) and sums.dtype == value == LanesType(array.dtype)
    return (sums(sums, value, array, types.intp, types.intp), generate) if fits else None


@intrinsic
def store_sums(typing: Any, out: Any, sums: Any) -> Any:
    """Write them to the first places of ``out``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        writing = types.none(out, types.intp, sums.dtype)
        for i, own in enumerate(cgutils.unpack_tuple(builder, args[1])):
            grids.assign(context, builder, writing, (args[0], INTP(i), own))
        return context.get_dummy_value()

    return types.none(out, sums), generate
