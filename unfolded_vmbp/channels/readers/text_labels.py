"""Which rows and columns of a table are values, and which are titles, headers and labels."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import part_names, text_ramps
from unfolded_vmbp.channels.readers.stored import ChannelFileError, listing
from unfolded_vmbp.channels.readers.text_cells import Row

Value = complex | float | None
_WORD = re.compile(r"^[^\W\d]|[^\W\d]{3}")
_STAMP = re.compile(
    r"(?:\d{1,4}([-/.])\d\d?\1\d{1,4}([ T]\d\d?:\d\d\S*)?|\d\d?:\d\d[\d:.,]*)( ?[AP]M)?|\d{4}-\d\d"
    r"|-?[\d.]+ ?([mµun]?s|[ck]?m|Hz|dB|°)|\(\d+(, \d+)+\)"
)
"""A date, a time, a quantity with its unit, or a tuple of indices."""
_ABSENT = {"na", "n/a", "none", "null"}
_PROSE = {"and", "are", "of", "the", "with", "for", "is", "domain", "response"}
_LONG_COUNT = 4
_INDEX_NAMES = {"t", "time", "timestamp", "index", "idx", "id", "freq", "frequency", "subcarrier"}


@dataclass
class Table:
    """The rows of values of a text file.

    Attributes:
        headings: the rows passed over.
        names: the header's cell for each column, if there is one.
        labels: the columns passed over.
        crossed: the lines that follow a gap which was read across.
        parts: 0 for a real and 1 for an imaginary part, if the headings say which is which: one
            list with an entry for each other column, or a list of one entry for each row.
    """

    rows: list[Row] = field(default_factory=list)
    headings: list[Row] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    labels: set[int] = field(default_factory=set)
    crossed: list[int] = field(default_factory=list)
    parts: list[list[int]] | None = None

    def notes(self) -> tuple[str, ...]:
        """What was passed over that could be mistaken for values."""
        lines = [f"line {row.line}" for row in self.headings if not _worded(row) or _counts(row)]
        skipped = lines + [f"column {column + 1}" for column in sorted(self.labels)]
        gaps = f"read one matrix across the gap before line {listing(self.crossed)}"
        crossed = (f"{gaps}, as the blocks differ in height",) if self.crossed else ()
        if not skipped:
            return crossed
        beside_complex = any(row.is_complex for row in self.rows)
        remedy = ". A real value of the channel needs +0i" if beside_complex else ""
        return (f"passed over {listing(skipped)} as labels{remedy}", *crossed)


def table_of(path: Path, rows: list[Row], shaped: bool, body: NDArray[Any] | None = None) -> Table:
    """The table in ``rows``. ``shaped`` says that the user gave a shape.

    If ``rows`` are only the top of a file, ``body`` has its numbers from the first line of them on.
    """
    full = [row for row in rows if row.is_complex]
    table = _complex_table(rows, full) if full else _real_table(path, rows, shaped, body)
    if not table.rows:
        raise ChannelFileError(f"{path} holds no rows of numbers")
    for row in table.headings:
        if re.match(r"Columns? \d+( through \d+| and \d+)?:?$", " ".join(row.cells)):
            raise ChannelFileError(
                f"{path}, line {row.line}: this is a console's display of a matrix, cut into "
                "groups of columns. Write it with writematrix or save"
            )
    first = table.rows[0]
    above = [row.cells for row in table.headings if row.line < first.line] or [[]]
    if not table.names and len(above[-1]) >= len(first.cells):
        table.names = above[-1][: len(first.cells)]
    return table


def _complex_table(rows: list[Row], complex_rows: list[Row]) -> Table:
    """Beside complex cells, a row or column with none is a label, unless it is all NaN."""
    width = len(complex_rows[0].cells)
    full = [row for row in complex_rows if len(row.cells) == width]
    labels = {
        column
        for column in range(width)
        if all(_could_label(row.cells[column], row.values[column]) for row in full)
        and not all(_missing(row.values[column]) or not row.cells[column] for row in full)
    }
    if len(full) == 1:  # one real cell is no column, unless it leads the row
        labels = {column for column in labels if labels >= set(range(column))}
    table, last = Table(labels=labels), complex_rows[-1].line
    for row in rows:
        values = [value for column, value in enumerate(row.values) if column not in labels]
        fits = len(row.cells) == width
        if row.is_complex or (fits and all(map(_missing, values))):
            is_heading = False
        elif table.headings and not table.rows and not "".join(row.cells).strip("-="):
            is_heading = True  # a rule under the header, or units that are all dashes
        elif _may_head(row, table):
            labelled = all(map(_could_label, row.cells, row.values)) and not _absent(row)
            is_heading = _worded(row) or (labelled and (fits or row.line < last))
            is_heading &= not (table.rows and len(values) == 1 == width and None not in values)
        else:
            is_heading = fits and len(values) > 1 and None not in values
        (table.headings if is_heading else table.rows).append(row)
    return table


def _real_table(path: Path, rows: list[Row], shaped: bool, body: NDArray[Any] | None) -> Table:
    """Among real cells, only words, a header's names or a count from 0 or 1 mark a label."""
    # In a list of integer samples, 1 2 is as likely a value as any other.
    cells = (value for row in rows for value in row.values if value is not None)
    numbers = np.fromiter(cells, float) if body is None else body
    countable = not (shaped and np.all(numbers == np.round(numbers)))
    on_top = countable or _only_first_counts(rows)
    table = Table()
    for row in rows:
        numbered = _counts(row) and (not row.cells[0] or (on_top and not table.rows))
        numbered |= countable and _names_an_index(row)
        is_heading = _may_head(row, table) and (numbered or _worded(row))
        (table.headings if is_heading else table.rows).append(row)
    if not table.rows:
        return table
    first, width = table.rows[0], len(table.rows[0].cells)
    above = [row for row in rows if row.line <= first.line]
    lines = [
        cells
        for row in above
        for cells in [*map(_names, row.comments), *([row.cells] if row is not first else [])]
    ]
    table.names = header = next((cells for cells in reversed(lines) if len(cells) == width), [])
    parts = part_names.cartesian(header)
    for row in table.headings:
        if len(row.cells) == width > 1 and not (parts and row.line < first.line):
            part_names.refuse_polar(f"The headings of {path}", row.cells, columns=True)
    if parts:
        table.labels = {column for column, part in enumerate(parts) if part is None}
        table.parts = [[part for part in parts if part is not None]]
        return table
    titles = _titles(rows, table)
    for names in (
        header,
        part_names.telling([line for lines in titles.values() for line in lines]),
    ):
        part_names.refuse_polar(f"The headings of {path}", names)
    table.parts = _parts_by_block(table.rows, titles)
    if (width := min(len(row.cells) for row in table.rows)) > 1:
        if body is None:
            body = np.array([row.values[:width] for row in table.rows], float)
        elif table.headings and None not in table.headings[-1].values:
            body = body[1:]
        table.labels = _real_labels(table.rows, body, header, countable)
    return table


