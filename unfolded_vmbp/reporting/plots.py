"""Error-rate plots fit for a paper. They use no pyplot, so no display and no global state."""

import io
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import offset_copy

from unfolded_vmbp import global_state, storage
from unfolded_vmbp.constellations import ConstellationLike
from unfolded_vmbp.reporting.bounds import single_user_ser

Row = Mapping[str, Any]
Style = dict[str, Any]

_RATES = ("ser", "ber", "bler")
_NOTES = ("no errors (at the foot)", "single-user bound", "not wholly exact")
_UNNAMED = re.compile(r"(_child\d+)?")
_LEVELS = ("snr_db", "ebno_db")
_AXES = {
    "snr_db": "SNR (dB)",
    "ebno_db": "$E_b/N_0$ (dB)",
    "block_length": "Block length $L$",
    "csi_error_var": r"Channel error variance $\sigma_e^2$",
    "distortion_var": "Transmitter distortion variance $D$",
    "iteration": "Iteration",
    "ser": "Symbol error rate",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "gmi": "GMI a bit",
    "channel_nmse": "Channel NMSE",
}
_CAPTIONS = {
    "snr_db": "{:g} dB",
    "ebno_db": "$E_b/N_0$ = {:.4g} dB",
    "block_length": "$L$ = {:.0f}",
    "csi_error_var": r"$\sigma_e^2$ = {:g}",
    "distortion_var": "$D$ = {:g}",
}
# Colours that stay apart for colour-blind readers; markers and dashes keep them apart in grey.
_LOOKS = {
    "gram_vmbp": ("#D55E00", "o"),
    "joint_gram_vmbp": ("#D55E00", "o"),
    "vmbp": ("#0072B2", "s"),
    "cascade": ("#882255", "*"),
    "beam_vmbp": ("#E41A1C", "H"),
    "slot_vmbp": ("#000000", "o"),
    "sphere": ("#000000", "."),
    "kbest": ("#332288", "x"),
    "lmmse": ("#777777", "+"),
    "ep": ("#009E73", "^"),
    "gamp": ("#E69F00", "D"),
    "vep": ("#CC79A7", "p"),
    "oampnet": ("#56B4E9", "<"),
    "mmnet": ("#999933", ">"),
    "joint_vmbp": ("#009E73", "^"),
    "robust_lmmse": ("#E69F00", "D"),
    "mmse_pic": ("#0072B2", "s"),
}
_SPARE_LOOKS = (("#117733", "h"), ("#44AA99", "P"), ("#AA4499", "X"), ("#661100", "d"))
_DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)), (0, (1, 1)))
_FILLS: dict[object, str] = dict(zip(_DASHES[1:], ("none", "left", "right", "top"), strict=True))


class Group(NamedTuple):
    """The caption of one constellation's panels, and whose single-user bound they show."""

    title: str
    bound: ConstellationLike | None


class Plot(Figure):
    """A figure that shows itself in a notebook, where one made without pyplot does not."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def as_text(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not read it as a formula."""
    return text.replace("$", r"\$")


def styles(labels: Sequence[str]) -> dict[str, Style]:
    """A style for each label: a colour for each algorithm, and dashes for its variants."""
    spare, found = itertools.cycle(_SPARE_LOOKS), {}
    looks: list[tuple[str, str]] = []
    # Trained detectors come first, and so get the solid line.
    for label in sorted(dict.fromkeys(labels), key=lambda label: ("/" not in label, ":" in label)):
        look = _LOOKS.get(label.split(" ")[0].rsplit("/")[-1].rsplit(":")[-1]) or next(spare)
        dashes = _DASHES[looks.count(look) % len(_DASHES)]
        found[label] = {"color": look[0], "marker": look[1], "linestyle": dashes}
        looks.append(look)
    return found


