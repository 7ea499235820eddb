"""Moving numbers between lanes by their values: picking, sorting and packing.

AVX-512 has one instruction to pick by index, and one to pack by a condition. AVX2 can pick from
eight numbers in single precision, which serves for both. Anything else gets LLVM's general form.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from unfolded_vmbp.kernels.simd import grids, lanes
from unfolded_vmbp.kernels.simd.grids import INTP, GridType, View
from unfolded_vmbp.kernels.simd.lanes import INT32, WIDTH, LanesType
from unfolded_vmbp.kernels.simd.processor import has_avx2_alone, has_avx512

_BIT = ir.IntType(1)
_MOST_GROUPS = 8
"""``pick`` permutes each group of a row up to this length. From a longer one it loads each lane."""

_HALF = WIDTH // 2
_SET_BITS = [
    sum(lane << 8 * i for i, lane in enumerate(lane for lane in range(_HALF) if bits >> lane & 1))
    for bits in range(2**_HALF)
]
"""The places of each byte's set bits, one in each byte of a word."""


def _picks_by_halves(dtype: types.Float) -> bool:
    return dtype.bitwidth == 32 and has_avx2_alone()


def _from_half(builder: Any, half: Any, places: Any) -> Any:
    """AVX2's pick from eight floats, which reads only the last three bits of each place."""
    return lanes.call(builder, "llvm.x86.avx2.permps", half.type, half, places)


def _permuted_by_halves(builder: Any, value: Any, places: Any) -> Any:
    sources, halves = lanes.registers(builder, value, _HALF), []
    for some in lanes.registers(builder, places, _HALF):
        half = builder.and_(some, ir.Constant(some.type, [_HALF] * _HALF))
        low = builder.icmp_signed("==", half, ir.Constant(some.type, None))
        halves.append(builder.select(low, *(_from_half(builder, x, some) for x in sources)))
    return builder.shuffle_vector(*halves, lanes.indices(range(WIDTH)))


def _packed_half(context: Any, builder: Any, half: Any, bits: Any) -> Any:
    words = ir.Constant(ir.ArrayType(ir.IntType(64), len(_SET_BITS)), _SET_BITS)
    table = context.insert_unique_const(builder.module, "set_bits", words)
    word = builder.load(builder.gep(table, [INTP(0), builder.zext(bits, INTP)]))
    places = builder.bitcast(word, ir.VectorType(ir.IntType(8), _HALF))
    return _from_half(builder, half, builder.zext(places, ir.VectorType(INT32, _HALF)))


