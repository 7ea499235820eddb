"""A Numba type for 16 floats in SIMD registers.

Numba's loop vectoriser gives up on short loops and on reductions, which is all that these kernels
have. LLVM's vector type says it directly, and LLVM splits it to fit any CPU's registers.
Arithmetic works between lanes, or lanes and a number, and keeps the lanes' precision. Indices
count elements of the flattened C-contiguous array and are not checked.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model
from numpy.polynomial.chebyshev import Chebyshev, cheb2poly

WIDTH = 16
_FLAGS = ("contract",)
_INT32 = ir.IntType(32)


class LanesType(types.Type):
    """``WIDTH`` numbers of one floating-point type."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _mask(indices: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INT32, WIDTH), list(indices))


def _spread(context: Any, builder: Any, value: Any, given: types.Type, lanes: LanesType) -> Any:
    if given == lanes:
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, lanes.dtype), _INT32(0)
    )
    return builder.shuffle_vector(first, empty, _mask([0] * WIDTH))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _lanewise(build: Callable[..., Any], *given: types.Type) -> Any:
    """Signature and code generator for ``build``, with plain numbers spread over the lanes."""
    lanes = next(kind for kind in given if isinstance(kind, LanesType))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, given, strict=True)
        return build(builder, *(_spread(context, builder, *pair, lanes) for pair in pairs))

    return lanes(*given), generate


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *args: Any) -> Any:
        vector = args[0].type
        suffix = f"v{WIDTH}f{32 if isinstance(vector.element, ir.FloatType) else 64}"
        kind = ir.FunctionType(vector, [vector] * len(args))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
        return builder.call(function, args)

    return build


def _arithmetic(instruction: str, *operators: Any) -> None:
    @intrinsic
    def operate(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda ir_, x, y: getattr(ir_, instruction)(x, y, flags=_FLAGS), a, b)

    def choose(a: Any, b: Any) -> Any:
        if isinstance(a, LanesType) or isinstance(b, LanesType):
            return lambda a, b: operate(a, b)
        return None

    for each in operators:
        overload(each, strict=False)(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _is_buffer(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The ``WIDTH`` elements from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        address = builder.bitcast(_address(context, builder, signature, args), vector.as_pointer())
        return builder.load(address, align=1, typ=vector)

    return (LanesType(array.dtype)(array, index), generate) if _is_buffer(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write ``value`` to the ``WIDTH`` elements from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    valid = _is_buffer(array) and value == LanesType(array.dtype)
    return (types.none(array, index, value), generate) if valid else None


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """The one element at ``index``, without NumPy's wrap-around of negative indices."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return (array.dtype(array, index), generate) if _is_buffer(array) else None


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the one element at ``index``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = context.cast(builder, args[2], value, array.dtype)
        builder.store(item, _address(context, builder, signature, args))
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _is_buffer(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching the cache line at ``index``. An index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])
        return context.get_dummy_value()

    return types.none(array, index), generate


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """Lanes of zero in the precision of an array or of other lanes."""
    lanes = LanesType(like.dtype)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for step in (8, 4, 2, 1):
            partner = builder.shuffle_vector(value, value, _mask(i ^ step for i in range(WIDTH)))
            value = builder.fadd(value, partner)
        return builder.extract_element(value, _INT32(0))

    return a.dtype(a), generate


@intrinsic
def evens(typing: Any, a: Any, b: Any) -> Any:
    """Elements 0, 2, 4, … of ``a`` followed by ``b``: the real parts of complex numbers."""
    return _lanewise(lambda ir_, x, y: ir_.shuffle_vector(x, y, _mask(range(0, 32, 2))), a, b)


@intrinsic
def odds(typing: Any, a: Any, b: Any) -> Any:
    """Elements 1, 3, 5, … of ``a`` followed by ``b``: the imaginary parts."""
    return _lanewise(lambda ir_, x, y: ir_.shuffle_vector(x, y, _mask(range(1, 32, 2))), a, b)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where a < b, and ``otherwise`` elsewhere, which includes NaN."""

    def build(ir_: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
        return ir_.select(ir_.fcmp_ordered("<", x, y), yes, no)

    return _lanewise(build, a, b, then, otherwise)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair; ``b`` if either is NaN."""
    return _lanewise(lambda ir_, x, y: ir_.select(ir_.fcmp_ordered("<", x, y), x, y), a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of each pair; ``b`` if either is NaN."""
    return _lanewise(lambda ir_, x, y: ir_.select(ir_.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    """√a."""
    return _lanewise(_llvm("sqrt"), a)


@intrinsic
def floor(typing: Any, a: Any) -> Any:
    """⌊a⌋."""
    return _lanewise(_llvm("floor"), a)


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    """|a|."""
    return _lanewise(_llvm("fabs"), a)


@intrinsic
def copysign(typing: Any, a: Any, b: Any) -> Any:
    """|a| with the sign of ``b``."""
    return _lanewise(_llvm("copysign"), a, b)


@intrinsic
def below(typing: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i is set if lane i of ``a`` is less than ``b``."""

    def build(ir_: Any, x: Any, y: Any) -> Any:
        bits = ir_.bitcast(ir_.fcmp_ordered("<", x, y), ir.IntType(WIDTH))
        return ir_.zext(bits, ir.IntType(64))

    return types.int64(a, b), _lanewise(build, a, b)[1]


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """The number of set bits."""
    return bits(bits), lambda context, builder, signature, args: builder.ctpop(args[0])


def approximation(function: Callable[[Any], Any]) -> Any:
    """Compile a smooth ``function`` on [-1, 1] as a Chebyshev series, to the lanes' precision."""
    series = Chebyshev.interpolate(function, 96).coef

    @intrinsic
    def evaluate(typing: Any, x: Any) -> Any:
        needed = np.abs(series) > (3e-8 if x.dtype == types.float32 else 5e-14)
        terms = series[: np.flatnonzero(needed)[-1] + 1]

        powers = cheb2poly(terms)

        def build(ir_: Any, value: Any) -> Any:
            def constant(number: float) -> Any:
                return ir.Constant(
                    value.type, [ir.Constant(value.type.element, float(number))] * WIDTH
                )

            def fused(a: Any, b: Any, c: Any) -> Any:
                return ir_.fadd(ir_.fmul(a, b, flags=_FLAGS), c, flags=_FLAGS)

            # Horner's rule takes half the operations, but is only safe if its terms do not cancel.
            if np.abs(powers).sum() < 4 * np.abs(terms).sum():
                return reduce(lambda acc, c: fused(acc, value, c), map(constant, powers[::-1]))
            twice, last, before = ir_.fadd(value, value), constant(0), constant(0)
            for degree, term in reversed(list(enumerate(terms))):
                rest = ir_.fsub(constant(term), before)
                last, before = fused(twice if degree else value, last, rest), last
            return last

        return _lanewise(build, x)

    return evaluate
