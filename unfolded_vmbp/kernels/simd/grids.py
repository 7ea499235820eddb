"""Memory for lanes: grids, which are arrays of lanes, and loads from flat NumPy arrays.

``grid[i, j]`` is a set of lanes, or a smaller grid if there are more axes. Users, or paths, lie
along the last axis and on through the lanes, so ``grid.scalar[i, k]`` is user k's own number. With
one more index, ``grid.scalar[i, g, lane]``, it is a lane's.
What is stored is converted to the grid's precision, and a number fills all the lanes.

Indices are checked only in the checked mode, ``VMBP_CHECK_KERNELS=1``, which raises IndexError.
"""

import math
import operator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed, lower_builtin, lower_getattr
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import intrinsic, models, register_model

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import CHECKED
from unfolded_vmbp.kernels.simd import lanes
from unfolded_vmbp.kernels.simd.lanes import INT32, WIDTH, LanesType

Grid = Any
"""A value of ``GridType``; it exists only in compiled code."""

INTP = ir.IntType(types.intp.bitwidth)


def _keep_small(builder: Any) -> None:
    """Loops over grids are short. Unrolling them gains nothing, and doubles LLVM's time."""
    attributes = builder.function.attributes
    attributes.add("optsize")
    if "alwaysinline" not in attributes:  # inlined, a routine would be unrolled after all
        attributes.add("noinline")


@intrinsic
def keep_small(typing: Any) -> Any:
    """In a kernel: do not unroll its loops, nor those of the helpers inlined into it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _keep_small(builder)
        return context.get_dummy_value()

    return types.none(), generate


class GridType(types.Type):
    """``axes`` axes of ``lanes``.

    Attributes:
        by_number: whether the last index counts single numbers.
        single: whether the last axis is known to have one set of lanes, so that loops over it and
            the arithmetic on its index compile to nothing.
    """

    def __init__(self, lanes: LanesType, axes: int, by_number: bool, single: bool) -> None:
        self.lanes, self.axes, self.dtype = lanes, axes, lanes.dtype
        self.by_number, self.single = by_number, single
        super().__init__(name=f"Grid({lanes}, {axes}, {by_number}, {single})")

    @property
    def numbers(self) -> "GridType":
        """The type of ``grid.scalar``."""
        return GridType(self.lanes, self.axes, True, self.single)

    def sizes(self, builder: Any, view: Any) -> list[Any]:
        """The lengths of a grid's axes."""
        _keep_small(builder)
        stored = cgutils.unpack_tuple(builder, view.shape)
        return [*stored[:-1], INTP(1) if self.single else stored[-1]]

    @property
    def floats(self) -> int:
        """The floats in one set of lanes."""
        return WIDTH * (1 + self.lanes.is_complex)

    def item(self, index: types.Type) -> types.Type | None:
        """What ``index`` picks."""
        subscripts = list(index) if isinstance(index, types.BaseTuple) else [index]
        if (
            not all(isinstance(i, types.Integer) for i in subscripts)
            or len(subscripts) > self.axes + self.by_number
        ):
            return None
        if len(subscripts) < self.axes:
            return GridType(self.lanes, self.axes - len(subscripts), self.by_number, self.single)
        return self.lanes.number if self.by_number else self.lanes


class View(NamedTuple):
    """The members of a grid. Numba's proxy takes them through memory, which compiles slower."""

    meminfo: Any
    data: Any
    shape: Any

    @classmethod
    def of(cls, builder: Any, value: Any) -> "View":
        """Those of an LLVM value."""
        return cls(*cgutils.unpack_tuple(builder, value))


@register_model(GridType)
class _GridModel(models.StructModel):
    def __init__(self, manager: Any, kind: GridType) -> None:
        members = [
            ("meminfo", types.MemInfoPointer(kind.dtype)),
            ("data", types.CPointer(kind.dtype)),
            ("shape", types.UniTuple(types.intp, kind.axes)),
        ]
        super().__init__(manager, kind, members)


