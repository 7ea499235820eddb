"""A Numba type for 16 real or complex numbers in SIMD registers.

Numba's loop vectoriser gives up on short loops and on reductions, which is all that these kernels
have. LLVM's vector type says it directly, and LLVM splits it to fit any CPU's registers.
Arithmetic works between lanes, or lanes and a number, and keeps the lanes' precision. Complex
lanes are two registers, ``.real`` and ``.imag``.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import zip_longest
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin, lower_getattr_generic
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import intrinsic, models, register_model
from numpy.polynomial.chebyshev import Chebyshev, cheb2poly

from unfolded_vmbp.kernels.simd.processor import has_avx2_alone

WIDTH = 16
EVERY_LANE = 2**WIDTH - 1
"""What ``below`` gives if it holds in every lane."""
Lanes = Any
"""A value of ``LanesType``; it exists only in compiled code."""
Parts = list[Any]
"""LLVM vectors: the real parts, and for complex lanes the imaginary parts."""

FLAGS = ("contract",)
INT32 = ir.IntType(32)


class LanesType(types.Type):
    """``WIDTH`` numbers, real or complex, in the precision of the real type ``dtype``."""

    def __init__(self, dtype: types.Float, is_complex: bool = False) -> None:
        self.dtype, self.is_complex = dtype, is_complex
        super().__init__(name=f"Lanes({dtype}, complex={is_complex})")

    @property
    def real(self) -> "LanesType":
        """The type of either part."""
        return LanesType(self.dtype)

    @property
    def number(self) -> types.Number:
        """The type of one lane."""
        return (
            getattr(types, f"complex{2 * self.dtype.bitwidth}") if self.is_complex else self.dtype
        )


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH)
        held = ir.LiteralStructType([vector, vector]) if lanes.is_complex else vector
        super().__init__(manager, lanes, held)


def indices(numbers: Any) -> ir.Constant:
    """A constant for ``shuffle_vector``."""
    numbers = list(numbers)
    return ir.Constant(ir.VectorType(INT32, len(numbers)), numbers)


def broadcast(builder: Any, value: Any) -> Any:
    """The LLVM scalar ``value`` in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, INT32(0))
    return builder.shuffle_vector(first, empty, indices([0] * WIDTH))


def registers(builder: Any, value: Any, size: int) -> list[Any]:
    """A vector in pieces of ``size`` lanes."""
    kind = ir.VectorType(INT32, size)
    pieces = [ir.Constant(kind, list(range(i, i + size))) for i in range(0, WIDTH, size)]
    return [builder.shuffle_vector(value, value, piece) for piece in pieces]


def is_complex(kind: types.Type) -> bool:
    """Whether lanes or a number are complex."""
    return isinstance(kind, types.Complex) or getattr(kind, "is_complex", False)


def unpack(context: Any, builder: Any, value: Any, kind: Any, dtype: types.Float) -> Parts:
    """Lanes, or a number spread over the lanes, in the precision ``dtype``."""
    parts = [builder.extract_value(value, i) for i in (0, 1)] if is_complex(kind) else [value]
    if not isinstance(kind, LanesType):
        real = getattr(kind, "underlying_float", kind)
        return [broadcast(builder, context.cast(builder, part, real, dtype)) for part in parts]
    if kind.dtype == dtype:
        return parts
    convert = builder.fpext if dtype.bitwidth > kind.dtype.bitwidth else builder.fptrunc
    return [convert(part, context.get_value_type(LanesType(dtype))) for part in parts]


def pack(builder: Any, parts: Parts) -> Any:
    """The inverse of ``unpack``; it also makes a complex number of two scalars."""
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _common(operands: Any) -> LanesType | None:
    """The type of arithmetic on ``operands``, if they are lanes and numbers."""
    lanes = [kind for kind in operands if isinstance(kind, LanesType)]
    if not lanes or not all(isinstance(kind, LanesType | types.Number) for kind in operands):
        return None
    return LanesType(lanes[0].dtype, any(map(is_complex, operands)))


