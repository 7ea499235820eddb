"""What a sweep leaves behind: CSV files, plots, TensorBoard events and a terminal table."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from rich import box
from rich.markup import escape
from rich.table import Table
from torch.utils.tensorboard import SummaryWriter

from unfolded_vmbp import storage
from unfolded_vmbp.channels import scenario
from unfolded_vmbp.evaluation import plots
from unfolded_vmbp.evaluation.results import Results, Row

_LEVEL_HEADINGS = {"snr_db": "dB", "ebno_db": "Eb/N0 dB"}


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write rows that share their keys, atomically."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    storage.write_text(path, text.getvalue())


def save_counts(results: Results, folder: Path) -> None:
    """Write ``results.json`` and the CSV files."""
    results.save(folder)
    for name, rows in (("results.csv", results.rows()), ("iterations.csv", results.rows(True))):
        if rows:
            write_csv(folder / name, rows)


def save_report(results: Results, folder: Path) -> None:
    """Write the counts, the plots and the TensorBoard events."""
    save_counts(results, folder)
    figures = _figures(results)
    for name, figure in figures.items():
        plots.save(figure, folder / name)
    # A resumed sweep writes everything again; the purge hides what it wrote before.
    with SummaryWriter(str(folder), purge_step=-(2**31)) as writer:
        for name, figure in figures.items():
            writer.add_figure(f"sweep/{name}", figure, close=False)
        rows = results.rows()
        for row in rows:
            case = ""
            if _has_cases(rows):
                case = f"/L={row['block_length']} csi_error_var={row['csi_error_var']:g}"
            for key in ("ser", "ber", "gmi", "channel_nmse"):
                value = None if key in ("ser", "ber") and not row["symbol_errors"] else row[key]
                if value is not None:
                    writer.add_scalar(
                        f"{key}/{row['detector']}{case}", value, round(10 * row[results.axis])
                    )


def _figures(results: Results) -> dict[str, Figure]:
    rows = results.rows()
    wanted = {
        "ser": (rows, "ser"),
        "ber": (rows, "ber"),
        "gmi": (rows if results.gmi else [], "gmi"),
        "ser_by_iteration": (results.rows(by_iteration=True), "ser"),
        "channel_nmse": ([row for row in rows if row["channel_nmse"]], "channel_nmse"),
    }
    title, bound = scenario.title(results.scenario), results.bound
    return {
        name: plots.sweep_figure(own, y, title, bound, results.axis)
        for name, (own, y) in wanted.items()
        if own
    }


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
    shown = Table(
        title=escape(scenario.title(results.scenario)), box=box.SIMPLE_HEAD, pad_edge=False
    )
    for name in columns:
        shown.add_column(name, justify="left" if name == "detector" else "right", overflow="fold")
    level = _LEVEL_HEADINGS[results.axis]
    for line, following in zip(lines, [*lines[1:], lines[-1]], strict=True):
        shown.add_row(
            *(line[name] for name in columns), end_section=line[level] != following[level]
        )
    return shown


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
    return found


def _cells(row: Row, with_cases: bool, axis: str) -> dict[str, str]:
    errors, nmse, share = row["symbol_errors"], row["channel_nmse"], row["forwarded_share"]
    certified = row["certified_share"]
    return {
        "detector": escape(row["detector"]),
        "σe²": f"{row['csi_error_var']:g}" if with_cases else "",
        "L": str(row["block_length"]) if with_cases else "",
        _LEVEL_HEADINGS[axis]: f"{row[axis]:g}",
        "SER": f"{row['ser']:.2e}" if errors else f"<{row['ser_high']:.1e}",
        "95% interval": f"{row['ser_low']:.1e}–{row['ser_high']:.1e}" if errors else "",
        "errors": str(errors),
        "symbols": f"{row['symbols']:.1e}",
        "BER": f"{row['ber']:.1e}" if errors else "",
        "GMI": "" if row["gmi"] is None else f"{row['gmi']:.4f}",
        "NMSE": "" if nmse is None else f"{nmse:.2e}",
        "sent on": "" if share is None else f"{share:.0%}",
        "certified": "" if certified is None else f"{math.floor(1e4 * certified) / 1e4:.2%}",
        "diverged": f"{row['diverged_vectors'] / row['vectors']:.1%}"
        if row["diverged_vectors"]
        else "",
    }
