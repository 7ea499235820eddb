"""A sweep's output files: CSV files, plots and TensorBoard events."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from unfolded_vmbp import global_state, storage
from unfolded_vmbp.evaluation.results import Results, Row
from unfolded_vmbp.reporting import plots
from unfolded_vmbp.reporting.crossings import case_of, has_cases

_BY_GROUP = "_by_constellation"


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
    for name, rows in (
        ("results.csv", results.full_rows()),
        ("iterations.csv", results.full_rows(by_iteration=True)),
        ("constellations.csv", results.group_rows()),
    ):
        if rows:
            write_csv(folder / name, rows)


def save_report(results: Results, folder: Path) -> None:
    """Write the counts, the plots and the TensorBoard events."""
    save_counts(results, folder)
    figures = {name: figure(results, name, rows) for name, rows in plotted(results).items()}
    for name, each in figures.items():
        plots.save(each, folder / name)
    # A resumed sweep writes everything again; the purge hides what it wrote before.
    with (
        global_state.held(),
        storage.writing(folder / "events.out.tfevents.*"),
        SummaryWriter(str(folder), purge_step=-(2**31)) as writer,
    ):
        for name, each in figures.items():
            writer.add_figure(f"sweep/{name}", each, close=False)
        rows = results.rows()
        for row in rows:
            case = f"/{' '.join(case_of(row))}" if has_cases(rows) else ""
            for key in ("ser", "ber", "bler", "gmi", "channel_nmse"):
                if (value := row[key]) or (value == 0 and key in ("gmi", "channel_nmse")):
                    writer.add_scalar(
                        f"{key}/{row['detector']}{case}", value, round(10 * row[results.axis])
                    )


def plotted(results: Results) -> dict[str, list[Row]]:
    """The plots that apply, the main one first, each with its rows."""
    rows = results.full_rows()
    wanted = {
        "bler": rows if results.link.decodes else [],
        "ser": rows,
        "ber": rows,
        "gmi": rows if results.gmi else [],
        "ser_by_iteration": results.full_rows(by_iteration=True),
        "channel_nmse": [row for row in rows if row["channel_nmse"]],
    }
    apart = results.group_rows()
    wanted |= {f"{y}{_BY_GROUP}": apart for y in ("bler", "ser", "ber", "gmi") if wanted[y]}
    return {name: own for name, own in wanted.items() if own}


def figure(results: Results, name: str, rows: Sequence[Row]) -> Figure:
    """One of the plots that apply, from its rows."""
    # With a decoder's feedback, decisions can beat the single-user bound.
    bound = None if results.link.turbo_passes else results.bound
    y = name.removesuffix("_by_iteration")
    if results.link.turbo_passes:  # which the title states
        rows = [
            row if row["turbo_passes"] else row | {"detector": f"{row['detector']} (no turbo pass)"}
            for row in rows
        ]
    if name.endswith(_BY_GROUP):
        groups = {
            group.name: plots.Group(group.title, bound and group.constellation)
            for group in results.groups
        }
        y = name.removesuffix(_BY_GROUP)
        return plots.sweep_figure(rows, y, results.title, None, results.axis, groups)
    return plots.sweep_figure(rows, y, results.title, bound, results.axis)