def _permuted(builder: Any, value: Any, places: Any) -> Any:
    if isinstance(value.type.element, ir.FloatType):
        return lanes.call(builder, "llvm.x86.avx512.permvar.sf.512", value.type, value, places)
    low, high = lanes.registers(builder, value, WIDTH // 2)
    wide = builder.zext(places, ir.VectorType(ir.IntType(64), WIDTH))
    halves = [
        lanes.call(builder, "llvm.x86.avx512.vpermi2var.pd.512", low.type, low, half, high)
        for half in lanes.registers(builder, wide, WIDTH // 2)
    ]
    return builder.shuffle_vector(*halves, lanes.indices(range(WIDTH)))


def _gathered(context: Any, builder: Any, kind: GridType, row: Any, places: Any) -> Any:
    by_number = kind.numbers
    parts = [ir.Constant(context.get_value_type(kind.lanes.real), None)] * (kind.floats // WIDTH)
    for lane in map(INT32, range(WIDTH)):
        place = builder.extract_element(places, lane)
        reading = kind.lanes.number(by_number, types.uint32)
        number = grids.get(context, builder, reading, (row, place))
        values = [builder.extract_value(number, i) for i in (0, 1)] if parts[1:] else [number]
        parts = [builder.insert_element(*both, lane) for both in zip(parts, values, strict=True)]
    return lanes.pack(builder, parts)


@intrinsic
def pick(typing: Any, row: Any, places: Any) -> Any:
    """``row.scalar[place]`` for the whole number in each lane of ``places``.

    They must lie within the row. The checked mode tests that only where it would leave its memory.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(args[1], ir.VectorType(INT32, WIDTH))
        permute = _permuted_by_halves if _picks_by_halves(row.dtype) else _permuted
        if permute is _permuted and not has_avx512():
            return _gathered(context, builder, row, args[0], whole)
        view = View.of(builder, args[0])
        result = cgutils.alloca_once(builder, context.get_value_type(row.lanes))
        groups = row.sizes(builder, view)[0]

        def from_group(g: Any) -> list[Any]:
            value = grids.get(context, builder, row.lanes(row, types.intp), (args[0], g))
            parts = lanes.unpack(context, builder, value, row.lanes, row.dtype)
            return [permute(builder, part, whole) for part in parts]

        few = builder.icmp_signed("<=", groups, INTP(_MOST_GROUPS))
        with builder.if_else(few, likely=True) as (in_registers, in_memory):
            with in_registers:
                builder.store(lanes.pack(builder, from_group(INTP(0))), result)
                with cgutils.for_range(builder, groups, INTP(1)) as loop:
                    first = builder.mul(builder.trunc(loop.index, INT32), INT32(WIDTH))
                    reached = builder.icmp_signed(">=", whole, lanes.broadcast(builder, first))
                    old = lanes.unpack(context, builder, builder.load(result), row.lanes, row.dtype)
                    both = zip(from_group(loop.index), old, strict=True)
                    parts = [builder.select(reached, *each) for each in both]
                    builder.store(lanes.pack(builder, parts), result)
            with in_memory:
                builder.store(_gathered(context, builder, row, args[0], whole), result)
        return builder.load(result)

    fits = isinstance(row, GridType) and row.axes == 1 and isinstance(places, LanesType)
    return (row.lanes(row, places), generate) if fits else None


def _extreme(builder: Any, name: str, a: Any, b: Any) -> Any:
    found = lanes.call(builder, f"llvm.{name}.{lanes.suffix(a.type)}", a.type, a, b)
    found.fastmath.add("nnan")
    return found


def _sorter(runs: tuple[int, ...], rising: bool) -> Any:
    """The stages of a bitonic network that leave runs of these lengths in order."""

    def build(builder: Any, x: Any) -> Any:
        for run in runs:
            for step in (step for step in (8, 4, 2, 1) if step < run):
                other = builder.shuffle_vector(x, x, lanes.indices(i ^ step for i in range(WIDTH)))
                # Not selects, which LLVM would merge with the next shuffle into slow masks.
                ends = [_extreme(builder, name, x, other) for name in ("minnum", "maxnum")]
                high = [(bool(i & step) != bool(i & run)) == rising for i in range(WIDTH)]
                x = builder.shuffle_vector(
                    *ends, lanes.indices(i + WIDTH * high[i] for i in range(WIDTH))
                )
        return x

    return intrinsic(lambda typing, a: lanes.lanewise(build, a))


ascending, descending = _sorter((2, 4, 8, 16), True), _sorter((2, 4, 8, 16), False)
"""The lanes in order. They must not be NaN."""
merged = _sorter((16,), True)
"""``ascending``, for lanes that rise and then fall."""


@intrinsic
def append(typing: Any, row: Any, count: Any, value: Any, chosen: Any) -> Any:
    """Write the lanes of ``value`` whose bits are set in ``chosen`` to ``row.scalar[count:]``.

    The numbers after them, up to ``count + WIDTH``, may be overwritten too.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        by_number = types.none(row.numbers, types.intp)
        grids.locate(context, builder, by_number, (args[0], builder.add(args[1], INTP(WIDTH - 1))))
        place = grids.locate(context, builder, by_number, args[:2])[1]
        wide, by_halves = has_avx512(), _picks_by_halves(row.dtype)
        size = 512 // row.dtype.bitwidth if wide else _HALF if by_halves else WIDTH
        for i, part in enumerate(lanes.registers(builder, args[2], size)):
            bits = builder.trunc(builder.lshr(args[3], args[3].type(i * size)), ir.IntType(size))
            mask = builder.bitcast(bits, ir.VectorType(_BIT, size))
            name = f"v{size}f{row.dtype.bitwidth}"
            if not (wide or by_halves):
                with builder.if_then(builder.icmp_unsigned("!=", bits, bits.type(0))):
                    name = f"llvm.masked.compressstore.{name}"
                    lanes.call(builder, name, ir.VoidType(), part, place, mask)
                continue
            if by_halves:
                packed = _packed_half(context, builder, part, bits)
            else:  # packed in a register: the form that writes to memory is very slow on AMD
                name, zero = f"llvm.x86.avx512.mask.compress.{name}", ir.Constant(part.type, None)
                packed = lanes.call(builder, name, part.type, part, zero, mask)
            builder.store(packed, builder.bitcast(place, part.type.as_pointer()), align=4)
            place = builder.gep(place, [builder.ctpop(builder.zext(bits, INTP))])
        return context.get_dummy_value()

    fits = isinstance(row, GridType) and row.axes == 1 and value == row.lanes == row.lanes.real
    return (types.none(row, types.intp, value, types.int64), generate) if fits else None
