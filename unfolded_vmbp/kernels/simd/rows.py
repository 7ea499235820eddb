"""Between the rows of NumPy arrays and lanes: rows of any length, and one row for each lane."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd import grids, lanes
from unfolded_vmbp.kernels.simd.grids import INTP, Grid, at, load, part, prefetch
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, LanesType, if_less, lane_numbers
from unfolded_vmbp.kernels.simd.stores import store_leading
from unfolded_vmbp.kernels.simd.strips import STRIP, read_strip, write_strip

_NUMBERS = ir.VectorType(ir.IntType(64), WIDTH)
_SHORT = 2
"""Up to this many numbers a row are read one by one, sooner than by a transposition."""


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write real lanes to the ``WIDTH`` elements of the flattened ``array`` from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (vector,) = lanes.unpack(context, builder, args[2], value, array.dtype)
        address = grids.element(context, builder, signature, args, INTP(WIDTH))
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if grids.is_buffer(array) else None


@intrinsic
def _load_to_end(typing: Any, array: Any, index: Any) -> Any:
    """``load``, with zeros for what lies beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        memory = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        builder.store(ir.Constant(vector, None), memory)
        start = context.cast(builder, args[1], index, types.intp)
        left = builder.sub(context.make_array(array)(context, builder, args[0]).nitems, start)
        source = grids.element(context, builder, signature, args, INTP(1))
        cgutils.raw_memcpy(builder, memory, source, left, array.dtype.bitwidth // 8)
        return builder.load(memory)

    return (LanesType(array.dtype)(array, index), generate) if grids.is_buffer(array) else None


@helper
def load_some(array: Floats, index: int) -> Lanes:
    """``load`` for any ``index`` within the array. Lanes beyond a row's end mean nothing."""
    return load(array, index) if index + WIDTH <= array.size else _load_to_end(array, index)


@helper
def load_first(array: Floats, index: int, count: int) -> Lanes:
    """The ``count`` elements from ``index`` on, and zeros in any lanes that are left."""
    found = load_some(array, index)
    return found if count >= WIDTH else if_less(lane_numbers(array), count, found, 0.0)


@intrinsic
def store_first(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """``store`` of the first ``count`` lanes alone."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors, size = lanes.unpack(context, builder, args[3], value, array.dtype), INTP(WIDTH)
        count = builder.select(builder.icmp_signed("<", args[2], size), args[2], size)
        address = grids.element(context, builder, signature, args, count)
        store_leading(builder, vectors, [address], count)
        return context.get_dummy_value()

    fits = grids.is_buffer(array) and not value.is_complex
    return (types.none(array, index, types.intp, value), generate) if fits else None


def _numbers_at(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of the 16 whole numbers of the first argument, as one vector."""
    first = grids.address(context, builder, signature.args[0], args[0], INTP(0), INTP(WIDTH))
    return builder.bitcast(first, _NUMBERS.as_pointer())


@intrinsic
def _last_of(typing: Any, rows: Any) -> Any:
    """The largest of ``rows [16]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, name = _numbers_at(context, builder, signature, args), "llvm.vector.reduce.smax"
        numbers = builder.load(place, align=8, typ=_NUMBERS)
        return lanes.call(builder, f"{name}.v{WIDTH}i64", _NUMBERS.element, numbers)

    return types.int64(rows), generate


@routine
def read_parts(array: Floats, rows: Indices, offset: int, length: int, out: Grid) -> None:
    """Write ``length`` numbers from ``offset`` on of the ``rows [16]`` to ``out``, a row a lane.

    ``array`` has two axes. ``out`` has the array's precision, and whole groups of 16 places.
    """
    room = array.size - _last_of(rows) * array.shape[1] - offset
    for first in range(0, length, STRIP):
        if length - first > _SHORT and first + STRIP <= room:
            read_strip(array, rows, array.shape[1], offset + first, part(out, first))
        else:
            for i in range(first, min(length, first + STRIP)):
                for lane in range(WIDTH):
                    out.scalar[i, lane] = at(array, at(rows, lane) * array.shape[1] + offset + i)


@routine
def _prefetch_rows(array: Floats, first: int, length: int) -> None:
    for i in range(length):
        prefetch(array, first + i * WIDTH)


@helper
def read_rows(array: Floats, rows: Indices, length: int, out: Grid) -> None:
    """``read_parts`` from the rows' start. It prefetches the 16 rows that follow."""
    read_parts(array, rows, 0, length, out)
    _prefetch_rows(array, (at(rows, WIDTH - 1) + 1) * array.shape[1], array.shape[1])


@routine
def write_rows(rows: Grid, length: int, out: Floats, first: int, stride: int, count: int) -> None:
    """Write ``length`` numbers of each of ``count`` lanes to the flattened ``out``.

    Lane i's go to the places from ``first + i·stride`` on. ``rows`` has whole groups of 16 places.
    """
    if stride == length:
        _prefetch_rows(out, first + WIDTH * stride, length)
    for start in range(0, length, STRIP):
        write_strip(part(rows, start), length - start, out, first + start, stride, count)


@routine
def write_columns(rows: Grid, first: int, count: int, out: Floats) -> None:
    """Write ``count`` lanes of each row to ``out[:, first:]``."""
    for i in range(rows.shape[0]):
        store_first(out, i * out.shape[1] + first, count, rows[i])


@intrinsic
def _count_up(typing: Any, out: Any, first: Any, last: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, last = (lanes.broadcast(builder, x) for x in args[1:])
        rising = builder.add(first, ir.Constant(_NUMBERS, list(range(WIDTH))))
        numbers = builder.select(builder.icmp_signed("<", rising, last), rising, last)
        builder.store(numbers, _numbers_at(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(out, types.int64, types.int64), generate


@helper
def consecutive(first: int, stop: int, out: Indices) -> int:
    """Write the 16 rows from ``first`` on, with the last repeated at ``stop``. Return how many."""
    _count_up(out, first, stop - 1)
    return min(WIDTH, stop - first)
