"""Octave's text format, which its ``save`` writes by default, whatever the file is called."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import text_cells
from unfolded_vmbp.channels.readers.stored import (
    SPARSE,
    Element,
    Request,
    Shape,
    Steps,
    Stored,
    element_of_struct,
    require_size,
    unreadable,
    whole,
)

NUMERIC = re.compile(r"(float )?(complex )?(matrix|scalar)|u?int\d+ (matrix|scalar)")
"""The types whose values are all written out."""
VARIABLE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEY = re.compile(r"\s*[#%] (rows|columns|ndims|length): (\d+)")
_CAPTURED = re.compile(r"^[#%] length: (\d+)\s*\Z", re.MULTILINE)

Entry = tuple[str, str, str]
"""A name, a type, and the text up to the next name. Members follow their cell or struct."""


def list_octave_text(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The arrays, with those in cells and structs."""
    require_size(str(path), path.stat().st_size, request.limit)
    text = "\n".join(filter(None, map(str.rstrip, text_cells.decode(path).splitlines())))
    _, *pieces = VARIABLE.split(text)
    entries = zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True)
    return [stored for entry in entries for stored in _arrays(entry, entries, (entry[0],))]


def other(steps: Steps, kind: str) -> Stored:
    """A variable of a type that is not read."""
    full = "; save it as a full one" if "diagonal" in kind else ""
    problem = SPARSE if "sparse" in kind else f"Octave's {kind}{full}"
    return unreadable(steps, problem, "complex" in kind)


def _arrays(entry: Entry, rest: Iterator[Entry], steps: Steps) -> Iterator[Stored]:
    _, kind, body = entry
    if NUMERIC.fullmatch(kind):
        keys, shape, values = _header(body)
        by_rows, is_complex = "rows" in keys, "complex" in kind
        if is_complex and values.count(")") < math.prod(shape):
            raise EOFError(f"{steps[0]} ends early")
        load = partial(_load, values, shape, kind, by_rows)
        yield whole(steps, shape, is_complex, load, column_major=True)
    elif kind == "cell":
        shape = _header(body)[1]
        for position in range(math.prod(shape)):
            yield from _arrays(_next(rest), rest, (*steps, Element(position, shape)))
    elif kind in ("struct", "scalar struct"):
        for _ in range(_header(body)[0]["length"]):
            field = _next(rest)
            if kind == "scalar struct":
                yield from _arrays(field, rest, (*steps, field[0]))
                continue
            shape = _header(field[2])[1]  # of a cell array of the elements' values
            for position in range(math.prod(shape)):
                inner = (*element_of_struct(steps, position, shape), field[0])
                yield from _arrays(_next(rest), rest, inner)
    else:
        # A function is followed by the variables that it captured, and an object by its fields.
        owned = _CAPTURED.search(body) if kind in ("function handle", "class") else None
        for _ in range(int(owned[1]) if owned else 0):
            list(_arrays(_next(rest), rest, steps))
        yield other(steps, kind)


def _next(rest: Iterator[Entry]) -> Entry:
    for entry in rest:
        return entry
    raise EOFError("a cell or struct ends early")


def _header(body: str) -> tuple[dict[str, int], Shape, str]:
    """The counts that open a variable's text, its shape, and the text of its values."""
    keys, position = {}, 0
    shape: Shape = (1, 1)
    while key := _KEY.match(body, position):
        keys[key[1]], position = int(key[2]), key.end()
        if key[1] == "ndims":
            end = (body + "\n").index("\n", position + 1)
            shape, position = tuple(map(int, body[position:end].split())), end
    return keys, (keys["rows"], keys["columns"]) if "rows" in keys else shape, body[position:]


def _load(text: str, shape: Shape, kind: str, by_rows: bool) -> NDArray[Any]:
    cells = re.sub(r"[#%].*|[(),]", " ", text).replace("NA", "nan").split()
    is_complex, single = "complex" in kind, "float" in kind
    if len(cells) != math.prod(shape) * (1 + is_complex):
        raise ValueError(f"an Octave {kind} of the size {shape} has {len(cells)} numbers")
    values = np.array(cells, np.float32 if single else np.float64)
    if is_complex:
        values = values.view(np.complex64 if single else np.complex128)
    return values.reshape(shape, order="C" if by_rows else "F")
