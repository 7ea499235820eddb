"""From the bytes of a text file to rows of cells and numbers."""

import codecs
import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import ChannelFileError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_UNSIGNED = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}(?:[ij]|[+-]{_UNSIGNED}?[ij])?|[+-][ij]")
_REAL = re.compile(r"-?\d+\.?\d*(?:e[+-]\d+)?")
_SPACED_SIGN = re.compile(r"(?<=[\d.nfNF])\s+([+-])\s+|(?<=[\d.nfNF][+-])\s+")
_SPACED_COMMAS = re.compile(r"(?i)(?=.*,\d\d)(?:[+-]?\d+(?:,\d+)?(?:e[+-]?\d+)? +)+[+-]?\d+,\d+\S*")
_DOTTED = _UNSIGNED.replace("[.,]", r"\.")
_PAIRS = [
    re.compile(rf"\(\s*([+-]?{part})\s*{comma}\s*([+-]?)({part})\s*\)", re.IGNORECASE)
    for part, comma in ((_DOTTED, ","), (_UNSIGNED, "(?:;|, )"))
]
_WRITTEN_OUT = re.compile(r"^[^#%\n]*?\d[+-][\d.e+-]+j\)", re.MULTILINE)
_COMMENT = re.compile(r"[#%](?!N/A|[A-Z/0]+!)")
_CONTROL = bytes([*range(0x09), *range(0x0E, 0x1A), *range(0x1C, 0x20)]).decode()


@dataclass(frozen=True)
class Row:
    """A line that is neither blank nor a comment.

    Attributes:
        line: its number, from 1.
        values: each cell's number, or None.
        blanks: how many blank lines lie between it and the row before.
        comments: the comments there, without their marks.
    """

    line: int
    cells: list[str]
    values: list[complex | float | None]
    blanks: int
    comments: list[str]

    @property
    def is_complex(self) -> bool:
        return any(isinstance(value, complex) for value in self.values)


def decoded(data: bytes) -> str | None:
    """The text that ``data`` is, or starts, or None if it is binary."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2] and 3 * data.count(0) > len(data):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are the same in every code page; what does not decode is in a title, or is reported.
    text = data.decode(encoding or "utf-8", errors="replace").translate(_PLAIN)
    garbled = not text.isascii() and not re.search(r"\d[\d.,; \t+-]+[\dij]", text, re.ASCII)
    return None if any(c in text for c in _CONTROL) or (garbled and "\n" not in text) else text


def decode(path: Path) -> str:
    """The text of a file that starts as text."""
    text = decoded(path.read_bytes())
    if text is None:
        raise ChannelFileError(f"{path} is corrupt: it starts as text, and goes on as binary")
    return text


def plain_numbers(text: str) -> NDArray[Any] | None:
    """The matrix of lines that are all full rows of numbers, at NumPy's speed. Otherwise None."""
    last = text[text.rfind("\n") + 1 :]
    delimiter = next((d for d in ";\t|," if d in last.rstrip(";")), None)
    if delimiter and last.endswith(delimiter):
        text = text[:-1].replace(f"{delimiter}\n", "\n")
    if delimiter != "," and "," in last:
        text = text.replace(",", ".")
    if "i" in text:
        text = text.replace("i", "j").replace("jnf", "inf")
    lines, kind = io.StringIO(text), complex if "j" in text else float
    try:
        values = np.loadtxt(lines, kind, None, delimiter, ndmin=2, quotechar='"')
    except ValueError:
        return None
    return values if len(values) == text.count("\n") + 1 else None


def rows_of(text: str) -> list[Row]:
    """The rows of a table. A cell ``(re,im)`` is a complex number."""
    lines, places, blanks = [], [], 0
    comments: list[str] = []
    # Beside cells such as 1+2j, a pair is a label, as pandas writes an index of tuples.
    pairs = [] if _WRITTEN_OUT.search(text) else _PAIRS
    for number, line in enumerate(text.splitlines(), start=1):
        line = line.strip(" ")
        if not line.strip(' \t,;|"'):
            blanks += 1
        elif _COMMENT.match(line):
            comments.append(line.lstrip("#% "))
        else:
            for pair in pairs if "(" in line else ():
                line = pair.sub(lambda parts: f"{parts[1]}{parts[2] or '+'}{parts[3]}j", line)
            lines.append(line)
            places.append((number, blanks, comments))
            blanks, comments = 0, []
    return [
        Row(number, cells, [_number(cell) for cell in cells], blanks, comments)
        for (number, blanks, comments), cells in zip(places, _split(lines), strict=True)
        if cells
    ]


def _split(lines: list[str]) -> list[list[str]]:
    """Cut lines into cells, at the delimiter that the lines of numbers use."""
    numeric = [line for line in lines if re.search(r"\d[ij]\b", line, re.IGNORECASE)]
    sample = max(
        numeric or lines or [""],
        key=lambda line: len(re.findall(r"\d", line)),
    )
    bare = re.sub(r'"[^"]*"', "", sample).rstrip()
    delimiter = next((d for d in ";\t|" if d in bare.rstrip(";") or bare.count(d) > 1), None)
    # 0,5+0,25i is one number with decimal commas: nobody writes the cells 0 and 5+0 and 25i.
    decimal_comma = "." not in bare and re.search(
        r"\d[+-]\d+,\d+(e[+-]?\d+)?[ij]", bare, re.IGNORECASE
    )
    if delimiter is None and "," in bare and not (decimal_comma or _SPACED_COMMAS.fullmatch(bare)):
        delimiter = ","
    rows = []
    for line in lines:
        if delimiter != ";":
            line = line.removesuffix(";")
        if delimiter is None:
            cells = _SPACED_SIGN.sub(lambda sign: sign[1] or "", line).replace('"', " ").split()
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
    margin = min((next((i for i, c in enumerate(cells) if c), 0) for cells in rows), default=0)
    return [cells[margin:] for cells in rows]


def _number(cell: str) -> complex | float | None:
    if _REAL.fullmatch(cell):
        return float(cell)
    # Spaces may surround a sign or the unit, but never join digits.
    text = re.sub(r" *([-+ij]) *", r"\1", cell.strip("'()[] ").lower().replace("im", "i"))
    text = re.sub(r" ?\*(?=[ij])", "", text).replace("+-", "-")
    if not _NUMBER.fullmatch(text):
        return None
    if text[-1] not in "ij" and re.fullmatch(r"\([\d.,]+\)", cell):
        return None  # a spreadsheet's way to show a negative number
    text = text.replace(",", ".")
    return complex(text[:-1] + "j") if text[-1] in "ij" else float(text)