def _generator(build: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that gives ``build`` the builder and each argument's parts."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype = next(kind.dtype for kind in signature.args if isinstance(kind, LanesType))
        pairs = zip(args, signature.args, strict=True)
        return pack(builder, build(builder, *(unpack(context, builder, *p, dtype) for p in pairs)))

    return generate


def lanewise(build: Callable[..., Any], *operands: types.Type, result: Any = None) -> Any:
    """Signature and code generator for ``build``, which takes and gives real vectors."""
    lanes = _common(operands)
    if lanes is None or lanes.is_complex:
        return None
    generate = _generator(lambda builder, *parts: [build(builder, *(p[0] for p in parts))])
    return (result or lanes)(*operands), generate


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call the LLVM intrinsic ``name``."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def suffix(vector: Any) -> str:
    """How the names of LLVM's intrinsics spell a vector type."""
    return f"v{vector.count}f{32 if isinstance(vector.element, ir.FloatType) else 64}"


def _llvm(name: str) -> Callable[..., Any]:
    return lambda ir_, *args: call(ir_, f"llvm.{name}.{suffix(args[0].type)}", args[0].type, *args)


def _accumulate(builder: Any, sums: list[Any], a: Parts, b: Parts, sign: int = 1) -> Parts:
    """sums ± a·b, a term at a time, so that each becomes a fused multiply-add. None is zero."""
    sums = sums + [None] * (max(len(a), len(b)) - len(sums))
    for i, j in np.ndindex(len(a), len(b)):
        term, negative = builder.fmul(a[i], b[j], flags=FLAGS), (i + j == 2) != (sign < 0)
        old = sums[(i + j) % 2]
        if old is not None:
            term = (builder.fsub if negative else builder.fadd)(old, term, flags=FLAGS)
        sums[(i + j) % 2] = term
    return sums


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    both = [builder.fadd(x, y, flags=FLAGS) for x, y in zip(a, b, strict=False)]
    return both + a[len(both) :] + b[len(both) :]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    both = [builder.fsub(x, y, flags=FLAGS) for x, y in zip(a, b, strict=False)]
    return both + a[len(both) :] + [builder.fneg(part) for part in b[len(both) :]]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (real,) = b
    return [builder.fdiv(part, real) for part in a]


def _operator(build: Callable[..., Parts], *operators: Any, operands: int = 2) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            lanes = _common([types.unliteral(arg) for arg in args])
            return lanes and lanes(*map(types.unliteral, args))

    mixed = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    for each in operators:
        infer_global(each)(Typing)
        for kinds in mixed if operands == 2 else [(LanesType,)]:
            lower_builtin(each, *kinds)(_generator(build))


_operator(_add, operator.add, operator.iadd)
_operator(_subtract, operator.sub, operator.isub)
_operator(lambda builder, a, b: _accumulate(builder, [], a, b), operator.mul, operator.imul)
_operator(_divide, operator.truediv, operator.itruediv)
_operator(lambda builder, a: [builder.fneg(part) for part in a], operator.neg, operands=1)


@infer_getattr
class _PartTyping(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, lanes: LanesType, name: str) -> LanesType | None:
        return lanes.real if name == "real" or (lanes.is_complex and name == "imag") else None


@lower_getattr_generic(LanesType)
def _part(context: Any, builder: Any, lanes: LanesType, value: Any, name: str) -> Any:
    return builder.extract_value(value, int(name == "imag")) if lanes.is_complex else value


@intrinsic
def pair(typing: Any, real: Any, imag: Any) -> Any:
    """The complex lanes real + j·imag."""
    lanes = _common([real, imag])
    return lanes and (LanesType(lanes.dtype, True)(real, imag), _generator(lambda _, a, b: a + b))


@intrinsic
def conj(typing: Any, a: Any) -> Any:
    """The complex conjugate; real lanes stay as they are."""
    return a(a), _generator(lambda ir_, x: x[:1] + [ir_.fneg(part) for part in x[1:]])


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Re(a* b)."""

    def build(builder: Any, x: Parts, y: Parts) -> Parts:
        pairs = zip(x, y, strict=False)
        return reduce(lambda sums, p: _accumulate(builder, sums, [p[0]], [p[1]]), pairs, [None])

    lanes = _common([a, b])
    return lanes and (lanes.real(a, b), _generator(build))


@intrinsic
def plus_product(typing: Any, start: Any, a: Any, b: Any) -> Any:
    """start + a·b in four fused steps, where the plain expression takes six."""
    lanes = _common([start, a, b])
    return lanes and (lanes(start, a, b), _generator(_accumulate))


@intrinsic
def minus_product(typing: Any, start: Any, a: Any, b: Any) -> Any:
    """start - a·b, likewise."""
    lanes = _common([start, a, b])
    return lanes and (lanes(start, a, b), _generator(partial(_accumulate, sign=-1)))


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """Real lanes of zero in the precision of an array, a grid or other lanes."""
    lanes = LanesType(like.dtype)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """0, 1, 2, … in the precision of ``like``."""
    lanes, numbers = LanesType(like.dtype), [float(i) for i in range(WIDTH)]
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), numbers)


def _select(comparison: str) -> Callable[..., Any]:
    return lambda ir_, x, y: ir_.select(ir_.fcmp_ordered(comparison, x, y), x, y)


def _fold(combine: Callable[..., Any], a: LanesType, everywhere: bool = False) -> Any:
    def build(builder: Any, value: Any) -> Any:
        for step in (8, 4, 2, 1):
            partner = builder.shuffle_vector(value, value, indices(i ^ step for i in range(WIDTH)))
            value = combine(builder, value, partner)
        return value if everywhere else builder.extract_element(value, INT32(0))

    return lanewise(build, a, result=a if everywhere else a.dtype)


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes."""
    return _fold(lambda ir_, x, y: ir_.fadd(x, y), a)


@intrinsic
def least(typing: Any, a: Any) -> Any:
    """The smallest of the lanes, in every lane."""
    return _fold(_select("<"), a, everywhere=True)


@intrinsic
def greatest(typing: Any, a: Any) -> Any:
    """The largest of the lanes."""
    return _fold(_select(">"), a)


@intrinsic
def most(typing: Any, a: Any) -> Any:
    """The largest of the lanes, in every lane."""
    return _fold(_select(">"), a, everywhere=True)


@intrinsic
def first_lane(typing: Any, a: Any) -> Any:
    """The number in lane 0."""
    return lanewise(lambda ir_, x: ir_.extract_element(x, INT32(0)), a, result=a.dtype)


@intrinsic
def evens(typing: Any, a: Any, b: Any) -> Any:
    """Elements 0, 2, 4, … of ``a`` followed by ``b``: the real parts of complex numbers."""
    return lanewise(lambda ir_, x, y: ir_.shuffle_vector(x, y, indices(range(0, 32, 2))), a, b)


@intrinsic
def odds(typing: Any, a: Any, b: Any) -> Any:
    """Elements 1, 3, 5, … of ``a`` followed by ``b``: the imaginary parts."""
    return lanewise(lambda ir_, x, y: ir_.shuffle_vector(x, y, indices(range(1, 32, 2))), a, b)


def _choice(comparison: str, *operands: Any) -> Any:
    def build(ir_: Any, x: Parts, y: Parts, yes: Parts, no: Parts) -> Parts:
        holds = ir_.fcmp_ordered(comparison, x[0], y[0])
        pairs = zip_longest(yes, no, fillvalue=ir.Constant(x[0].type, None))
        chosen = [ir_.select(holds, *choices) for choices in pairs]
        # Without the fence, a choice that replaces one of its operands becomes a masked store.
        return [_llvm("arithmetic.fence")(ir_, x) for x in chosen] if has_avx2_alone() else chosen

    lanes = _common(operands)
    return lanes and (lanes(*operands), _generator(build))


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where a < b, and ``otherwise`` elsewhere, which includes NaN."""
    return _choice("<", a, b, then, otherwise)


@intrinsic
def if_equal(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where a = b, and ``otherwise`` elsewhere."""
    return _choice("==", a, b, then, otherwise)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair; ``b`` if either is NaN."""
    return lanewise(_select("<"), a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of each pair; ``b`` if either is NaN."""
    return lanewise(_select(">"), a, b)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    """√a."""
    return lanewise(_llvm("sqrt"), a)


@intrinsic
def floor(typing: Any, a: Any) -> Any:
    """⌊a⌋."""
    return lanewise(_llvm("floor"), a)


@intrinsic
def rounded(typing: Any, a: Any) -> Any:
    """The nearest whole number, the even one at a tie."""
    return lanewise(_llvm("nearbyint"), a)


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    """|a|."""
    return lanewise(_llvm("fabs"), a)


@intrinsic
def copysign(typing: Any, a: Any, b: Any) -> Any:
    """|a| with the sign of ``b``."""
    return lanewise(_llvm("copysign"), a, b)


@intrinsic
def below(typing: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i is set if lane i of ``a`` is less than ``b``."""

    def build(ir_: Any, x: Any, y: Any) -> Any:
        bits = ir_.bitcast(ir_.fcmp_ordered("<", x, y), ir.IntType(WIDTH))
        return ir_.zext(bits, ir.IntType(64))

    return lanewise(build, a, b, result=types.int64)


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """The number of set bits."""
    return bits(bits), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest set bit; 64 if there is none."""
    return bits(bits), lambda context, ir_, signature, args: ir_.cttz(args[0], ir.IntType(1)(0))


def as_integers(builder: Any, value: Any) -> tuple[Any, Callable[[int], Any], "np.finfo[Any]"]:
    """A vector's bit patterns, a maker of constants to go with them, and its floats' format."""
    form = np.finfo(np.float32 if isinstance(value.type.element, ir.FloatType) else np.float64)
    kind = ir.VectorType(ir.IntType(form.bits), WIDTH)
    return builder.bitcast(value, kind), lambda n: ir.Constant(kind, [n] * WIDTH), form


@intrinsic
def split_exponent(typing: Any, exponent: Any) -> Any:
    """eˣ as 2ⁿ·eʳ with a whole n from -126 to 127, and |r| ≤ ½ log 2: the lanes 2ⁿ + j·r."""

    def build(ir_: Any, x: Parts) -> Parts:
        _, constant, form = as_integers(ir_, x[0])
        # Adding `large` rounds to n, and leaves the biased n in the lowest bits.
        large, log_2, its_inverse = (
            [ir.Constant(x[0].type, [ir.Constant(x[0].type.element, number)] * WIDTH)]
            for number in (1.5 * 2.0**form.nmant + form.maxexp - 1, math.log(2), 1 / math.log(2))
        )
        (shifted,) = _accumulate(ir_, large, x, its_inverse)
        power = ir_.shl(as_integers(ir_, shifted)[0], constant(form.nmant))
        rest = _accumulate(ir_, x, [ir_.fsub(shifted, *large)], log_2, -1)
        return [ir_.bitcast(power, x[0].type), *rest]

    return LanesType(exponent.dtype, True)(exponent), _generator(build)


@intrinsic
def split_float(typing: Any, positive: Any) -> Any:
    """A positive number as m·2ⁿ with 1 ≤ m < 2: the lanes m + j·n."""

    def build(ir_: Any, x: Parts) -> Parts:
        bits, constant, form = as_integers(ir_, x[0])
        exponent = ir_.sub(ir_.lshr(bits, constant(form.nmant)), constant(form.maxexp - 1))
        mantissa = ir_.sub(bits, ir_.shl(exponent, constant(form.nmant)))
        return [ir_.bitcast(mantissa, x[0].type), ir_.sitofp(exponent, x[0].type)]

    return LanesType(positive.dtype, True)(positive), _generator(build)


def approximation(function: Callable[[Any], Any], reach: float = 1.0, slack: float = 1.0) -> Any:
    """Compile a smooth ``function`` on ±reach as a Chebyshev series, to the lanes' precision.

    Where its result counts for little, ``slack`` allows that many times the error.
    """
    series = Chebyshev.interpolate(function, 96, (-reach, reach)).coef

    @intrinsic
    def evaluate(typing: Any, x: Any) -> Any:
        needed = np.abs(series) > slack * (3e-8 if x.dtype == types.float32 else 5e-14)
        terms = series[: np.flatnonzero(needed)[-1] + 1]

        powers = cheb2poly(terms)

        def build(ir_: Any, value: Any) -> Any:
            def constant(number: float) -> Any:
                return ir.Constant(
                    value.type, [ir.Constant(value.type.element, float(number))] * WIDTH
                )

            def fused(a: Any, b: Any, c: Any) -> Any:
                return ir_.fadd(ir_.fmul(a, b, flags=FLAGS), c, flags=FLAGS)

            # Powers take half the operations, but are only safe if their terms do not cancel.
            if np.abs(powers).sum() < 4 * np.abs(terms).sum():
                scaled = list(map(constant, powers / reach ** np.arange(len(powers))))
                pairs, square = zip_longest(scaled[0::2], scaled[1::2]), ir_.fmul(value, value)
                # Horner's scheme in x², since the kernels wait on long chains.
                sums = [low if high is None else fused(high, value, low) for low, high in pairs]
                return reduce(lambda high, low: fused(high, square, low), reversed(sums))
            value = ir_.fmul(value, constant(1 / reach))
            twice, last, before = ir_.fadd(value, value), constant(0), constant(0)
            for degree, term in reversed(list(enumerate(terms))):
                rest = ir_.fsub(constant(term), before)
                last, before = fused(twice if degree else value, last, rest), last
            return last

        return lanewise(build, x)

    return evaluate
