"""Code that stores the first numbers of a vector, and leaves the memory after them alone."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from unfolded_vmbp.kernels.simd import lanes
from unfolded_vmbp.kernels.simd.grids import INTP
from unfolded_vmbp.kernels.simd.lanes import INT32
from unfolded_vmbp.kernels.simd.processor import has_avx512


def first_lanes(builder: Any, size: int, count: Any) -> Any:
    """The mask of the first ``count`` of ``size`` lanes."""
    numbers = ir.Constant(ir.VectorType(INT32, size), list(range(size)))
    count = lanes.broadcast(builder, builder.trunc(count, INT32))
    count = builder.shuffle_vector(count, count, ir.Constant(numbers.type, None))
    return builder.icmp_signed("<", numbers, count)


def _by_mask(builder: Any, values: list[Any], places: list[Any], count: Any) -> None:
    kind = values[0].type
    # The form with an alignment, which LLVM 22 converts to its own as it reads the module.
    name = f"llvm.masked.store.{lanes.suffix(kind)}.p0"
    mask = first_lanes(builder, kind.count, count)
    for value, place in zip(values, places, strict=True):
        place = builder.bitcast(place, kind.as_pointer())
        lanes.call(builder, name, ir.VoidType(), value, place, INT32(1), mask)


def _run_at(builder: Any, address: Any, offset: Any, kind: Any) -> Any:
    first = builder.gep(builder.bitcast(address, kind.element.as_pointer()), [offset])
    return builder.bitcast(first, kind.as_pointer())


def _by_runs(builder: Any, values: list[Any], places: list[Any], count: Any) -> None:
    """Copy a run of numbers for each bit of the count, which is less than a vector has."""
    size, number = values[0].type.count, values[0].type.element
    copies = [cgutils.alloca_once_value(builder, value) for value in values]
    count = builder.select(builder.icmp_signed(">", count, INTP(0)), count, INTP(0))
    for run in (1 << bit for bit in range((size - 1).bit_length())):
        kind, done = ir.VectorType(number, run), builder.and_(count, INTP(-2 * run))
        with builder.if_then(cgutils.is_true(builder, builder.and_(count, INTP(run)))):
            for both in zip(copies, places, strict=True):
                source, place = (_run_at(builder, address, done, kind) for address in both)
                builder.store(builder.load(source, align=1, typ=kind), place, align=1)


def store_leading(builder: Any, values: list[Any], places: list[Any], count: Any) -> None:
    """Store up to ``count`` numbers of each vector at its address."""
    if has_avx512():
        return _by_mask(builder, values, places, count)
    kind = values[0].type
    with builder.if_else(builder.icmp_signed(">=", count, INTP(kind.count))) as (whole, part):
        with whole:
            for value, place in zip(values, places, strict=True):
                builder.store(value, builder.bitcast(place, kind.as_pointer()), align=1)
        with part:
            _by_runs(builder, values, places, count)