def _only_first_counts(rows: list[Row]) -> bool:
    """Whether the first row counts for longer than samples do by chance, and the next does not."""
    if len(rows) < 2 or len(rows[0].cells) < _LONG_COUNT or not _counts(rows[0]):
        return False
    below = [value for value in rows[1].values if isinstance(value, float)]
    return below != sorted(below)


def _titles(rows: list[Row], table: Table) -> dict[int, list[str]]:
    """The comments and headings, by the line of the row of values that follows them."""
    headings, titles = {row.line for row in table.headings}, {}
    lines: list[str] = []
    for row in rows:
        lines += row.comments
        if row.line in headings:
            lines.append(" ".join(row.cells))
        elif lines:
            titles[row.line], lines = lines, []
    return titles


def _parts_by_block(rows: list[Row], titles: dict[int, list[str]]) -> list[list[int]] | None:
    """Each row's part, if every block has a title that calls it real or imaginary."""
    parts = part_names.cartesian([lines[-1] for lines in titles.values()])
    starts = {line: p for line, p in zip(titles, parts or (), strict=False) if p is not None}
    if len(starts) < len(titles) or rows[0].line not in starts:
        return None
    part = 0
    return [[part := starts.get(row.line, part)] for row in rows]


def _real_labels(
    rows: list[Row], values: NDArray[Any], header: list[str], countable: bool
) -> set[int]:
    width, texts = values.shape[1], np.flatnonzero(np.isnan(values[0])).tolist()
    labels = {c for c in texts if all(_is_text(row.cells[c], row.values[c]) for row in rows)}
    labels |= {
        column
        for column, name in enumerate(header[:width])
        if _INDEX_NAMES & set(part_names.words(name)[:1])
        and not re.search(r"\d", name)
        and _orderly(values[:, column])
    }
    counted = all(re.fullmatch(r"0|[1-9]\d*", row.cells[0]) for row in rows) and values[0, 0] < 2
    steps = np.diff(text_ramps.period(values[:, 0]))
    counted = counted and len(steps) > 0 and np.all(steps == 1)
    # pandas leaves the corner above its index empty.
    indexed = header[:1] == [""] or (len(header) > 1 and all(map(str.isdecimal, header[1:])))
    if (countable and counted) or (indexed and not header[0].isdecimal()):
        labels.add(0)
    return labels if len(labels) < width else set()


