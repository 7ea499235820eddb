"""Holding ``shape`` and ``axes`` against what a table's headings and index columns say."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers import part_names, text_ramps, views
from unfolded_vmbp.channels.readers.axes import arrange, with_picked
from unfolded_vmbp.channels.readers.stored import ChannelFileError, Request, everything, whole
from unfolded_vmbp.channels.readers.text_labels import Table

_INDEX = re.compile(r"(?:(?P<antenna>ant(enna)?)|user|ue)( ?(id|idx|index))?")


def follow(
    path: Path,
    table: Table,
    values: NDArray[Any],
    labels: dict[int, NDArray[Any]],
    request: Request,
) -> None:
    """Refuse an order that the file contradicts. Parts headed im, re are swapped in ``values``."""
    if values.ndim < 2 or not (labels or table.parts or request.select or table.names):
        return
    width = values.shape[-1]
    places = np.arange(values.size).reshape(values.shape)
    shown, picked = views.viewed(
        whole(("table",), values.shape, np.iscomplexobj(values), lambda: places), request, str(path)
    )
    axes = with_picked(str(request.axes), len(shown.shape), picked)
    if len(axes) != len(shown.shape) or not re.fullmatch("c?k?nr*", "".join(sorted(axes))):
        return  # check_axes says why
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
    for column, index in sorted(labels.items()):
        name = "".join(table.names[column : column + 1])
        if _out_of_order(index, rows, name):
            start = ", ".join(str(value).removesuffix(".0") for value in index[:6])
            raise ChannelFileError(
                f"{path}, column {column + 1}{f' ({name})' * bool(name)}, runs {start}, which is "
                f"not the order of axes={request.axes}. Give shape and axes in the order of the "
                "lines, the slowest first, or sort the lines. If it is no such index, remove it"
            )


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
    if imag[0, 0] and imag.mean() == 0.5:
        values[imag], values[~imag], imag = values[~imag], values[imag], ~imag
    if imag.take(places[0]).any() or not imag.take(places[1]).all():
        order = " ".join(("re", "im")[part] for part in np.ravel(table.parts)[:8])
        raise ChannelFileError(
            f"The headings of {path} have the parts in the order {order}, which the c in axes "
            "does not follow"
        )


def _out_of_order(index: NDArray[Any], rows: NDArray[Any], name: str) -> bool:
    """Whether a column of labels contradicts the line that each entry of ``[R, N, K]`` is from."""
    laid = index[rows]
    along_r, along_n, along_k = (np.any(laid != laid.take([0], axis)) for axis in range(3))
    named = _INDEX.fullmatch(" ".join(part_names.words(name)))
    if named and (along_k or (along_r and not along_n) if named["antenna"] else along_n):
        return True
    if not (along_n and (along_k or along_r)):
        return False
    # An index has each value equally often. One that numbers a matrix's entries says nothing.
    counts, first = np.unique(index, return_counts=True)[1], rows[0].ravel()
    return counts.min() == counts.max() and len(np.unique(index[first])) < len(np.unique(first))
