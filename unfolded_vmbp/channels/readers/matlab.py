"""MATLAB files up to v7. SciPy reads the values; the headers are read here first.

``scipy.io.whosmat`` tells neither whether an array is complex nor what a struct holds, and does
not notice a truncated file, and all three must be known before anything large is loaded.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import ChannelFileError, Stored, require_size

_HEADER, _COMPRESSED = 128, 15
_STRUCT, _NUMERIC = 2, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_PIECE = 2**16


class _Variable:
    """The bytes of one top-level variable, inflated only as far as they are read."""

    def __init__(self, file: IO[bytes], endian: str, compressed: bool) -> None:
        self.file, self.endian, self.position = file, endian, 0
        self.inflater = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        if count > _PIECE * 16:
            raise ValueError("a header of impossible size")
        data = b"" if self.inflater else self.file.read(count)
        while self.inflater and len(data) < count and not self.inflater.eof:
            piece = self.inflater.unconsumed_tail or self.file.read(_PIECE)
            inflated = self.inflater.decompress(piece, count - len(data))
            if not piece and not inflated:
                break
            data += inflated
        if len(data) < count:
            raise EOFError("a variable ends early")
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(_PIECE * 16, position - self.position))

    def numbers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.endian}{len(data) // 4}I", data)

    def element(self) -> bytes:
        tag = self.read(8)
        kind, size = self.numbers(tag)
        # An element of up to four bytes sits in its own tag.
        return tag[4 : 4 + (kind >> 16)] if kind >> 16 else self.read(size + -size % 8)[:size]

    def arrays(
        self, size: int, names: tuple[str, ...]
    ) -> Iterator[tuple[tuple[str, ...], tuple[int, ...], bool]]:
        """Names, shape and complexity of each numeric array in the matrix that starts here."""
        flags = self.numbers(self.element())[0] if size else 0
        if flags & 0xFF != _STRUCT and flags & 0xFF not in _NUMERIC:
            return
        shape, own = self.numbers(self.element()), self.element().decode()
        names = names or (own,)
        if flags & 0xFF in _NUMERIC:
            if names[0] and not flags & _LOGICAL_FLAG:
                yield names, shape, bool(flags & _COMPLEX_FLAG)
        elif math.prod(shape) == 1:
            (width,), fields = self.numbers(self.element()), self.element()
            for start in range(0, len(fields), width):
                inner = self.numbers(self.read(8))[1]
                end = self.position + inner
                yield from self.arrays(
                    inner, (*names, fields[start : start + width].split(b"\0")[0].decode())
                )
                self.skip_to(end)


def list_matlab(path: Path, stack: ExitStack, limit: int) -> list[Stored]:
    """The numeric arrays, with the fields of 1×1 structs."""
    file, file_size = stack.enter_context(path.open("rb")), path.stat().st_size
    endian = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[-2:])
    if endian is None or file_size < _HEADER:
        raise ChannelFileError(
            f"{path} is truncated, or not a MATLAB v5 to v7.3 file. Save it with -v7 or -v7.3"
        )
    found, start = [], _HEADER
    while start < file_size:
        file.seek(start)
        kind, stored = struct.unpack(f"{endian}2I", file.read(8))
        start += 8 + stored
        if start > file_size:
            raise ChannelFileError(
                f"{path} is truncated: it needs {start:,} bytes and has {file_size:,}"
            )
        variable = _Variable(file, endian, kind == _COMPRESSED)
        size = variable.numbers(variable.read(8))[1] if kind == _COMPRESSED else stored
        for names, shape, is_complex in variable.arrays(size, ()):
            if len(names) > 1:  # SciPy loads a struct whole, whichever field is wanted
                require_size(f"The struct {names[0]} in {path}", size, limit)
            found.append(Stored(".".join(names), shape, is_complex, partial(_load, path, names)))
    return found


def _load(path: Path, names: tuple[str, ...]) -> NDArray[Any]:
    value = scipy.io.loadmat(path, variable_names=names[:1])[names[0]]
    for field in names[1:]:
        value = value[field].item()
    return np.asarray(value)
