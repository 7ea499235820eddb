"""One matrix as text, the way MATLAB, NumPy and spreadsheets write it."""

import codecs
import csv
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import ChannelFileError, Stored, require_size

Line = tuple[int, str]
Row = tuple[int, list[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_UNSIGNED = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}(?:[ij]|[+-]{_UNSIGNED}?[ij])?|[+-][ij]")
_SPACED_SIGN = re.compile(r"(?<=[\d.nfNF])\s+([+-])\s+|(?<=[\d.nfNF][+-])\s+")
_LABEL = re.compile(r"^[^\W\d]|[^\W\d]{3}")


def list_text(path: Path, stack: ExitStack, limit: int) -> list[Stored]:
    """The one matrix of a text file; its lines are the first axis."""
    require_size(str(path), path.stat().st_size, limit)
    lines = [(i, line.strip(" ")) for i, line in enumerate(_decode(path).splitlines(), start=1)]
    lines = [
        (i, line)
        for i, line in lines
        if line.strip(' \t,;|"') and not re.match(r"[#%](?!N/A|[A-Z/0]+!)", line)
    ]
    values = _matrix(path, _without_labels(path, _split(lines)))
    return [Stored("table", values.shape, np.iscomplexobj(values), lambda: values)]


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are the same in every code page; what does not decode is in a title, or is reported.
    text = data.decode(encoding or "utf-8", errors="replace").translate(_PLAIN)
    if "\0" in text:
        raise ChannelFileError(f"{path} is not text, nor a MATLAB, HDF5, .npy or .npz file")
    return text


def _split(lines: list[Line]) -> list[Row]:
    """Cut lines into cells, at the delimiter that the lines of numbers use."""
    numeric = [line for _, line in lines if re.search(r"\d[ij]\b", line, re.IGNORECASE)]
    sample = max(
        numeric or [line for _, line in lines] or [""],
        key=lambda line: len(re.findall(r"\d", line)),
    )
    bare = re.sub(r'"[^"]*"', "", sample).rstrip()
    delimiter = next((d for d in ";\t|" if d in bare.rstrip(";") or bare.count(d) > 1), None)
    # 0,5+0,25i is one number with decimal commas: nobody writes the cells 0 and 5+0 and 25i.
    decimal_comma = "." not in bare and re.search(
        r"\d[+-]\d+,\d+(e[+-]?\d+)?[ij]", bare, re.IGNORECASE
    )
    if delimiter is None and "," in bare and not decimal_comma:
        delimiter = ","
    rows = []
    for number, line in lines:
        if delimiter != ";":
            line = line.removesuffix(";")
        if delimiter is None:
            cells = _SPACED_SIGN.sub(lambda sign: sign[1] or "", line).replace('"', " ").split()
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    margin = min((next((i for i, c in enumerate(cells) if c), 0) for _, cells in rows), default=0)
    return [(number, cells[margin:]) for number, cells in rows if cells]


def _number(cell: str) -> complex | float | None:
    # Spaces may surround a sign or the unit, but never join digits.
    text = re.sub(r" *([-+ij]) *", r"\1", cell.strip("'()[] ").lower())
    text = re.sub(r" ?\*(?=[ij])", "", text).replace("+-", "-")
    if not _NUMBER.fullmatch(text):
        return None
    text = text.replace(",", ".")
    return complex(text[:-1] + "j") if text[-1] in "ij" else float(text)


def _is_label(cell: str) -> bool:
    """Whether a cell starts with a letter or holds a word, and is no number such as NaN."""
    return bool(_LABEL.search(cell.lstrip("\"'(["))) and _number(cell) is None


def _without_labels(path: Path, rows: list[Row]) -> list[Row]:
    """Drop titles and headers above the numbers, and row labels beside them."""

    def is_data(cells: list[str]) -> bool:
        values = [_number(cell) for cell in cells]
        if any(isinstance(value, complex) for value in values):
            return True
        # A line that is damaged rather than worded is data, so that it is reported.
        worded = [not cell or _is_label(cell) for cell in cells]
        return not any(worded) or 2 * sum(value is not None for value in values) > len(cells)

    def counts(cells: list[str]) -> bool:
        return len(cells) > 1 and any(
            cells == [str(first + i) for i in range(len(cells))] for first in (0, 1)
        )

    # pandas numbers the columns, and leaves the corner above its row numbers empty.
    first = next(
        (i for i, (_, c) in enumerate(rows) if is_data(c) and not counts(c if c[0] else c[1:])),
        None,
    )
    if first is None:
        raise ChannelFileError(f"{path} holds no rows of numbers")
    data = rows[first:]
    column = [cells[0] for _, cells in data]
    labelled = counts(column) or all(map(_is_label, column))
    if labelled and all(len(cells) > 1 for _, cells in data):
        return [(number, cells[1:]) for number, cells in data]
    return data


def _matrix(path: Path, rows: list[Row]) -> NDArray[Any]:
    matrix = []
    for number, cells in rows:
        values = [_number(cell) for cell in cells]
        if None in values:
            column = values.index(None)
            raise ChannelFileError(
                f"{path}, line {number}, cell {column + 1}: {cells[column][:40]!r} is not a number "
                "such as 1.5e-3-2i. Correct it, or write NaN for a missing value"
            )
        if len(cells) != len(rows[0][1]):
            raise ChannelFileError(
                f"{path}, line {number} has {len(cells)} cells, but line {rows[0][0]} has "
                f"{len(rows[0][1])}: the file is truncated or ragged"
            )
        matrix.append(values)
    *others, last = (value for values in matrix for value in values)
    if (
        others
        and isinstance(last, float)
        and last
        and np.isfinite(last)
        and all(isinstance(v, complex) for v in others)
    ):
        raise ChannelFileError(
            f"{path} looks truncated: its last cell, {rows[-1][1][-1]!r} on line {rows[-1][0]}, is "
            "the only one without an imaginary part. If that is meant, add +0i"
        )
    return np.array(matrix)
