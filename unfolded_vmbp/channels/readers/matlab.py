"""MATLAB files from v5 to v7. SciPy reads the values; the headers are read here first.

``scipy.io.whosmat`` tells neither whether an array is complex nor what a cell or struct holds, and
does not notice a truncated file, and all three must be known before anything large is loaded.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.matlab4 import load_variable
from unfolded_vmbp.channels.readers.stored import (
    NOT_NUMERIC,
    OBJECT,
    SPARSE,
    ChannelFileError,
    Element,
    Request,
    Steps,
    Stored,
    element_of_struct,
    unreadable,
    whole,
)

_HEADER, _INT8, _MATRIX, _COMPRESSED = 128, 1, 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 3, 5, range(6, 16), 17
_PROBLEMS = {_OBJECT: OBJECT, _OPAQUE: OBJECT, _SPARSE: SPARSE}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_PIECE = 2**16


class _Variable:
    """The bytes of one top-level variable, inflated only as far as they are read."""

    def __init__(self, file: IO[bytes], start: int, endian: str, compressed: bool) -> None:
        self.file, self.start, self.endian, self.compressed = file, start, endian, compressed
        self._rewind()

    def _rewind(self) -> None:
        self.position, self.offset = 0, self.start
        self.inflater = zlib.decompressobj() if self.compressed else None

    def _stored(self, count: int) -> bytes:
        self.file.seek(self.offset)
        self.offset += count
        return self.file.read(count)

    def read(self, count: int) -> bytes:
        data = bytearray() if self.inflater else bytearray(self._stored(count))
        while self.inflater and len(data) < count and not self.inflater.eof:
            piece = self.inflater.unconsumed_tail or self._stored(_PIECE)
            inflated = self.inflater.decompress(piece, count - len(data))
            if not piece and not inflated:
                break
            data += inflated
        if len(data) < count:
            raise EOFError("a variable ends early")
        self.position += count
        return bytes(data)

    def seek(self, position: int) -> None:
        if not self.compressed:
            self.position, self.offset = position, self.start + position
        if position < self.position:
            self._rewind()
        while self.position < position:
            self.read(min(_PIECE * 16, position - self.position))

    def verify(self) -> None:
        """Inflate the rest, at whose end zlib compares the checksum."""
        with suppress(EOFError):
            while self.inflater:
                self.read(_PIECE)

    def numbers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.endian}{len(data) // 4}I", data)

    def element(self) -> bytes:
        tag = self.read(8)
        kind, size = self.numbers(tag)
        if not kind >> 16 and size > _PIECE * 16:
            raise ValueError("a header of impossible size")
        # An element of up to four bytes sits in its own tag.
        return tag[4 : 4 + (kind >> 16)] if kind >> 16 else self.read(size + -size % 8)[:size]


def list_matlab(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The arrays, with those in cells and structs."""
    file, file_size = stack.enter_context(path.open("rb")), path.stat().st_size
    endian = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[-2:])
    if endian is None or file_size < _HEADER:
        raise ChannelFileError(f"{path} is truncated or corrupt: its header is not whole")
    found: list[Stored] = []
    start = _HEADER
    while start < file_size:
        file.seek(start)
        kind, stored = struct.unpack(f"{endian}2I", file.read(8))
        variable = _Variable(file, start + 8, endian, kind == _COMPRESSED)
        start += 8 + stored
        if start > file_size:
            raise ChannelFileError(
                f"{path} is truncated: it needs {start:,} bytes and has {file_size:,}"
            )
        size = variable.numbers(variable.read(8))[1] if kind == _COMPRESSED else stored
        found += _arrays(variable, size, (), request)
    return found


def _arrays(variable: _Variable, size: int, steps: Steps, request: Request) -> Iterator[Stored]:
    """The arrays in the ``size`` bytes that come next. A top-level one has no ``steps`` yet."""
    if not size:
        yield unreadable(steps, "empty")
        return
    start, top = variable.position, not steps
    flags = variable.numbers(variable.element())[0]
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    shape = () if kind == _OPAQUE else variable.numbers(variable.element())
    name_start, name = variable.position, variable.element().decode("latin1")
    if top and not (name and request.may_mean(name)):  # MATLAB's store for objects has no name
        return
    steps = steps or (name,)
    if kind in _NUMERIC and not flags & _LOGICAL_FLAG:
        spans = (start, name_start), (variable.position, start + size)
        load = (
            partial(load_variable, variable.file, name) if top else partial(_load, variable, spans)
        )
        yield whole(steps, shape, is_complex, load, column_major=True)
    elif kind in (_CELL, _STRUCT):
        for inner in _members(variable, kind, steps, shape):
            inner_size = variable.numbers(variable.read(8))[1]
            end = variable.position + inner_size
            yield from _arrays(variable, inner_size, inner, request)
            variable.seek(end)
        if top:
            variable.verify()
    else:
        yield unreadable(steps, _PROBLEMS.get(kind, NOT_NUMERIC), is_complex)


def _members(
    variable: _Variable, kind: int, steps: Steps, shape: tuple[int, ...]
) -> Iterator[Steps]:
    """The way to each member of a cell or struct array, in the order of the file."""
    if kind == _CELL:
        return ((*steps, Element(position, shape)) for position in range(math.prod(shape)))
    (width,), names = variable.numbers(variable.element()), variable.element().decode("latin1")
    fields = [names[i : i + width].partition("\0")[0] for i in range(0, len(names), width or 1)]
    positions = range(math.prod(shape) if fields else 0)
    return ((*element_of_struct(steps, at, shape), field) for at in positions for field in fields)


def _load(variable: _Variable, spans: tuple[tuple[int, int], ...]) -> NDArray[Any]:
    """An array in a cell or struct, from the spans of bytes before and after its empty name.

    SciPy loads a variable whole, so it is handed a file that holds this one array, named x.
    """
    pieces = []
    for start, end in spans:
        variable.seek(start)
        pieces.append(variable.read(end - start))
    pieces.insert(1, struct.pack(f"{variable.endian}2I8s", _INT8, 1, b"x"))
    tag = struct.pack(f"{variable.endian}2I", _MATRIX, sum(map(len, pieces)))
    variable.file.seek(0)
    return load_variable(io.BytesIO(b"".join([variable.file.read(_HEADER), tag, *pieces])), "x")
