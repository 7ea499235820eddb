"""Products and inverses of the matrices that NumPy holds: real or complex, and of any size.

A matrix may be a slice of another. Those that are read or written in lanes need contiguous rows.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numpy.typing import NDArray

from unfolded_vmbp.kernels.runtime.compiling import CHECKED, helper, routine
from unfolded_vmbp.kernels.simd import lanes
from unfolded_vmbp.kernels.simd.grids import INTP, keep_small
from unfolded_vmbp.kernels.simd.lanes import FLAGS, INT32, WIDTH, LanesType, plus_product
from unfolded_vmbp.kernels.simd.stores import first_lanes, store_leading

Array = NDArray[Any]
_ROWS = 3
"""The rows of a product that stay in registers together."""


def _lanes_of(matrix: types.Array) -> LanesType:
    real = getattr(matrix.dtype, "underlying_float", matrix.dtype)
    return LanesType(real, lanes.is_complex(matrix.dtype))


def _constant(numbers: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(INT32, len(numbers)), list(numbers))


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


def _masked_load(builder: Any, floats: ir.VectorType, address: Any, count: Any) -> Any:
    address = builder.bitcast(address, floats.as_pointer())
    mask, zeros = first_lanes(builder, floats.count, count), ir.Constant(floats, None)
    name = f"llvm.masked.load.{lanes.suffix(floats)}.p0"
    return lanes.call(builder, name, floats, address, INT32(4), mask, zeros)


@intrinsic
def read(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """``matrix[row, column:]`` as lanes, with zeros beyond the row's end."""
    kind = _lanes_of(matrix)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats = ir.VectorType(context.get_value_type(kind.dtype), WIDTH * (1 + kind.is_complex))
        found = _masked_load(builder, floats, *_place(context, builder, signature, args))
        if not kind.is_complex:
            return found
        picks = (_constant(range(part, 2 * WIDTH, 2)) for part in (0, 1))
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
            order = _constant([i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)])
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
def _strided(typing: Any, matrix: Any) -> Any:
    """The matrix, in a type that says nothing of its layout, so that a routine compiles once."""
    kind = matrix.copy(layout="A")
    return kind(matrix), lambda context, ir_, _, args: impl_ret_borrowed(context, ir_, kind, *args)


@intrinsic
def _as_floats(typing: Any, matrix: Any) -> Any:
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


@intrinsic
def _joined(typing: Any, sums: Any, conjugate: Any) -> Any:
    """Σ a·b as floats, from Σ Re a·b + j·Σ Im a·b with b as floats; or with the flag, Σ a*·b."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, *imag = lanes.unpack(context, builder, args[0], sums, sums.dtype)
        if not imag:
            return real
        swapped = builder.shuffle_vector(*imag, *imag, lanes.indices(i ^ 1 for i in range(WIDTH)))
        signs = ir.Constant(real.type, [-1.0, 1.0] * (WIDTH // 2))
        signs = builder.select(args[1], builder.fneg(signs), signs)
        return builder.fadd(real, builder.fmul(signs, swapped, flags=FLAGS), flags=FLAGS)

    return sums.real(sums, types.boolean), generate


@routine
def _product(out: Array, a: Array, b: Array, conjugate: bool, sign: int) -> None:
    """Add ``sign``·a·b to ``out``, or with a sign of 0 overwrite it. Both are given as floats.

    So b's real and imaginary parts stay side by side, and nothing is shuffled within the sum.
    """
    keep_small()
    last = len(out) - 1
    for j in range(0, out.shape[1], WIDTH):
        for i in range(0, len(out), _ROWS):
            i1, i2 = min(i + 1, last), min(i + 2, last)
            s0 = s1 = s2 = blank(a)
            for k in range(len(b)):
                row = read(b, k, j)
                s0, s1 = plus_product(s0, a[i, k], row), plus_product(s1, a[i1, k], row)
                s2 = plus_product(s2, a[i2, k], row)
            for own in range(i, i2 + 1):
                found = _joined(s0, conjugate)
                write(out, own, j, read(out, own, j) + sign * found if sign else found)
                s0, s1 = s1, s2


@helper
def multiply(out: Array, a: Array, b: Array) -> None:
    """out = a·b. The rows of ``a`` need not be contiguous."""
    _product(_as_floats(out), _strided(a), _as_floats(b), np.bool_(False), 0)


@helper
def adjoint_product(out: Array, a: Array, b: Array, sign: int) -> None:
    """out += sign·aᴴ·b, or with a sign of 0, out = aᴴ·b."""
    _product(_as_floats(out), _strided(a.T), _as_floats(b), np.bool_(True), sign)


@helper
def scale_row(out: Array, row: int, at: int, factor: complex, x: Array, e: int, count: int) -> None:
    """``factor·x[e, :count]`` to ``out[row, at:]``. The rest of the last group is overwritten."""
    for j in range(0, 2 * count, WIDTH):
        found = _joined(factor * read(_as_floats(x), e, j), False)
        write(_as_floats(out), row, 2 * at + j, found)


@helper
def add_row(matrix: Array, row: int, factor: complex, source: int, first: int, stop: int) -> None:
    """Add ``factor`` times the row ``source``, in the groups from ``first`` that reach ``stop``."""
    for j in range(first, stop, WIDTH):
        write(matrix, row, j, plus_product(read(matrix, row, j), factor, read(matrix, source, j)))


@routine
def _invert(system: Array, root: Array, inverse: Array) -> None:
    keep_small()
    size, columns = system.shape
    for first in range(0, size, _ROWS):
        stop = min(first + _ROWS, size)
        above = system[:first, first:stop]
        adjoint_product(system[first:stop, first:], above, system[:first, first:], -1)
        for j in range(0, size, WIDTH):
            if j < first:
                known = root[j:first, j : j + WIDTH]
                adjoint_product(root[first:stop, j : j + WIDTH], above[j:], known, 0)
            else:
                for i in range(first, stop):
                    write(root, i, j, blank(root))
        for i in range(first, stop):
            root[i, i] = -1  # until it is scaled, the row holds its negative
            for k in range(first, i):
                factor = system[k, i].conjugate()
                add_row(system, i, -factor, k, first, columns)
                add_row(root, i, factor, k, 0, stop)
            scale = 1 / np.sqrt(system[i, i].real)
            for j in range(first, columns, WIDTH):
                write(system, i, j, read(system, i, j) * scale)
            for j in range(0, stop, WIDTH):
                write(root, i, j, read(root, i, j) * -scale)
    for i in range(0, size, WIDTH):
        lower = root[i:, : i + WIDTH]
        adjoint_product(inverse[i : i + WIDTH, : i + WIDTH], lower[:, i:], lower, 0)
    for i in range(size):
        for j in range(i):
            inverse[j, i] = inverse[i, j].conjugate()


@helper
def invert(system: Array, root: Array, inverse: Array) -> None:
    """Invert a positive definite G = UᴴU, by Cholesky's method.

    Args:
        system: [G, z], of which G's upper triangle is read. It becomes [U, U⁻ᴴ·z].
        root, inverse: these become U⁻ᴴ and G⁻¹.
    """
    _invert(_strided(system), _strided(root), _strided(inverse))