def _may_head(row: Row, table: Table) -> bool:
    """Whether a heading can stand here: on top, after a gap or another heading, or repeated."""
    if not table.rows or row.blanks > table.rows[-1].blanks * (len(table.rows) > 1):
        return True
    return bool(table.headings) and (
        table.headings[-1].line > table.rows[-1].line
        or any(_repeats(row, above) for above in table.headings[:8])
    )


def _repeats(row: Row, above: Row) -> bool:
    """Whether a row is the heading ``above`` again, or that title with another number."""
    if row.cells == above.cells:
        return True
    if not _is_text(row.cells[0], row.values[0]) or not _worded(row):
        return False
    return len({re.sub(r"\d+", "0", " ".join(each.cells)) for each in (row, above)}) == 1


def _names(comment: str) -> list[str]:
    """The names of the columns, if a comment is no sentence."""
    if _PROSE & set(comment.lower().split()):
        return []
    return re.split(r"\s*[,;\t]\s*" if re.search(r"[,;\t]", comment) else r"\s+", comment.strip())


def _names_an_index(row: Row) -> bool:
    """Whether a row is a name or an empty corner, and then the numbers of the columns."""
    corner, *numbers = row.cells
    named = not corner or (_is_text(corner, row.values[0]) and corner.lower() not in _ABSENT)
    return named and len(numbers) > 1 and all(map(str.isdecimal, numbers))


def _orderly(values: NDArray[Any]) -> bool:
    """Whether values could be times or indices: whole, rising, or repeating."""
    rising = not np.any(values[1:] < values[:-1])
    return rising or text_ramps.is_whole(values) or 2 * len(np.unique(values)) <= len(values)


def _missing(value: Value) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def _absent(row: Row) -> bool:
    return {cell.lower() for cell in row.cells} <= _ABSENT


def _is_text(cell: str, value: Value) -> bool:
    """Whether a cell starts with a letter, holds a word or is a date, and is no NaN or the like."""
    return value is None and bool(_WORD.search(cell.lstrip("\"'([")) or _STAMP.fullmatch(cell))


def _could_label(cell: str, value: Value) -> bool:
    return isinstance(value, float) or not cell or _is_text(cell, value)


def _worded(row: Row) -> bool:
    """Whether a row is a title or a header. One that is merely damaged is not, to be reported."""
    if _absent(row):
        return False
    cells = zip(row.cells, row.values, strict=True)
    worded = any(not cell or cell[0] == "|" or _is_text(cell, value) for cell, value in cells)
    return worded and 2 * sum(value is not None for value in row.values) <= len(row.cells)


def _counts(row: Row) -> bool:
    cells = row.cells if row.cells[0] else row.cells[1:]
    counts = (all(c == str(i) for i, c in enumerate(cells, first)) for first in (0, 1))
    return len(cells) > 1 and any(counts)
