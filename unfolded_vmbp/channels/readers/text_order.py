"""Holding ``shape`` and ``axes`` against what a table's headings and index columns say."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import part_names, text_ramps, views
from unfolded_vmbp.channels.readers.axes import arrange, with_picked
from unfolded_vmbp.channels.readers.stored import ChannelFileError, Request, everything, whole
from unfolded_vmbp.channels.readers.text_labels import Table

_ANTENNA, _USER = (re.compile(rf"({n})( ?(id|idx|index))?") for n in ("ant(enna)?", "user|ue"))


def follow(
    path: Path,
    table: Table,
    values: NDArray[Any],
    labels: dict[int, NDArray[Any]],
    request: Request,
) -> tuple[str, ...]:
    """Refuse an order that the file contradicts, and return a warning if it only casts doubt.

    Parts headed im, re are swapped in ``values``.
    """
    if values.ndim < 2 or not (labels or table.parts or request.select or table.names):
        return ()
    width = values.shape[-1]
    places = np.arange(values.size).reshape(values.shape)
    shown, picked = views.viewed(
        whole(("table",), values.shape, np.iscomplexobj(values), lambda: places), request, str(path)
    )
    axes = with_picked(str(request.axes), len(shown.shape), picked)
    if len(axes) != len(shown.shape) or not re.fullmatch("c?k?nr*", "".join(sorted(axes))):
        return ()  # check_axes says why
    places, values = shown.load(everything(shown.shape)), values.reshape(-1, width)
    kept = [column for column in range(width + len(labels)) if column not in labels]
    unread = np.bincount(places.ravel() % width, minlength=width) == 0
    for column in np.flatnonzero(unread & np.isin(values[0], (0, 1))).tolist():
        if np.all(values[:, column].real >= 0):
            labels = labels | {kept[column]: values[:, column].real}  # an index that select drops
    if "c" in axes:
        places, axes = np.moveaxis(places, axes.index("c"), 0), axes.replace("c", "")
        if len(places) == 2:
            _order_parts(path, table, values, places)
        places = places[0]
    rows = arrange(places // width, axes)
    names = {column: "".join(table.names[column : column + 1]) for column in sorted(labels)}
    for column, name in names.items():
        if (matrix := _splice(labels[column], rows)) is not None:
            raise ChannelFileError(
                f"{path}, column {column + 1}{f' ({name})' * bool(name)}, is the same throughout "
                f"other matrices, but changes within matrix {matrix + 1}: lines are missing there"
            )
    columns, certain = _out_of_order(labels, names, rows)
    if not columns:
        return ()
    name = names[column := columns[0]]
    start = ", ".join(str(value).removesuffix(".0") for value in labels[column][:6])
    found = (
        f"column {column + 1}{f' ({name})' * bool(name)} runs {start}, which is not the order of "
        f"axes={request.axes}. If it is an index, give shape and axes in the order of the lines, "
        "the slowest first, or sort the lines"
    )
    if certain:
        raise ChannelFileError(f"{path}, {found}. If not, remove it")
    return (found,)


def _order_parts(path: Path, table: Table, values: NDArray[Any], places: NDArray[Any]) -> None:
    """Make ``places[0]`` the real parts and ``places[1]`` the imaginary ones, or refuse."""
    if table.parts is None:
        lone = any(part_names.cartesian([*table.names, other]) for other in ("re", "im"))
        if lone and sum(map(text_ramps.is_whole, values.take(places))) == 1:
            raise ChannelFileError(
                f"{path} has values only under {', '.join(table.names)}: one of the real and the "
                "imaginary part is missing, and an index would be read in its place"
            )
        return
    imag = np.broadcast_to(np.array(table.parts, bool), values.shape)
    if imag[0, 0] and imag.mean() == 0.5 and _numbered_alike(table.names):
        values[imag], values[~imag], imag = values[~imag], values[imag], ~imag
    if imag.take(places[0]).any() or not imag.take(places[1]).all():
        order = " ".join(("re", "im")[part] for part in np.ravel(table.parts)[:8])
        raise ChannelFileError(
            f"The headings of {path} have the parts in the order {order}, which the c in axes "
            "does not follow"
        )


def _numbered_alike(names: list[str]) -> bool:
    """Whether the real and the imaginary parts' names have the same numbers, in one order."""
    named = list(zip(names, part_names.cartesian(names) or (), strict=False))
    real, imag = ([re.findall(r"\d+", name) for name, p in named if p == own] for own in (0, 1))
    return real == imag


def _out_of_order(
    labels: dict[int, NDArray[Any]], names: dict[int, str], rows: NDArray[Any]
) -> tuple[list[int], bool]:
    """The columns that contradict the line of each entry of ``[R, N, K]``, and whether surely."""
    lines, laid = np.unique(rows[0]), {column: labels[column][rows] for column in names}
    along_r, along_n, along_k = (
        {column for column, own in laid.items() if np.any(own != own.take([0], axis))}
        for axis in range(3)
    )

    def tell_lines_apart(columns: Iterable[int]) -> bool:
        own = [labels[column][lines].tolist() for column in columns]
        return len({tuple(each[i] for each in own) for i in range(len(lines))}) == len(lines)

    antennas, users = (
        {c for c, name in names.items() if kind.fullmatch(" ".join(part_names.words(name)))}
        for kind in (_ANTENNA, _USER)
    )
    across, mixed = antennas & (along_r | along_k) - along_n, along_n & (along_r | along_k)
    if across and users & along_n:
        return sorted(across), True
    if tell_lines_apart(names.keys() - along_r - mixed):
        # A lone name may have another sense: a user's own antenna, or a downlink's receiver.
        return [] if antennas and users else sorted(across | users & along_n), False
    wrong, indices = set(across), set[int]()
    for column in names:
        found, counts = np.unique(labels[column], return_counts=True)
        # An index has each value equally often. One that only numbers the lines says nothing.
        numbering = tell_lines_apart([column])
        if counts.min() < counts.max() or (numbering and (column not in along_r or counts[0] == 1)):
            continue
        wrong |= set() if numbering else {column} & mixed
        if any(np.array_equal(found, np.arange(len(found)) + start) for start in (0, 1)):
            indices.add(column)
    # One that never falls may be a clock, which ticks from antenna to antenna.
    sure = [c for c in sorted(wrong & indices) if c in along_k or np.diff(labels[c]).min() < 0]
    return (sure, True) if sure and tell_lines_apart(indices) else (sorted(wrong), False)


def _splice(index: NDArray[Any], rows: NDArray[Any]) -> int | None:
    """The first matrix in which a column changes, if it numbers the matrices in most others."""
    laid = index[rows.reshape(len(rows), -1)]
    changes = np.any(laid != laid[:, :1], axis=1)
    if not 0 < changes.mean() <= 0.5:
        return None
    runs = np.diff(np.flatnonzero(np.r_[True, index[1:] != index[:-1], True]))
    return int(changes.argmax()) if runs.max() == len(np.unique(rows[0])) else None
