"""Matrices as text, the way MATLAB, NumPy, C++ and spreadsheets write them."""

import math
import re
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import (
    part_names,
    text_cells,
    text_labels,
    text_order,
    text_ramps,
)
from unfolded_vmbp.channels.readers.stored import (
    ChannelFileError,
    Request,
    Stored,
    require_size,
    whole,
)
from unfolded_vmbp.channels.readers.text_cells import Row
from unfolded_vmbp.channels.readers.text_labels import Table

_NUMBER_FIRST = re.compile(r'^[ ("]*[+-]?(\.?\d|(?i:nan|inf)\b)', re.MULTILINE)


class GapError(ChannelFileError):
    """Rows that may or may not be one matrix. ``shape`` is the one that makes them so."""

    def __init__(self, message: str, shape: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.shape = list(shape)


def list_text(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The table of a text file. Its lines are the first axis, or the second if it has blocks."""
    require_size(str(path), path.stat().st_size, request.limit)
    text, shaped = text_cells.decode(path), request.shape is not None
    if plain := _plain(path, text, shaped):
        table, cells = plain
        values = np.delete(cells, list(table.labels), axis=1) if table.labels else cells
        labels = {column: np.nan_to_num(cells[:, column].real) for column in table.labels}
    else:
        _refuse_turned_pairs(path, text)
        table = text_labels.table_of(path, text_ramps.made_real(text_cells.rows_of(text)), shaped)
        values = _matrix(path, table, request)
        values = values if shaped else _in_blocks(path, table, values, request)
        labels = {column: _label(table.rows, column) for column in table.labels}
    notes = table.notes() + (() if request.select else text_ramps.notes(values))
    notes += text_order.follow(path, table, values, labels, request)
    return [whole(("table",), values.shape, np.iscomplexobj(values), lambda: values, notes=notes)]


def _plain(path: Path, text: str, shaped: bool) -> tuple[Table, NDArray[Any]] | None:
    """The top of a table and all its cells, if only unbroken rows of numbers follow its header."""
    text = (text.replace("\r\n", "\n") if "\r" in text else text).rstrip()
    head = text[: found.start()] if (found := _NUMBER_FIRST.search(text)) else text
    if not found or (cells := text_cells.plain_numbers(body := text[len(head) :])) is None:
        return None
    table, may_count = Table(), cells[0, 0] in (0, 1)
    if head or may_count:
        count = 1 + max(int(may_count), int(np.argmax(cells.imag.any(axis=1))))
        top = text_cells.rows_of(head + "\n".join(body.split("\n", count)[:count]))
        try:
            table = text_labels.table_of(path, top, shaped, cells)
        except ChannelFileError:
            return None
        skipped = table.rows[0].line - 1 - len(head.splitlines())
        if skipped < 0 or len(table.rows[0].cells) != cells.shape[1]:
            return None
        cells = cells[skipped:]
    if np.iscomplexobj(cells):  # any other real cell, or a time as 0.1+0i, needs a closer look
        units = body.count("i") + body.count("j")
        if not np.isfinite(cells).all():  # a NaN or an infinity needs no unit
            bare = (re.findall(f"{word}(?![-+ij])", body.lower()) for word in ("nan", "inf"))
            units += sum(map(len, bare)) - body.count("inf")
        timed = 0 not in table.labels and text_ramps.even(text_ramps.period(cells[:, 0].real))
        if timed or units != cells.size - len(cells) * len(table.labels):
            return None
    return table, cells


def _refuse_turned_pairs(path: Path, text: str) -> None:
    if found := _NUMBER_FIRST.search(text):
        turned = part_names.cartesian(part_names.words(text[: found.start()])[-2:]) == [1, 0]
        if turned and re.match(r'.*\(.*[,;].*\)[ ,;"\r]*(\n|$)', text[found.start() :]):
            raise ChannelFileError(
                f"The header of {path} has the imaginary part first, but a cell (a,b) is read as "
                "a + bj. Remove the parentheses, and mark the two parts' axis with c in axes"
            )


def _label(rows: list[Row], column: int) -> NDArray[Any]:
    numbers = np.array([row.values[column] for row in rows], complex).real
    return np.array([row.cells[column] for row in rows]) if np.isnan(numbers).any() else numbers


def _matrix(path: Path, table: Table, request: Request) -> NDArray[Any]:
    first, last = table.rows[0], table.rows[-1]
    # A flat list may wrap anywhere. A shape with no -1 still tells whether it is whole.
    wrapped = request.shape is not None and -1 not in request.shape and not table.labels
    numbers: list[Any] = []
    for row in table.rows:
        for column, value in enumerate(row.values):
            if column in table.labels:
                continue
            if value is None:
                raise ChannelFileError(
                    f"{path}, line {row.line}, cell {column + 1}: {row.cells[column][:40]!r} is "
                    "not a number such as 1.5e-3-2i. Correct it, or write NaN for a missing value"
                )
            numbers.append(value)
        if len(row.cells) != len(first.cells) and not wrapped:
            raise ChannelFileError(
                f"{path}, line {row.line} has {len(row.cells)} cells, but line {first.line} has "
                f"{len(first.cells)}: the file is truncated or ragged"
            )
    *others, end = numbers
    cut_short = isinstance(end, float) and end and math.isfinite(end)
    if others and cut_short and all(isinstance(value, complex) for value in others):
        raise ChannelFileError(
            f"{path} looks truncated: its last cell, {last.cells[-1]!r} on line {last.line}, is "
            "the only one without an imaginary part. If that is meant, add +0i"
        )
    ragged = any(len(row.cells) != len(first.cells) for row in table.rows)
    return np.array(numbers).reshape(-1 if ragged else (len(table.rows), -1))


def _in_blocks(path: Path, table: Table, values: NDArray[Any], request: Request) -> NDArray[Any]:
    """``values`` with a first axis for the matrices that blank lines or headings part."""
    rows, axes = table.rows, request.axes if isinstance(request.axes, str) else ""
    if len(axes) == 2 and axes[0] == "r" and not any(isinstance(s, int) for s in request.select):
        return values  # each line is a realisation, in whichever block
    spacing = min((row.blanks for row in rows[1:]), default=0)  # of a double-spaced file
    pairs = list(enumerate(pairwise(rows), start=1))
    gaps = [i for i, (above, row) in pairs if row.line - above.line - 1 > spacing]
    blank = {row.line for row in (*rows, *table.headings) if row.blanks > spacing}
    hard = [i for i in gaps if not blank.isdisjoint(range(rows[i - 1].line + 1, rows[i].line + 1))]
    # A comment alone parts matrices only if it does so evenly. Otherwise it is just a remark.
    starts = gaps if len(_heights(gaps, len(rows))) == 1 and gaps[:1] != [1] else hard
    if not starts:
        return values
    heights = _heights(starts, len(rows))
    parted = f"{path} has a gap before line {rows[starts[0]].line}"
    merge = f"If they are one matrix, remove the gaps or add shape={list(values.shape)}"
    one_matrix = len(axes) == 2 and not any(isinstance(entry, int) for entry in request.select)
    if one_matrix and _stray(rows, starts):
        table.crossed = [rows[start].line for start in starts]
        return values
    if len(heights) > 1:
        raise GapError(
            f"{parted}, and its blocks between blank lines differ in height, from {min(heights)} "
            f"to {max(heights)} lines. {merge}",
            values.shape,
        )
    if one_matrix:
        raise GapError(
            f"{parted}: blank lines or headings part it into {len(starts) + 1} matrices. Use "
            f"axes=r{axes} for them. {merge}",
            values.shape,
        )
    return values.reshape(len(starts) + 1, -1, values.shape[1])


def _stray(rows: list[Row], starts: list[int]) -> bool:
    """Whether the gaps are only blank lines, and no two blocks could be matrices of one size."""
    heights = [end - start for start, end in pairwise([0, *starts, len(rows)]) if end - start > 1]
    bare = all(rows[i].line - rows[i - 1].line - 1 == rows[i].blanks for i in starts)
    return bare and len(set(heights)) == len(heights)


def _heights(starts: list[int], count: int) -> set[int]:
    return {end - start for start, end in pairwise([0, *starts, count])}