def draw_curves(
    axes: Axes,
    rows: Sequence[Row],
    x: str,
    y: str,
    looks: Mapping[str, Style],
    bound: ConstellationLike | None,
) -> None:
    """Plot ``y`` against ``x`` for each detector. With ``bound``, add its single-user bound."""
    for label in dict.fromkeys(row["detector"] for row in rows):
        own = sorted((row for row in rows if row["detector"] == label), key=lambda row: row[x])
        look: Style = {
            "markersize": 4.5,
            "markerfacecolor": "none",
            "linewidth": 1.2,
            **looks[label],
        }
        if x == "iteration" and len(own) == 1 and own[0][y]:  # it does not iterate
            look.update(marker="", linewidth=0.8)
            axes.axhline(own[0][y], label=label, **look)
            continue
        if x == "iteration":
            look["markevery"] = max(1, len(own) // 10)
        values = [row[y] if row[y] or y == "gmi" else math.nan for row in own]
        axes.plot([row[x] for row in own], values, label=label, **look)
        if y in _RATES:
            _draw_intervals(axes, own, x, y, look["color"])
        elif y == "gmi":
            places, lows, highs = ([row[key] for row in own] for key in (x, "gmi_low", "gmi_high"))
            axes.vlines(places, lows, highs, colors=look["color"], linewidth=0.7, alpha=0.6)
    _mark_uncertified(axes, rows, x, y)
    _scale(axes, [row[y] for row in rows], y)
    if bound is not None and y == "ser" and rows:
        _draw_bound(axes, rows, x, bound)
    if y in _RATES:
        _mark_error_free(axes, rows, x, y, looks)
    if x == "block_length":
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(ScalarFormatter())
    elif x not in ("csi_error_var", "distortion_var"):
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 4, 5, 10]))
    axes.set(xlabel=_AXES[x], ylabel=_AXES[y])
    axes.grid(which="major", linewidth=0.5, alpha=0.6)
    axes.grid(which="minor", axis="y", linewidth=0.3, alpha=0.25)


def is_uncertified(row: Row) -> bool:
    """Whether an exact detector ran out of its budget on some of a row's vectors."""
    return row.get("certified_share") is not None and row["certified_share"] < 1


def _mark_uncertified(axes: Axes, rows: Sequence[Row], x: str, y: str) -> None:
    marked = [row for row in rows if is_uncertified(row) and row[y]]
    if marked and y in _RATES:
        places = ([row[key] for row in marked] for key in (x, y))
        look: Style = {"color": "black", "markersize": 9, "markerfacecolor": "none"}
        axes.plot(*places, "s", label=_NOTES[2], **look)


def _scale(axes: Axes, values: Sequence[float], y: str) -> None:
    if y != "gmi":
        axes.set_yscale("log")
        if not any(values):
            axes.set_ylim(1e-6, 1)
    elif any(value > 0 for value in values):
        # Overconfident LLRs score far below zero, and must not flatten the other curves.
        axes.set_ylim(max(axes.get_ylim()[0], 0), min(axes.get_ylim()[1], 1.02))


def _draw_intervals(axes: Axes, rows: Sequence[Row], x: str, y: str, colour: str) -> None:
    seen = [row for row in rows if row[y] and f"{y}_low" in row]
    # A lower end many decades down, from one or two bursts, must not stretch the axis.
    lows = [max(row[f"{y}_low"], row[y] / 20) for row in seen]
    highs = [row[f"{y}_high"] for row in seen]
    axes.vlines([row[x] for row in seen], lows, highs, colors=colour, linewidth=0.7, alpha=0.6)


def _mark_error_free(
    axes: Axes, rows: Sequence[Row], x: str, y: str, looks: Mapping[str, Style]
) -> None:
    """Mark the points with no errors along the bottom edge, each in its detector's colour.

    Drawn at its upper bound, which allows for unseen bursts, one could lie above a worse detector.
    """
    clean: dict[float, list[str]] = {}
    for row in rows:
        if not row[y]:
            clean.setdefault(row[x], []).append(row["detector"])
    if not clean:
        return
    bottom, top = axes.get_ylim()
    step, across, lines = 5.5, 1 if x == "iteration" else 4, 1
    for place, labels in clean.items():
        axes.update_datalim([(place, top)], updatey=False)
        for i, label in enumerate(labels):
            line, column = divmod(i, across)
            right, lines = column - (min(across, len(labels)) - 1) / 2, max(lines, line + 1)
            foot = offset_copy(
                axes.get_xaxis_transform(),
                axes.get_figure(root=True),
                x=step * right,
                y=step * (line + 0.8),
                units="points",
            )
            look: Style = {"color": looks[label]["color"], "markersize": 4.5, "transform": foot}
            look["fillstyle"] = _FILLS.get(looks[label].get("linestyle"), "full")
            axes.add_artist(Line2D([place], [0], marker="v", linestyle="", **look))
    axes.autoscale_view(scaley=False)
    axes.set_ylim(bottom * (bottom / top) ** (0.03 * lines), top)
    axes.plot([], [], "v", color="#555555", markersize=4, label=_NOTES[0])


