"""The noise level at which each curve of a coded link falls through a BLER of 0.1."""

import itertools
from collections.abc import Iterator, Sequence
from operator import itemgetter

from scipy import stats

from unfolded_vmbp.evaluation.results import Results, Row

_TARGET, _FEWEST = 0.1, 5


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


def crossings(results: Results) -> list[str]:
    """For a coded link, a line for each curve: where it falls through a BLER of 0.1, if it does."""
    rows, curves = results.rows() if results.link.decodes else [], dict[str, list[Row]]()
    for row, users in with_groups(results, rows):
        case = f" ({', '.join(case_of(row))})" * has_cases(rows)
        label = row["detector"] + f", {users} users" * bool(users) + case
        curves.setdefault(label, []).append(row)
    return [f"{label}: {_summary(own, results.axis)}" for label, own in curves.items()]


def _summary(rows: Sequence[Row], axis: str) -> str:
    first, last = (end(rows, key=itemgetter(axis)) for end in (min, max))
    if (pair := _neighbours(rows, axis)) is None:
        if first["bler"] >= _TARGET:
            return f"BLER 0.1 not reached; it is {last['bler']:.2g} at {last[axis]:g} dB"
        found = f"BLER under 0.1 already at {first[axis]:g} dB; add points below"
    elif (level := crossing(rows, axis)) is None:
        found = f"BLER 0.1 between {pair[0][axis]:g} and {pair[1][axis]:g} dB; add points there"
    else:
        found = f"BLER 0.1 at {level:.2f} dB"
    again = f". It is back up to {last['bler']:.2g} at {last[axis]:g} dB"
    return found + again * (last["bler"] >= _TARGET)


def with_groups(results: Results, rows: Sequence[Row]) -> Iterator[tuple[Row, str]]:
    """Each of ``rows`` with no title, and after it those of its constellations with theirs."""
    place = itemgetter("detector", "snr_db", "block_length", "csi_error_var", "distortion_var")
    titles, apart = {group.name: group.title for group in results.groups}, results.group_rows()
    for row in rows:
        yield row, ""
        yield from (
            (own, titles[own["constellation"]]) for own in apart if place(own) == place(row)
        )


def has_cases(rows: Sequence[Row]) -> bool:
    """Whether the rows differ in more than the noise: in block length, CSI error or distortion."""
    return any(
        row["csi_error_var"]
        or row["distortion_var"]
        or row["block_length"] != rows[0]["block_length"]
        for row in rows
    )


def case_of(row: Row) -> list[str]:
    """What tells the row's curve from the detector's other curves."""
    case = [f"L={row['block_length']}", f"csi_error_var={row['csi_error_var']:g}"]
    return case + [f"distortion_var={row['distortion_var']:g}"] * bool(row["distortion_var"])
