"""What a format's reader is asked, and what it reports before any values are loaded."""

import math
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from numpy.typing import NDArray

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.lazy import cached_property

MAX_BYTES = 2**31
"""The default limit on what is read, counted as complex128."""
SPARSE = "a sparse matrix; save it as a full one"
OBJECT = "a MATLAB object, such as a table or a gpuArray; save it as a plain array"
PICKLED = "Python objects, which are never unpickled"
NOT_NUMERIC = "not numeric"
_LISTED = 20

Shape = tuple[int, ...]
Index = tuple[range, ...]
"""A part of an array: a rising range for each axis."""
Loader = Callable[[Index], NDArray[Any]]


class ChannelFileError(InputError):
    """A channel file that cannot be read, or not in one way only."""


@dataclass(frozen=True)
class Request:
    """The arguments of ``read_channels`` that say how each file is read, once checked."""

    variable: str | None = None
    imag_variable: str | None = None
    axes: str | None = None
    limit: int = MAX_BYTES
    shape: Shape | None = None
    dtype: str | None = None
    select: tuple[slice | int, ...] = ()

    def may_mean(self, name: str) -> bool:
        """Whether the request can refer to this variable. Others, slow to list, are skipped."""
        asked = (given.lstrip("/") for given in (self.variable, self.imag_variable) if given)
        starts = (re.split(r"[./{(]", given)[0] for given in asked)
        return self.variable is None or any(fnmatchcase(name, start) for start in starts)


@dataclass(frozen=True)
class Element:
    """A place in a cell or struct array of the size ``shape``, counted from 0 down its columns."""

    position: int
    shape: Shape
    brackets: str = "{}"

    def __str__(self) -> str:
        return f"{self.brackets[0]}{self.position + 1}{self.brackets[1]}"


Steps = tuple[str | Element, ...]


@dataclass(frozen=True)
class Stored:
    """An array in a file.

    Attributes:
        steps: the way to it: the names of variables, groups and fields, and places in cells.
        shape: as the program that wrote it shows it.
        load: reads a part of that shape.
        at_once: how many values must be loaded to get any. 0 if a part can be read alone.
        column_major: whether its program lists the first axis fastest, as MATLAB does.
        stacked: the names of the arrays, stored apart, that the first axis runs over.
        problem: what it is, if it cannot be read.
        target: what it is known by, if links give it several names.
        listed: False for a second name that is only found when it is asked for.
        notes: what the user is told if it is read.
    """

    steps: Steps
    shape: Shape
    is_complex: bool
    load: Loader
    at_once: int = 0
    column_major: bool = False
    stacked: tuple[str, ...] = ()
    problem: str | None = None
    target: Hashable = None
    listed: bool = True
    notes: tuple[str, ...] = ()

    @cached_property
    def name(self) -> str:
        """Such as ``run.user(3).h``."""
        return "".join(f".{s}" if isinstance(s, str) else str(s) for s in self.steps)[1:]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        kind = "complex" if self.is_complex else "real"
        return f"{self.name} ({self.problem or f'{dimensions(self.shape)}, {kind}'})"


def whole(
    steps: Steps, shape: Shape, is_complex: bool, read: Callable[[], NDArray[Any]], **more: Any
) -> Stored:
    """An array that ``read`` can only load entire."""

    def load(index: Index) -> NDArray[Any]:
        values = read()
        return values if index == everything(shape) else values[slices(index)].copy()

    return Stored(steps, shape, is_complex, load, math.prod(shape), **more)


def unreadable(steps: Steps, problem: str = NOT_NUMERIC, is_complex: bool = False) -> Stored:
    """Something that is not read. ``is_complex`` says that it might be the channel even so."""

    def load(index: Index) -> NDArray[Any]:
        raise ChannelFileError(f"{stored.name} is {problem}")

    stored = Stored(steps, (), is_complex, load, problem=problem)
    return stored


def element_of_struct(steps: Steps, position: int, shape: Shape) -> Steps:
    """The way to one element of a struct array. That of a 1×1 struct needs no number."""
    return steps if math.prod(shape) == 1 else (*steps, Element(position, shape, "()"))


def everything(shape: Shape) -> Index:
    """The index of a whole array."""
    return tuple(map(range, shape))


def slices(index: Index) -> tuple[slice, ...]:
    """``index`` as NumPy and h5py take it."""
    return tuple(slice(part.start, part.stop, part.step) for part in index)


def dimensions(shape: Shape) -> str:
    """A shape for a message."""
    return "×".join(map(str, shape)) or "scalar"


def listing(items: Sequence[object]) -> str:
    """The first few items, and how many more there are."""
    more = f", and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


def require_size(what: str, size: int, limit: int, remedy: str = "Store a part of it") -> None:
    """Refuse ``size`` bytes if that is over ``limit``."""
    if size > limit:
        raise ChannelFileError(
            f"{what} is too large: it needs {size:,} bytes, over the size limit of {limit:,}. "
            f"{remedy}, or raise max_bytes (channel.max_bytes)"
        )


def complex_bytes(shape: Shape) -> int:
    """The size of a complex128 array."""
    return 16 * math.prod(shape)