def _draw_bound(axes: Axes, rows: Sequence[Row], x: str, constellation: ConstellationLike) -> None:
    bottom, top = axes.get_ylim()
    places = np.linspace(min(row[x] for row in rows), max(row[x] for row in rows), 60)
    # Either measure of the noise is the SNR shifted; along any other axis the SNR stays.
    shifts = places - rows[0][x] if x in _LEVELS else np.zeros_like(places)
    bound = [single_user_ser(constellation, rows[0]["snr_db"] + shift) for shift in shifts]
    marker = "_" if places[0] == places[-1] else ""
    axes.plot(places, bound, ":", marker=marker, color="black", linewidth=1.2, label=_NOTES[1])
    # The bound soon falls below anything measurable; the axis follows it by a decade at most.
    axes.set_ylim(max(min(bottom, 0.7 * min(bound)), bottom / 10), min(top, 1.2))


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure of ``count`` panels with room for a legend."""
    columns = 2 if count == 4 else min(count, columns)
    lines = math.ceil(count / columns)
    size = (7.0, 4.2) if count == 1 else (3.7 * columns + 2.2, 3.2 * lines + 0.5)
    figure = Plot(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(lines, columns, i + 1) for i in range(count)]


def add_legend(figure: Figure) -> None:
    """One legend for all panels, beside them."""
    # Not Matplotlib's own list, which leaves out a label that starts with an underscore.
    lines = (line for axes in figure.axes for line in axes.lines)
    entries = {
        label: line for line in lines if not _UNNAMED.fullmatch(label := str(line.get_label()))
    }
    labels = sorted(entries, key=lambda label: label in _NOTES)
    legend = figure.legend(
        [entries[label] for label in labels],
        ["-"] * len(labels),
        loc="outside right center",
        fontsize=8,
        frameon=False,
        handlelength=3,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(
            text=label if len(label) <= 40 else f"{label[:12]}…{label[-27:]}", parse_math=False
        )


def sweep_figure(
    rows: Sequence[Row],
    y: str,
    title: str,
    bound: ConstellationLike | None,
    axis: str = "snr_db",
    by_constellation: Mapping[str, Group] | None = None,
) -> Figure:
    """``y`` against the first quantity that varies, with a panel for each value of the others.

    The noise level is shown as ``axis``, "snr_db" or "ebno_db". With ``by_constellation``, each
    value of that column has panels of its own.
    """
    distorted = any(row.get("distortion_var") for row in rows)
    swept = (axis, "block_length", "csi_error_var", *["distortion_var"] * distorted)
    varying = [key for key in ("iteration", *swept) if len({row.get(key) for row in rows}) > 1]
    x = varying[0] if varying else axis
    imperfect = any(row.get("csi_error_var") for row in rows)
    captioned = (axis, "distortion_var", *varying)
    others = [k for k in reversed(swept) if k != x and (k in captioned or imperfect)]
    cases = sorted({tuple(row[key] for key in others) for row in rows})
    groups = by_constellation or {"": Group("", bound)}
    count = len(cases) * len(groups)
    figure, all_axes = panels(count)
    looks = styles([row["detector"] for row in rows])
    for axes, (case, name) in zip(all_axes, itertools.product(cases, groups), strict=True):
        own = [row for row in rows if tuple(row[key] for key in others) == case]
        own = [row for row in own if not name or row["constellation"] == name]
        draw_curves(axes, own, x, y, looks, groups[name].bound)
        caption = [_CAPTIONS[key].format(value) for key, value in zip(others, case, strict=True)]
        heading = ", ".join(
            filter(None, [as_text(title) * (count == 1), groups[name].title, *caption])
        )
        axes.set_title(heading, fontsize=10 if len(heading) < 60 else 8)
    if count > 1:
        figure.suptitle(as_text(title), fontsize=11)
    add_legend(figure)
    return figure


def save(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    """Write the figure atomically. PDFs embed TrueType fonts, which publishers ask for."""
    for suffix in formats:
        path = stem.with_name(f"{stem.name}.{suffix}")
        with (
            global_state.held(),
            matplotlib.rc_context({"pdf.fonttype": 42}),
            storage.atomic(path) as partial,
        ):
            figure.savefig(partial, dpi=150)