def _require(context: Any, builder: Any, index: Any, size: Any) -> None:
    if CHECKED:
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, size)):
            context.call_conv.return_user_exc(
                builder, IndexError, ("a kernel's index is out of range",)
            )


def _make_grid(
    context: Any, builder: Any, kind: GridType, owner: Any, data: Any, shape: Any
) -> Any:
    result = cgutils.make_anonymous_struct(
        builder, [owner, data, cgutils.pack_array(builder, shape)]
    )
    return impl_ret_borrowed(context, builder, kind, result)


def locate(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, list[Any]]:
    """The grid, the address that the index picks, and the sizes of the axes that are left."""
    kind, index = signature.args[:2]
    view = View.of(builder, args[0])
    shape, several = kind.sizes(builder, view), isinstance(index, types.BaseTuple)
    values = cgutils.unpack_tuple(builder, args[1]) if several else [args[1]]
    subscripts = [
        context.cast(builder, *typed, types.intp)
        for typed in zip(values, index if several else [index], strict=True)
    ]
    lane = offset = INTP(0)
    by_number = kind.by_number and len(subscripts) == kind.axes
    if len(subscripts) > kind.axes:
        lane = subscripts.pop()
        _require(context, builder, lane, INTP(WIDTH))
    elif by_number and kind.lanes.is_complex and not kind.single:
        lane, subscripts[-1] = (
            builder.urem(subscripts[-1], INTP(WIDTH)),
            builder.udiv(subscripts[-1], INTP(WIDTH)),
        )
    elif by_number:  # the numbers simply follow each other
        _require(context, builder, subscripts[-1], builder.mul(shape[-1], INTP(WIDTH)))
        lane, subscripts[-1] = subscripts[-1], INTP(0)
    for axis, size in enumerate(shape):
        offset = builder.mul(offset, size)
        if axis < len(subscripts):
            _require(context, builder, subscripts[axis], size)
            offset = builder.add(offset, subscripts[axis])
    offset = builder.add(builder.mul(offset, INTP(kind.floats)), lane)
    return view, builder.gep(view.data, [offset], inbounds=True), shape[len(subscripts) :]


def _addresses(context: Any, builder: Any, kind: GridType, first: Any) -> tuple[list[Any], Any]:
    """Where each part of an item is, and its LLVM type."""
    held = context.get_value_type(kind.dtype if kind.by_number else kind.lanes.real)
    places = [builder.gep(first, [INTP(i)], inbounds=True) for i in range(0, kind.floats, WIDTH)]
    return [builder.bitcast(place, held.as_pointer()) for place in places], held


