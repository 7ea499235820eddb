"""Products and inverses of the matrices that ``access`` reads and writes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd import lanes
from unfolded_vmbp.kernels.simd.grids import keep_small
from unfolded_vmbp.kernels.simd.lanes import FLAGS, WIDTH, plus_product
from unfolded_vmbp.kernels.slots.access import Array, as_floats, blank, read, strided, write

_ROWS = 3
"""The rows of a product that stay in registers together."""


@intrinsic
def _joined(typing: Any, sums: Any, conjugate: Any) -> Any:
    """Σ a·b as floats; or with the flag, Σ a*·b.

    ``sums`` is Σ a·b with b's floats taken for real numbers. So its real part is Σ Re a·b and its
    imaginary part Σ Im a·b, each with the real and imaginary parts of b side by side.
    """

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
    """Add ``sign``·a·b to ``out``, or with a sign of 0 overwrite it.

    ``out`` and ``b`` are given as floats. So their real and imaginary parts stay side by side, and
    nothing is shuffled within the sum.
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
    _product(as_floats(out), strided(a), as_floats(b), np.bool_(False), 0)


@helper
def adjoint_product(out: Array, a: Array, b: Array, sign: int) -> None:
    """out += sign·aᴴ·b, or with a sign of 0, out = aᴴ·b."""
    _product(as_floats(out), strided(a.T), as_floats(b), np.bool_(True), sign)


@helper
def scale_row(out: Array, row: int, at: int, factor: complex, x: Array, e: int, count: int) -> None:
    """``factor·x[e, :count]`` to ``out[row, at:]``.

    The rest of the last group is overwritten, so a row's blocks are written from left to right.
    """
    for j in range(0, 2 * count, WIDTH):
        found = _joined(factor * read(as_floats(x), e, j), False)
        write(as_floats(out), row, 2 * at + j, found)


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
    _invert(strided(system), strided(root), strided(inverse))
