"""Between the rows of NumPy arrays and lanes: rows of any length, and one row for each lane."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd import grids, lanes
from unfolded_vmbp.kernels.simd.grids import INTP, Grid, at, load, prefetch, put
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, LanesType, if_less, lane_numbers

_SHORT = 2
"""Up to this many numbers a row are moved one by one, sooner than by a transposition."""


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


@helper
def store_first(array: Floats, index: int, count: int, value: Lanes, buffer: Grid) -> None:
    """Write the first ``count`` lanes from ``index`` on. ``buffer [1]`` is overwritten."""
    if count >= WIDTH:
        store(array, index, value)
    else:
        buffer[0] = value
        for i in range(count):
            put(array, index + i, buffer.scalar[i])


def _exchanged(builder: Any, rows: list[Any], distance: int, size: int, span: int) -> list[Any]:
    """Interleave runs of ``size`` lanes of rows ``distance`` apart, within every ``span`` lanes."""
    found = list(rows)
    for first in (i for i in range(WIDTH) if not i & distance):
        for half in (0, 1):
            places = [
                lane // span * span
                + half * span // 2
                + lane % span // (2 * size) * size
                + lane % size
                + WIDTH * (lane // size % 2)
                for lane in range(WIDTH)
            ]
            found[first + half * distance] = builder.shuffle_vector(
                rows[first], rows[first + distance], lanes.indices(places)
            )
    return found


def _write_transposed(
    context: Any, builder: Any, rows: list[Any], kind: Any, out: Any, start: Any
) -> None:
    # Each step is one instruction a register, on any width of register.
    for step in ((1, 1, 4), (2, 2, 4), (4, 4, 8), (8, 8, 16)):
        rows = _exchanged(builder, rows, *step)
    writing = types.none(kind, types.intp, kind.lanes)
    for i, value in enumerate(rows):
        column = INTP(i & ~3 | (i & 1) << 1 | (i & 2) >> 1)
        grids.assign(context, builder, writing, (out, builder.add(start, column), value))


@intrinsic
def transpose(typing: Any, square: Any, out: Any, start: Any) -> Any:
    """Write the transpose of the real ``square [16]`` to ``out[start:]``, which may be itself."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reading = square.lanes(square, types.intp)
        rows = [grids.get(context, builder, reading, (args[0], INTP(i))) for i in range(WIDTH)]
        _write_transposed(context, builder, rows, out, *args[1:])
        return context.get_dummy_value()

    return types.none(square, out, types.intp), generate


@intrinsic
def _read_square(typing: Any, array: Any, rows: Any, offset: Any, out: Any, start: Any) -> Any:
    """Write the transpose of ``array[rows, offset : offset + 16]`` to ``out[start:]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stride = builder.extract_value(
            context.make_array(array)(context, builder, args[0]).shape, 1
        )
        vector, found = context.get_value_type(out.lanes), []
        for lane in map(INTP, range(WIDTH)):
            row = grids.element(context, builder, types.none(rows, types.intp), (args[1], lane))
            place = (args[0], builder.add(builder.mul(builder.load(row), stride), args[2]))
            address = grids.element(
                context, builder, types.none(array, types.intp), place, INTP(WIDTH)
            )
            found.append(
                builder.load(builder.bitcast(address, vector.as_pointer()), align=1, typ=vector)
            )
        _write_transposed(context, builder, found, out, *args[3:])
        return context.get_dummy_value()

    fits = grids.is_buffer(array) and array.dtype == out.dtype
    return (types.none(array, rows, types.intp, out, types.intp), generate) if fits else None


@routine
def read_parts(array: Floats, rows: Indices, offset: int, length: int, out: Grid) -> None:
    """Write ``length`` numbers from ``offset`` on of the ``rows [16]`` to ``out``, a row a lane.

    ``array`` has two axes. ``out`` has the array's precision, and whole groups of 16 places.
    """
    last = 0
    for lane in range(WIDTH):
        last = max(last, at(rows, lane))
    for first in range(0, length, WIDTH):
        if length - first > _SHORT and last * array.shape[1] + offset + first + WIDTH <= array.size:
            _read_square(array, rows, offset + first, out, first)
        else:
            for i in range(first, min(length, first + WIDTH)):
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

    Lane i's go to the places from ``first + i·stride`` on. ``rows``, which has whole groups of 16
    places, is overwritten.
    """
    whole = length - length % WIDTH
    if stride == length:
        _prefetch_rows(out, first + WIDTH * stride, length)
    if stride == length and length - whole > _SHORT:
        # Each row's end runs into the next rows, which are written after it.
        square, end = grids.part(rows, whole), first + count * stride
        transpose(square, square, 0)
        for lane in range(count):
            place = first + lane * stride + whole
            if place + WIDTH <= end:
                store(out, place, square[lane])
            else:
                for i in range(length - whole):
                    put(out, place + i, square.scalar[lane, i])
    else:
        for i in range(whole, length):
            for lane in range(count):
                put(out, first + lane * stride + i, rows.scalar[i, lane])
    for start in range(0, whole, WIDTH):
        square = grids.part(rows, start)
        transpose(square, square, 0)
        for lane in range(count):
            store(out, first + lane * stride + start, square[lane])


@helper
def write_columns(rows: Grid, first: int, count: int, out: Floats) -> None:
    """Write ``count`` lanes of each row to ``out[:, first:]``. The first row is overwritten."""
    for i in range(rows.shape[0]):
        store_first(out, i * out.shape[1] + first, count, rows[i], rows)


@helper
def consecutive(first: int, stop: int, out: Indices) -> int:
    """Write the 16 rows from ``first`` on, with the last repeated at ``stop``. Return how many."""
    for lane in range(WIDTH):
        put(out, lane, min(first + lane, stop - 1))
    return min(WIDTH, stop - first)
