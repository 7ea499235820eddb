"""Selection within each lane, from numbers that lie in different sets of lanes.

A key is a number from zero to one in fixed point, whose lowest bits hold a tag. Its bits are read
as a positive float, which sorts in the same order. No two keys with different tags are equal.
"""

from collections.abc import Iterator
from typing import Any

from numba.core import types
from numba.extending import intrinsic

from unfolded_vmbp.kernels.runtime.compiling import helper
from unfolded_vmbp.kernels.simd import grids
from unfolded_vmbp.kernels.simd.grids import INTP, Grid
from unfolded_vmbp.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    as_integers,
    broadcast,
    if_less,
    lanewise,
    maximum,
    minimum,
    zeros,
)

_LEAST = 1 / 64
"""Added to a key's number, so that its bits are no subnormal float, which may count as zero."""


def _spread(builder: Any, number: Any, like: Any) -> Any:
    """A 64-bit integer in every lane of the integer vector ``like``."""
    return broadcast(builder, builder.trunc(number, like.type.element))


@intrinsic
def _one(typing: Any, like: Any) -> Any:
    """The number one in fixed point."""
    one = 2.0 ** (like.dtype.bitwidth - 3)
    return like.dtype(like), lambda context, *_: context.get_constant(like.dtype, one)


@intrinsic
def _tagged(typing: Any, fixed: Any, tag: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        like = as_integers(builder, args[0])[0]
        bits = builder.fptosi(args[0], like.type)
        kept = builder.and_(bits, _spread(builder, builder.not_(args[2]), like))
        return builder.bitcast(builder.or_(kept, _spread(builder, args[1], like)), args[0].type)

    return fixed(fixed, types.int64, types.int64), generate


@intrinsic
def key_sum(typing: Any, a: Any, b: Any) -> Any:
    """The sum of two keys, and of their tags."""

    def build(builder: Any, *keys: Any) -> Any:
        return builder.bitcast(
            builder.add(*(as_integers(builder, x)[0] for x in keys)), keys[0].type
        )

    return lanewise(build, a, b)


@intrinsic
def tag_of(typing: Any, key: Any, mask: Any) -> Any:
    """The bits of ``mask`` in a key, as a whole number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = as_integers(builder, args[0])[0]
        return builder.sitofp(builder.and_(bits, _spread(builder, args[1], bits)), args[0].type)

    return key(key, types.int64), generate


@helper
def scaled_key(value: Lanes, scale: Lanes, tag: int, mask: int) -> Lanes:
    """``value·scale``, kept from zero to one, with ``tag`` in the bits of ``mask``."""
    least = _LEAST * _one(value)
    fixed = value * (scale * _one(value)) + least
    return _tagged(maximum(minimum(fixed, least + _one(value)), least), tag, mask)


@helper
def key_of(value: Lanes, tag: int, mask: int) -> Lanes:
    """Likewise ``value`` itself."""
    return scaled_key(value, zeros(value) + 1.0, tag, mask)


def _sorting_network() -> Iterator[tuple[int, int]]:
    """The comparisons of Batcher's odd-even merge sort."""
    for run in (1, 2, 4, 8):
        for step in (step for step in (8, 4, 2, 1) if step <= run):
            for start in range(step % run, WIDTH - step, 2 * step):
                for i in range(start, start + step):
                    if i // (2 * run) == (i + step) // (2 * run):
                        yield i, i + step


@intrinsic
def keep_least(typing: Any, kept: Any, new: Any) -> Any:
    """Make the rising ``kept [16]`` the least of itself and ``new [16]``. None may be NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(grid: Any, i: int) -> Any:
            return grids.get(context, builder, kept.lanes(kept, types.intp), (grid, INTP(i)))

        def extreme(comparison: str, a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

        def exchange(pairs: Iterator[tuple[int, int]]) -> None:
            for i, j in pairs:
                rows[i], rows[j] = (extreme(which, rows[i], rows[j]) for which in "<>")

        rows = [read(args[1], i) for i in range(WIDTH)]
        exchange(_sorting_network())
        # These are the least half, and they rise and then fall, so four more stages sort them.
        rows = [extreme("<", read(args[0], i), rows[-1 - i]) for i in range(WIDTH)]
        exchange((i, i + step) for step in (8, 4, 2, 1) for i in range(WIDTH) if not i & step)
        for i, row in enumerate(rows):
            writing = types.none(kept, types.intp, kept.lanes)
            grids.assign(context, builder, writing, (args[0], INTP(i), row))
        return context.get_dummy_value()

    return (types.none(kept, new), generate) if kept == new else None


@helper
def chosen(rows: Grid, count: int, index: Lanes) -> Lanes:
    """Each lane of ``rows[index]``, for an index below ``count``. ``rows`` has whole fours."""
    found = _of_four(rows, 0, index)
    for first in range(4, count, 4):
        index -= 4.0
        found = if_less(index, 0.0, found, _of_four(rows, first, index))
    return found


@helper
def _of_four(rows: Grid, first: int, index: Lanes) -> Lanes:
    low = if_less(index, 1.0, rows[first], rows[first + 1])
    return if_less(index, 2.0, low, if_less(index, 3.0, rows[first + 2], rows[first + 3]))
