"""Reading and writing, in lanes, the matrices that NumPy holds: real or complex, and of any size.

A matrix may be a slice of another. Those that are read or written in lanes need contiguous rows.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numpy.typing import NDArray

from unfolded_vmbp.kernels.runtime.compiling import CHECKED
from unfolded_vmbp.kernels.simd import lanes
from unfolded_vmbp.kernels.simd.grids import INTP
from unfolded_vmbp.kernels.simd.lanes import INT32, WIDTH, LanesType
from unfolded_vmbp.kernels.simd.stores import first_lanes, store_leading

Array = NDArray[Any]


def _lanes_of(matrix: types.Array) -> LanesType:
    real = getattr(matrix.dtype, "underlying_float", matrix.dtype)
    return LanesType(real, lanes.is_complex(matrix.dtype))


def _place(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """The address of a matrix's entry, and the number of floats from there to the row's end."""
    kind, matrix = _lanes_of(signature.args[0]), context.make_array(signature.args[0])
    matrix = matrix(context, builder, args[0])
    row, column = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2))
    shape, parts = cgutils.unpack_tuple(builder, matrix.shape), 1 + kind.is_complex
    for index, size in zip((row, column), shape, strict=True) if CHECKED else ():
        cgutils.do_boundscheck(context, builder, index, size)
    offset = builder.mul(row, builder.extract_value(matrix.strides, 0))
    first = builder.gep(builder.bitcast(matrix.data, cgutils.voidptr_t), [offset])
    address = builder.gep(builder.bitcast(first, matrix.data.type), [column])
    return address, builder.mul(builder.sub(shape[1], column), INTP(parts))


@intrinsic
def read(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """``matrix[row, column:]`` as lanes, with zeros beyond the row's end."""
    kind = _lanes_of(matrix)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats = ir.VectorType(context.get_value_type(kind.dtype), WIDTH * (1 + kind.is_complex))
        address, count = _place(context, builder, signature, args)
        address = builder.bitcast(address, floats.as_pointer())
        mask, zeros = first_lanes(builder, floats.count, count), ir.Constant(floats, None)
        name = f"llvm.masked.load.{lanes.suffix(floats)}.p0"
        found = lanes.call(builder, name, floats, address, INT32(4), mask, zeros)
        if not kind.is_complex:
            return found
        picks = (lanes.indices(range(part, 2 * WIDTH, 2)) for part in (0, 1))
        return lanes.pack(builder, [builder.shuffle_vector(found, found, each) for each in picks])

    return kind(matrix, row, column), generate


@intrinsic
def write(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Set ``matrix[row, column:]`` to as many of the lanes as the row has room for."""
    kind = _lanes_of(matrix)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, count = _place(context, builder, signature, args)
        floats, *imag = lanes.unpack(context, builder, args[3], value, kind.dtype)
        if imag:
            order = lanes.indices([i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)])
            floats = builder.shuffle_vector(floats, imag[0], order)
        store_leading(builder, [floats], [address], count)
        return context.get_dummy_value()

    fits = value.is_complex == kind.is_complex
    return (types.none(matrix, row, column, value), generate) if fits else None


@intrinsic
def blank(typing: Any, matrix: Any) -> Any:
    """Zeros, of the type that ``read`` gives."""
    kind = _lanes_of(matrix)
    return kind(matrix), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def strided(typing: Any, matrix: Any) -> Any:
    """The matrix, in a type that says nothing of its layout, so that a routine compiles once."""
    kind = matrix.copy(layout="A")
    return kind(matrix), lambda context, ir_, _, args: impl_ret_borrowed(context, ir_, kind, *args)


@intrinsic
def as_floats(typing: Any, matrix: Any) -> Any:
    """A view of a matrix with contiguous rows, in which a complex entry is two columns."""
    real, parts = _lanes_of(matrix).dtype, 1 + lanes.is_complex(matrix.dtype)
    kind = matrix.copy(dtype=real, layout="A")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = context.make_array(matrix)(context, builder, args[0])
        view, size = context.make_array(kind)(context, builder), INTP(real.bitwidth // 8)
        rows, columns = cgutils.unpack_tuple(builder, given.shape)
        context.populate_array(
            view,
            data=builder.bitcast(given.data, view.data.type),
            shape=[rows, builder.mul(columns, INTP(parts))],
            strides=[builder.extract_value(given.strides, 0), size],
            itemsize=size,
            meminfo=None,
        )
        return view._getvalue()

    return kind(matrix), generate
