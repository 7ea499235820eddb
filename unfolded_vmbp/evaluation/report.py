"""What a sweep leaves behind: CSV files, plots, TensorBoard events and a terminal table."""

import csv
import io
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text
from scipy import stats
from torch.utils.tensorboard import SummaryWriter

from unfolded_vmbp import storage
from unfolded_vmbp.evaluation import plots, versions
from unfolded_vmbp.evaluation.results import Results, Row

_LEVEL_HEADINGS = {"snr_db": "dB", "ebno_db": "Eb/N0 dB"}
_TARGET, _FEWEST = 0.1, 5


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write rows that share their keys, atomically."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    storage.write_text(path, text.getvalue())


def _inert(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def save_counts(results: Results, folder: Path) -> None:
    """Write ``results.json`` and the CSV files."""
    results.save(folder)
    for name, by_iteration in (("results.csv", False), ("iterations.csv", True)):
        if rows := results.full_rows(by_iteration):
            write_csv(folder / name, rows)


def save_report(results: Results, folder: Path) -> None:
    """Write the counts, the plots and the TensorBoard events."""
    save_counts(results, folder)
    figures = {name: figure(results, name, rows) for name, rows in plotted(results).items()}
    for name, each in figures.items():
        plots.save(each, folder / name)
    # A resumed sweep writes everything again; the purge hides what it wrote before.
    with (
        storage.writing(folder / "events.out.tfevents.*"),
        SummaryWriter(str(folder), purge_step=-(2**31)) as writer,
    ):
        for name, each in figures.items():
            writer.add_figure(f"sweep/{name}", each, close=False)
        rows = results.rows()
        for row in rows:
            case = ""
            if _has_cases(rows):
                case = f"/L={row['block_length']} csi_error_var={row['csi_error_var']:g}"
            for key in ("ser", "ber", "bler", "gmi", "channel_nmse"):
                if (value := row[key]) or (value == 0 and key in ("gmi", "channel_nmse")):
                    writer.add_scalar(
                        f"{key}/{row['detector']}{case}", value, round(10 * row[results.axis])
                    )


def plotted(results: Results) -> dict[str, list[Row]]:
    """The plots that apply, the main one first, each with its rows."""
    rows = results.full_rows()
    wanted = {
        "bler": rows if results.coding else [],
        "ser": rows,
        "ber": rows,
        "gmi": rows if results.gmi else [],
        "ser_by_iteration": results.full_rows(by_iteration=True),
        "channel_nmse": [row for row in rows if row["channel_nmse"]],
    }
    return {name: own for name, own in wanted.items() if own}


def figure(results: Results, name: str, rows: Sequence[Row]) -> Figure:
    """One of the plots that apply, from its rows."""
    # With a decoder's feedback, decisions can beat the single-user bound.
    bound = None if results.coding and results.coding.turbo_passes else results.bound
    y = name.removesuffix("_by_iteration")
    return plots.sweep_figure(rows, y, results.title, bound, results.axis)


def _neighbours(rows: Sequence[Row], axis: str) -> tuple[Row, Row] | None:
    pairs = itertools.pairwise(sorted(rows, key=lambda row: row[axis]))
    return next(((a, b) for a, b in pairs if a["bler"] >= _TARGET > b["bler"]), None)


def crossing(rows: Sequence[Row], axis: str) -> float | None:
    """Where one curve's BLER falls through 0.1, or None if its points do not pin that down.

    A waterfall is nearly straight in Φ⁻¹(BLER), as it is not in log BLER. That needs some right
    codewords at the point above, and some wrong ones at the point below.
    """
    if (pair := _neighbours(rows, axis)) is None:
        return None
    above, below = pair
    if min(above["codewords"] - above["codeword_errors"], below["codeword_errors"]) < _FEWEST:
        return None
    high, low, target = stats.norm.ppf([above["bler"], below["bler"], _TARGET])
    return float(above[axis] + (high - target) / (high - low) * (below[axis] - above[axis]))


def _has_cases(rows: Sequence[Row]) -> bool:
    return any(
        row["csi_error_var"] or row["block_length"] != rows[0]["block_length"] for row in rows
    )


def table(results: Results) -> Table:
    """The results for a terminal. A point with no errors shows its upper bound."""
    rows = sorted(
        results.rows(), key=lambda row: (row["csi_error_var"], row["block_length"], row["snr_db"])
    )
    lines = [_cells(row, _has_cases(rows), results.axis) for row in rows]
    columns = [name for name in lines[0] if any(line[name] for line in lines)]
    shown = Table(title=Text(results.title, "italic"), box=box.SIMPLE_HEAD, pad_edge=False)
    for name in columns:
        shown.add_column(name, justify="left" if name == "detector" else "right", overflow="fold")
    level = _LEVEL_HEADINGS[results.axis]
    for line, following in zip(lines, [*lines[1:], lines[-1]], strict=True):
        shown.add_row(
            *(Text(line[name]) for name in columns), end_section=line[level] != following[level]
        )
    return shown


def as_text(results: Results) -> str:
    """The table, and what goes with it."""
    if not results.rows():
        return f"{results.title}: nothing counted by SNR"
    text = io.StringIO()
    Console(file=text, width=250, force_jupyter=False, color_system=None).print(table(results))
    lines = [line.rstrip() for line in text.getvalue().splitlines()]
    return "\n".join(lines + crossings(results) + caveats(results))


def caveats(results: Results) -> list[str]:
    """What a reader of the table must be told."""
    rows, found = results.rows(), []
    for label in results.detectors:
        own = [r for r in rows if r["detector"] == label and plots.is_uncertified(r)]
        if own:
            levels = ", ".join(dict.fromkeys(f"{row[results.axis]:g}" for row in own))
            found.append(
                f"{label} is not exact at {levels} dB: some vectors ran out of nodes, and got the "
                "best answer found. Raise settings.sphere.max_nodes"
            )
    if results.coding and results.coding.turbo_passes:
        single = dict.fromkeys(row["detector"] for row in rows if not row["turbo_passes"])
        found += [f"No turbo pass for {', '.join(single)}, for want of a prior"] * bool(single)
    if mixed := versions.differences(results.versions):
        found.append(
            f"These counts were made with different code: {'; '.join(mixed)}. Before you publish "
            "them, run the sweep again into a new folder"
        )
    return found


def crossings(results: Results) -> list[str]:
    """For a coded link, a line for each curve that falls through a BLER of 0.1."""
    rows, curves = results.rows() if results.coding else [], dict[str, list[Row]]()
    for row in rows:
        case = f" (L={row['block_length']}, csi_error_var={row['csi_error_var']:g})"
        curves.setdefault(row["detector"] + case * _has_cases(rows), []).append(row)
    axis, lines = results.axis, []
    for label, own in curves.items():
        if (level := crossing(own, axis)) is not None:
            lines.append(f"{label}: BLER 0.1 at {level:.2f} dB")
        elif pair := _neighbours(own, axis):
            low, high = (row[axis] for row in pair)
            lines.append(f"{label}: BLER 0.1 between {low:g} and {high:g} dB; add points there")
    return lines


def _cells(row: Row, with_cases: bool, axis: str) -> dict[str, str]:
    nmse, share, certified = row["channel_nmse"], row["forwarded_share"], row["certified_share"]
    rate, wrong, sent = ("ser", "symbol_errors", "symbols")
    if row["codewords"]:
        rate, wrong, sent = ("bler", "codeword_errors", "codewords")
    errors, low, high = row[wrong], row[f"{rate}_low"], row[f"{rate}_high"]
    return {
        "detector": row["detector"],
        "CSI error": f"{row['csi_error_var']:g}" if with_cases else "",
        "L": str(row["block_length"]) if with_cases else "",
        _LEVEL_HEADINGS[axis]: f"{row[axis]:g}",
        rate.upper(): f"{row[rate]:.2e}" if errors else f"<{high:.1e}",
        "95% interval": f"{low:.1e}–{high:.1e}" if errors else "",
        "errors": str(errors),
        sent: f"{row[sent]:.1e}",
        "BER": f"{row['ber']:.1e}" if errors else "",
        "GMI": "" if row["gmi"] is None else f"{row['gmi']:.4f}",
        "NMSE": "" if nmse is None else f"{nmse:.2e}",
        "sent on": "" if share is None else f"{share:.0%}",
        "certified": "" if certified is None else f"{math.floor(1e4 * certified) / 1e4:.2%}",
        "diverged": f"{row['diverged_vectors'] / row['vectors']:.1%}"
        if row["diverged_vectors"]
        else "",
    }
