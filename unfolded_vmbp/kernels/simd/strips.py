"""Transposing in registers, a strip of 16 rows and eight columns at a time.

Rows i and i + 8 share a register, so loads and stores do the first step of the transposition.
"""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from unfolded_vmbp.kernels.simd import grids, lanes
from unfolded_vmbp.kernels.simd.grids import INTP
from unfolded_vmbp.kernels.simd.lanes import WIDTH
from unfolded_vmbp.kernels.simd.stores import store_leading

STRIP = WIDTH // 2


def _exchanged(builder: Any, rows: list[Any], size: int, span: int) -> list[Any]:
    """Interleave runs of ``size`` lanes of rows ``size`` apart, within every ``span`` lanes."""
    found = list(rows)
    for first in (i for i in range(STRIP) if not i & size):
        for half in (0, 1):
            places = [
                lane // span * span
                + half * span // 2
                + lane % span // (2 * size) * size
                + lane % size
                + WIDTH * (lane // size % 2)
                for lane in range(WIDTH)
            ]
            found[first + half * size] = builder.shuffle_vector(
                rows[first], rows[first + size], lanes.indices(places)
            )
    return found


def _turned(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the two squares that the halves of eight registers form."""
    # Each step is one instruction a register, on any width of register.
    for step in ((1, 4), (2, 4), (4, 8)):
        rows = _exchanged(builder, rows, *step)
    return [rows[i & 4 | (i & 1) << 1 | (i & 2) >> 1] for i in range(STRIP)]


def _columns(builder: Any, starts: list[Any]) -> list[Any]:
    """The strip whose 16 rows begin at these addresses, with a row in each lane."""
    rows = _load_all(builder, starts, STRIP)
    both = zip(rows[:STRIP], rows[STRIP:], strict=True)
    return _turned(builder, [builder.shuffle_vector(*x, lanes.indices(range(WIDTH))) for x in both])


def _places(context: Any, builder: Any, kind: Any, grid: Any, count: int) -> list[Any]:
    """The addresses of a grid's first ``count`` sets of lanes."""
    picking = types.none(kind, types.intp)
    grids.locate(context, builder, picking, (grid, INTP(count - 1)))
    first = grids.locate(context, builder, picking, (grid, INTP(0)))[1]
    return [builder.gep(first, [INTP(i * WIDTH)]) for i in range(count)]


def _load_all(builder: Any, places: list[Any], size: int) -> list[Any]:
    kind = ir.VectorType(places[0].type.pointee, size)
    return [builder.load(builder.bitcast(x, kind.as_pointer()), align=1, typ=kind) for x in places]


def _store_all(builder: Any, values: list[Any], places: list[Any]) -> None:
    for value, place in zip(values, places, strict=True):
        builder.store(value, builder.bitcast(place, value.type.as_pointer()), align=1)


@intrinsic
def transpose(typing: Any, square: Any, out: Any) -> Any:
    """Write the transpose of the real ``square [16]`` to ``out [16]``, which may be itself."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, places = (
            _places(context, builder, kind, grid, WIDTH)
            for kind, grid in zip(signature.args, args, strict=True)
        )
        right = [builder.gep(row, [INTP(STRIP)]) for row in rows]
        _store_all(builder, _columns(builder, rows) + _columns(builder, right), places)
        return context.get_dummy_value()

    return (types.none(square, out), generate) if square.lanes == out.lanes else None


@intrinsic
def read_strip(typing: Any, array: Any, rows: Any, stride: Any, offset: Any, out: Any) -> Any:
    """Write the eight numbers from each ``rows[lane]·stride + offset`` on to ``out [8]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = []
        for lane in map(INTP, range(WIDTH)):
            row = builder.load(grids.address(context, builder, rows, args[1], lane, INTP(1)))
            place = builder.add(builder.mul(row, args[2]), args[3])
            starts.append(grids.address(context, builder, array, args[0], place, INTP(STRIP)))
        places = _places(context, builder, out, args[4], STRIP)
        _store_all(builder, _columns(builder, starts), places)
        return context.get_dummy_value()

    fits = grids.is_buffer(array) and array.dtype == out.dtype
    return (types.none(array, rows, types.intp, types.intp, out), generate) if fits else None


@intrinsic
def write_strip(
    typing: Any, strip: Any, length: Any, out: Any, first: Any, stride: Any, count: Any
) -> Any:
    """``write_rows`` of ``length`` numbers, but of eight at most."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, length, _, first, stride, count = args
        columns = _load_all(builder, _places(context, builder, strip, args[0], STRIP), WIDTH)
        halves = [lanes.registers(builder, x, STRIP) for x in _turned(builder, columns)]
        is_whole = builder.icmp_signed(">=", length, INTP(STRIP))
        size, last = builder.select(is_whole, INTP(STRIP), length), builder.sub(count, INTP(1))
        values, places = [], []
        # The last lane first: those beyond the count go to the last row, and are overwritten.
        for lane in reversed(range(WIDTH)):
            row = builder.select(builder.icmp_signed("<", INTP(lane), last), INTP(lane), last)
            place = builder.add(first, builder.mul(row, stride))
            places.append(grids.address(context, builder, out, args[2], place, size))
            values.append(halves[lane % STRIP][lane // STRIP])
        with builder.if_else(is_whole) as (whole, some):
            with whole:
                _store_all(builder, values, places)
            with some:
                store_leading(builder, values, places, length)
        return context.get_dummy_value()

    fits, number = grids.is_buffer(out) and out.dtype == strip.dtype, types.intp
    return (types.none(strip, number, out, number, number, number), generate) if fits else None