@infer_global(operator.getitem)
class _GetTyping(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        item = args[0].item(args[1]) if isinstance(args[0], GridType) else None
        return None if item is None else item(*args)


@infer_global(operator.setitem)
class _SetTyping(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        item = args[0].item(args[1]) if isinstance(args[0], GridType) else None
        fits = isinstance(item, LanesType | types.Number)
        if not fits or (lanes.is_complex(args[2]) and not lanes.is_complex(item)):
            return None
        return types.none(*args[:2], item if args[0].by_number else types.unliteral(args[2]))


@lower_builtin(operator.getitem, GridType, types.Any)
def get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate the code of ``grid[index]``."""
    view, first, left = locate(context, builder, signature, args)
    if left:
        return _make_grid(context, builder, signature.return_type, view.meminfo, first, left)
    places, held = _addresses(context, builder, signature.args[0], first)
    return lanes.pack(builder, [builder.load(place, align=4, typ=held) for place in places])


@lower_builtin(operator.setitem, GridType, types.Any, types.Any)
def assign(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate the code of ``grid[index] = value``."""
    kind = signature.args[0]
    places, held = _addresses(context, builder, kind, locate(context, builder, signature, args)[1])
    if not kind.by_number:
        parts = lanes.unpack(context, builder, args[2], signature.args[2], kind.dtype)
    else:
        parts = [builder.extract_value(args[2], i) for i in (0, 1)] if places[1:] else [args[2]]
    for place, part in zip(places, [*parts, ir.Constant(held, None)], strict=False):
        builder.store(part, place, align=4)
    return context.get_dummy_value()


@infer_getattr
class _AttributeTyping(AttributeTemplate):
    key = GridType

    def resolve_scalar(self, kind: GridType) -> GridType:
        return kind.numbers

    def resolve_shape(self, kind: GridType) -> types.Type:
        return types.UniTuple(types.intp, kind.axes)


@lower_getattr(GridType, "scalar")
def _scalar(context: Any, builder: Any, kind: GridType, value: Any) -> Any:
    return impl_ret_borrowed(context, builder, kind.numbers, value)


@lower_getattr(GridType, "shape")
def _shape(context: Any, builder: Any, kind: GridType, value: Any) -> Any:
    view = View.of(builder, value)
    return cgutils.pack_array(builder, kind.sizes(builder, view))


def is_buffer(array: Any) -> bool:
    """Whether a Numba type is a C-contiguous array."""
    return isinstance(array, types.Array) and array.layout == "C"


def _kind(like: Any, shape: Any, group_count: Any, is_complex: bool) -> GridType:
    return GridType(LanesType(like.dtype, is_complex), len(shape), False, group_count == types.none)


def _sizes(context: Any, builder: Any, kind: GridType, shape: Any, value: Any) -> tuple[Any, Any]:
    """The lengths of a new grid's axes, and the floats that it takes."""
    _keep_small(builder)
    typed = zip(cgutils.unpack_tuple(builder, value), shape, strict=True)
    sizes = [context.cast(builder, *each, types.intp) for each in typed]
    return sizes, reduce(builder.mul, sizes, INTP(kind.floats))


def _viewer(is_complex: bool) -> Any:
    @intrinsic
    def view(typing: Any, array: Any, shape: Any) -> Any:
        kind = _kind(array, shape, None, is_complex)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            memory = context.make_array(array)(context, builder, args[0])
            sizes, needed = _sizes(context, builder, kind, shape, args[1])
            _require(context, builder, needed, builder.add(memory.nitems, INTP(1)))
            return _make_grid(context, builder, kind, memory.meminfo, memory.data, sizes)

        return (kind(array, shape), generate) if is_buffer(array) else None

    return view


grid = _viewer(False)
"""In a helper, ``grid(array, shape)``: the floats of a NumPy array as a grid of real lanes."""
complex_grid = _viewer(True)
"""Likewise complex lanes: ``WIDTH`` real parts and then ``WIDTH`` imaginary parts each."""


def scratch(shape: tuple[int, ...], like: Any, group_count: int | None = 1) -> Grid:
    """In a kernel: a grid of zeros in the precision of an array or of another grid.

    If ``group_count`` is None, as from ``groups_or_none``, the last axis must be one long.
    """
    raise TypeError("Grids exist only in compiled code")


def complex_scratch(shape: tuple[int, ...], like: Any, group_count: int | None = 1) -> Grid:
    """``scratch`` of complex lanes."""
    return scratch(shape, like, group_count)


@infer_global(scratch)
@infer_global(complex_scratch)
class _ScratchTyping(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        shape, like, *group_count = args
        return _kind(like, shape, (*group_count, None)[0], type(self).key is complex_scratch)(*args)


@lower_builtin(scratch, types.BaseTuple, types.VarArg(types.Any))
@lower_builtin(complex_scratch, types.BaseTuple, types.VarArg(types.Any))
def _allocate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.return_type
    sizes, floats = _sizes(context, builder, kind, signature.args[0], args[0])
    memory = _zeroed(context, builder, floats, kind.dtype)
    return cgutils.make_anonymous_struct(builder, [*memory, cgutils.pack_array(builder, sizes)])


def _zeroed(context: Any, builder: Any, count: Any, dtype: types.Number) -> tuple[Any, Any]:
    """The owner and the address of ``count`` new zeros."""
    size = builder.mul(count, INTP(dtype.bitwidth // 8))
    # On a cache line, so that no load straddles two.
    owner = context.nrt.meminfo_alloc_aligned(builder, size, 64)
    data = context.nrt.meminfo_data(builder, owner)
    cgutils.memset(builder, data, size, 0)
    return owner, builder.bitcast(data, context.get_value_type(dtype).as_pointer())


def cleared(shape: int | tuple[int, ...], like: Any) -> Any:
    """In a kernel: an array of zeros, of the type of the number or array ``like``.

    It spares the first call the compiling of ``np.zeros``.
    """
    raise TypeError("This exists only in compiled code")


@infer_global(cleared)
class _ClearedTyping(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        shape, like = map(types.unliteral, args)
        axes = len(shape) if isinstance(shape, types.BaseTuple) else 0
        sizes = types.UniTuple(types.intp, axes) if axes else types.intp
        return types.Array(getattr(like, "dtype", like), axes or 1, "C")(sizes, like)


@lower_builtin(cleared, types.Any, types.Any)
def _allocate_array(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, one_axis = signature.return_type, signature.args[0] == types.intp
    shape = args[:1] if one_axis else cgutils.unpack_tuple(builder, args[0])
    array, itemsize = context.make_array(kind)(context, builder), INTP(kind.dtype.bitwidth // 8)
    owner, data = _zeroed(context, builder, reduce(builder.mul, shape), kind.dtype)
    strides = [reduce(builder.mul, shape[axis + 1 :], itemsize) for axis in range(kind.ndim)]
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=owner
    )
    return array._getvalue()


def aligned(shape: tuple[int, ...], dtype: Any) -> Floats:
    """In Python: memory that starts on a cache line."""
    size = math.prod(shape)
    if size < 4096:  # finding the address would cost more than it saves
        return np.empty(shape, dtype)
    memory = np.empty(size + WIDTH, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(shape)


def empty(shape: tuple[int, ...], dtype: Any) -> Floats:
    """In Python: memory for a grid, ``[*shape, WIDTH]``."""
    return aligned((*shape, WIDTH), dtype)


def address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, count: Any = None
) -> Any:
    """That of an array's flat ``index``, from which on ``count`` elements must be within it."""
    members = context.data_model_manager[kind]  # Numba's proxy would take the array through memory
    if count is not None and CHECKED:
        end = builder.add(members.get(builder, array, "nitems"), INTP(1))
        _require(context, builder, index, end)
        _require(context, builder, builder.add(index, count), end)
    return builder.gep(members.get(builder, array, "data"), [index])


def element(context: Any, builder: Any, signature: Any, args: Any, count: Any = None) -> Any:
    """``address``, for a call whose first arguments are the array and the index."""
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return address(context, builder, signature.args[0], args[0], index, count)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The ``WIDTH`` elements of the flattened ``array`` from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        address = element(context, builder, signature, args, INTP(WIDTH))
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=1, typ=vector)

    return (LanesType(array.dtype)(array, index), generate) if is_buffer(array) else None


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """The one element of the flattened ``array`` at ``index``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(element(context, builder, signature, args, INTP(1)))

    return (array.dtype(array, index), generate) if is_buffer(array) else None


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the one element of the flattened ``array`` at ``index``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = context.cast(builder, args[2], value, array.dtype)
        builder.store(item, element(context, builder, signature, args, INTP(1)))
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if is_buffer(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching the cache line at ``index``. An index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(element(context, builder, signature, args), cgutils.voidptr_t)
        lanes.call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(INT32, (0, 2, 1)))
        return context.get_dummy_value()

    return types.none(array, index), generate


@intrinsic
def part(typing: Any, whole: Any, start: Any) -> Any:
    """``whole[start:]`` of a grid with one axis."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = View.of(builder, args[0])
        data = builder.gep(view.data, [builder.mul(args[1], INTP(whole.floats))], inbounds=True)
        left = builder.sub(whole.sizes(builder, view)[0], args[1])
        return _make_grid(context, builder, whole, view.meminfo, data, [left])

    fits = isinstance(whole, GridType) and whole.axes == 1 and not whole.single
    return (whole(whole, types.intp), generate) if fits else None
