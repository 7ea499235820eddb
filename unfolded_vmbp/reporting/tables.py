"""A sweep's results as a table for the terminal, with warnings about them."""

import io
import math
from operator import itemgetter

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from unfolded_vmbp.detectors.baselines.sionna import KBest
from unfolded_vmbp.evaluation import versions
from unfolded_vmbp.evaluation.results import Results, Row
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.reporting import plots
from unfolded_vmbp.reporting.crossings import case_of, crossings, has_cases, with_groups

_LEVEL_HEADINGS = {"snr_db": "dB", "ebno_db": "Eb/N0 dB"}


def table(results: Results) -> Table:
    """The results for a terminal. A point with no errors shows its upper bound."""
    order = itemgetter("distortion_var", "csi_error_var", "block_length", "snr_db")
    rows = sorted(results.rows(), key=order)
    distorted = any(row["distortion_var"] for row in rows)
    lines = [
        _cells(row, users or "all" * bool(results.groups), has_cases(rows), distorted, results.axis)
        for row, users in with_groups(results, rows)
    ]
    columns = [name for name in lines[0] if any(line[name] for line in lines)]
    shown = Table(title=Text(results.title, "italic"), box=box.SIMPLE_HEAD, pad_edge=False)
    for name in columns:
        side: JustifyMethod = "left" if name in ("detector", "users") else "right"
        shown.add_column(name, justify=side, overflow="fold")
    level = _LEVEL_HEADINGS[results.axis]
    for line, following in zip(lines, [*lines[1:], lines[-1]], strict=True):
        shown.add_row(
            *(Text(line[name]) for name in columns), end_section=line[level] != following[level]
        )
    return shown


def as_text(results: Results) -> str:
    """The table as text, followed by the BLER crossings and the caveats."""
    if not results.rows():
        return f"{results.title}: nothing counted by SNR"
    text = io.StringIO()
    Console(file=text, width=250, force_jupyter=False, color_system=None).print(table(results))
    lines = [line.rstrip() for line in text.getvalue().splitlines()]
    return "\n".join(lines + crossings(results) + caveats(results))


def caveats(results: Results) -> list[str]:
    """Warnings about the results: few units, inexact searches, no turbo pass, mixed versions."""
    rows, found = results.rows(), _doubtful_intervals(results)
    for label in results.detectors:
        own = [r for r in rows if r["detector"] == label and plots.is_uncertified(r)]
        if own:
            levels = ", ".join(dict.fromkeys(f"{row[results.axis]:g}" for row in own))
            found.append(
                f"{label} is not exact at {levels} dB: some vectors ran out of nodes, and got the "
                "best answer found. Raise settings.sphere.max_nodes"
            )
    if results.link.turbo_passes:
        single = dict.fromkeys(row["detector"] for row in rows if not row["turbo_passes"])
        found += [f"{label} takes no prior, so it makes no turbo pass" for label in single]
    for label, identity in results.detectors.items():
        if results.groups and identity["detector"] == KBest.name:
            found.append(
                f"Sionna's K-best takes one constellation. {label} follows its algorithm, with "
                "each user's own points at that user's level of the tree; say so if you publish it"
            )
    if mixed := versions.differences(results.versions):
        found.append(
            f"These counts were made with different code: {'; '.join(mixed)}. Before you publish "
            "them, run the sweep again into a new folder"
        )
    return found


def _doubtful_intervals(results: Results) -> list[str]:
    by_row = zip(results.rows(), results.tallies(), strict=True)
    cells, found = [(row, tally) for row, tally in by_row if tally.units], []
    if few := [(row, tally) for row, tally in cells if tally.has_few_units]:
        fewest = min((tally for _, tally in few), key=lambda tally: tally.units)
        unit = ("drop" if fewest.by_drop else results.link.unit) + "s" * (fewest.units > 1)
        keys = ["channel.drops"] * bool(fewest.by_drop) + ["min_channels", results.link.budget_key]
        found.append(
            f"Too few independent draws to know the rates of {_places(results, few)}. With as "
            f"few as {fewest.units} {unit}, a bad kind that makes up {fewest.unseen_share:.0%} of "
            f"them may not have come up. Raise {', '.join(keys[:-1])} and {keys[-1]}"
        )
    if outlying := [(row, t) for row, t in cells if t.has_outlying_loss and not t.has_few_units]:
        found.append(
            f"The GMI of {_places(results, outlying)} may lie below its interval: one draw lost "
            "far more than the others, as overconfident LLRs do, and worse ones may not have come "
            f"up. Raise min_errors and {results.link.budget_key}, or clip them in detectors: "
            "{name: NAME, llr_clip: 6}"
        )
    return found


def _places(results: Results, cells: list[tuple[Row, Tally]]) -> str:
    """Such as "lmmse, vep at 4, 6 dB; kbest at 4 dB"."""
    levels, labels = dict[str, set[float]](), dict[str, list[str]]()
    with_cases = has_cases(results.rows())
    for row, _ in cells:
        case = f" ({', '.join(case_of(row))})" * with_cases
        levels.setdefault(row["detector"] + case, set()).add(row[results.axis])
    for label, own in levels.items():
        labels.setdefault(", ".join(f"{level:g}" for level in sorted(own)), []).append(label)
    return "; ".join(f"{', '.join(same)} at {where} dB" for where, same in labels.items())


def _percent(share: float, digits: int) -> str:
    """A share that is not zero never shows as zero."""
    least = 10.0 ** -(digits + 2)
    return f"<{least:.{digits}%}" if 0 < share < least else f"{share:.{digits}%}"


def _cells(row: Row, users: str, with_cases: bool, distorted: bool, axis: str) -> dict[str, str]:
    nmse, share, certified = row["channel_nmse"], row["forwarded_share"], row["certified_share"]
    rate, wrong, sent = ("ser", "symbol_errors", "symbols")
    if row["codewords"]:
        rate, wrong, sent = ("bler", "codeword_errors", "codewords")
    errors, low, high = row[wrong], row[f"{rate}_low"], row[f"{rate}_high"]
    return {
        "detector": row["detector"],
        "users": users,
        "distortion": f"{row['distortion_var']:g}" if distorted else "",
        "CSI error": f"{row['csi_error_var']:g}" if with_cases else "",
        "L": str(row["block_length"]) if with_cases else "",
        _LEVEL_HEADINGS[axis]: f"{row[axis]:g}",
        rate.upper(): f"{row[rate]:.2e}" if errors else f"<{high:.1e}",
        "95% interval": f"{low:.1e}–{high:.1e}" if errors else "",
        "errors": f"{errors:,}",
        sent: f"{row[sent]:,}",
        "BER": f"{row['ber']:.1e}" if errors else "",
        "GMI": "" if row["gmi"] is None else f"{row['gmi']:.4f}",
        "NMSE": "" if nmse is None else f"{nmse:.2e}",
        "forwarded": "" if share is None else _percent(share, 0),
        "certified": "" if certified is None else f"{math.floor(1e4 * certified) / 1e4:.2%}",
        "diverged": _percent(row["diverged_vectors"] / row["vectors"], 1)
        if row["diverged_vectors"]
        else "",
    }
