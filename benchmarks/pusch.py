"""The accuracy of slot_vmbp on PUSCH links, and on recorded frames.

python benchmarks/pusch.py [--frames FILE ...] [uma massive tdl tdla plot floors impairments ...]

The sweeps are kept in --output, and a second call goes on where the first stopped.
"""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from script import chosen_parts, table

import unfolded_vmbp as uv
from unfolded_vmbp.reporting import plots, report
from unfolded_vmbp.reporting.crossings import crossing

OURS, BEAM = "general/slot_vmbp", "general/beam_vmbp"
PERFECT = f"perfect_csi:{BEAM}"
Rows = list[dict[str, Any]]


def sweep(options: argparse.Namespace, folder: str, slots: int, **keys: Any) -> Rows:
    """Every entry on the same so many slots."""
    keys |= {"max_slots": math.ceil(slots * options.share), "min_errors": 10**9, "plots": False}
    return uv.sweep(**keys, output_dir=options.output / folder, resume=True).rows


def axis_of(name: str) -> str:
    return "ebno_db" if name.startswith("tdl") else "snr_db"


def wrong(row: dict[str, Any]) -> str:
    return f"{row['codeword_errors']} of {row['codewords']}"


class Curve(NamedTuple):
    """An entry, levels on either side of its BLER of 0.1, and further levels for the plot."""

    label: str
    entry: Any
    near: list[float]
    far: list[float]
    turbo_passes: int = 0
    tune: bool = False


DEFAULT, ESTIMATED = "Sionna's default receiver", "The beam, Sionna's L-MMSE estimate"
TUNED = "Sionna's least squares and L-MMSE, tuned"
LMMSE = {"name": BEAM, "estimator": "lmmse"}
TURBO = "slot_vmbp, two turbo passes"
SLOTS = {"tdl": 500, "tdla": 200, "uma": 400, "massive": 240}
CURVES = {
    "tdl": [
        Curve("slot_vmbp", OURS, [1.5, 2], [0.5, 1, 2.5]),
        Curve(TURBO, OURS, [0.5, 0.9], [-0.5, 0, 1.5], 2),
        Curve("The beam, perfect CSI", PERFECT, [1.5, 2], [0.5, 1, 2.5]),
        Curve(ESTIMATED, LMMSE, [1.5, 2], [0.5, 1, 2.5], tune=True),
        Curve(TUNED, "sionna:lmmse", [3.5, 4, 4.5], [], tune=True),
        Curve(DEFAULT, "sionna:lmmse", [], [3, 3.5, 4, 4.5, 5]),
    ],
    "tdla": [
        Curve("slot_vmbp", OURS, [-5.75, -5.5], []),
        Curve("The beam, perfect CSI", PERFECT, [-6, -5.75], []),
    ],
    "uma": [
        Curve("slot_vmbp", OURS, [4, 5], [0, 2, 7, 9]),
        Curve(TURBO, OURS, [2, 3], [0, 5, 7], 2),
        Curve("The beam, perfect CSI", PERFECT, [3, 4], [0, 2, 5, 7, 9]),
        Curve(ESTIMATED, LMMSE, [7, 9], [3, 5, 11, 13], tune=True),
        Curve(TUNED, "sionna:lmmse", [11, 13, 15], [], tune=True),
        Curve(DEFAULT, "sionna:lmmse", [13, 15, 17], [5, 7, 9, 11]),
    ],
    "massive": [
        Curve("slot_vmbp", OURS, [-4.75, -4], []),
        Curve("The beam, perfect CSI", PERFECT, [-5.75, -5], []),
    ],
}
PUBLISHED = {"Published: neural receiver, large": 2.29, "Published: the real-time one": 2.95}
"""Eb/N0 at BLER 0.1 on pusch_tdl, interpolated from the result files of NVlabs/neural_rx."""


def measured(options: argparse.Namespace, name: str, curve: Curve, far: bool = False) -> Rows:
    """The near points; with ``far`` the others too, on a quarter of the slots."""
    keys = {"experiment": f"pusch_{name}", "turbo_passes": curve.turbo_passes}
    keys |= {"detectors": {curve.label: curve.entry}, "tune": curve.tune}
    return [
        row
        for part, levels, slots in (("near", curve.near, 4), ("far", curve.far * far, 1))
        if levels
        for row in sweep(
            options,
            f"{name}/{curve.label}/{part}",
            SLOTS[name] * slots // 4,
            **keys,
            **{axis_of(name): levels},
        )
    ]


def crossings(options: argparse.Namespace, name: str) -> None:
    axis, lines = axis_of(name), []
    for curve in CURVES[name]:
        if rows := measured(options, name, curve):
            level, counts = crossing(rows, axis), (f"{wrong(r)} at {r[axis]:g}" for r in rows)
            lines.append((curve.label, "" if level is None else f"{level:.2f}", ", ".join(counts)))
    table((f"pusch_{name}", "dB at BLER 0.1", "Wrong transport blocks, at dB"), *lines)


def tdl(options: argparse.Namespace) -> None:
    crossings(options, "tdl")


def tdla(options: argparse.Namespace) -> None:
    crossings(options, "tdla")


def uma(options: argparse.Namespace) -> None:
    crossings(options, "uma")


def massive(options: argparse.Namespace) -> None:
    crossings(options, "massive")


def plot(options: argparse.Namespace) -> None:
    """The curves of two experiments, as pusch.png and pusch.csv."""
    (figure, panels), data = plots.panels(2), []
    titles = {"tdl": "4×2 on TDL-B100 and TDL-C300", "uma": "16×8 on UMa"}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        drawn = (curve for curve in CURVES[name] if curve.label in _LOOKS)
        rows = [row for curve in drawn for row in measured(options, name, curve, far=True)]
        plots.draw_curves(axes, rows, axis_of(name), "bler", _LOOKS, None)
        axes.set_title(title, fontsize=10)
        axes.set_ylim(0.01, 1.1)
        data += [{"case": name} | {k: v for k, v in r.items() if k != "seconds"} for r in rows]
    for (label, level), marker in zip(PUBLISHED.items(), "*P", strict=True):
        panels[0].plot(level, 0.1, marker, color="tab:purple", markersize=8, label=label)
    plots.add_legend(figure)
    plots.save(figure, options.output / "pusch")
    report.write_csv(options.output / "pusch.csv", data)


_LOOKS: dict[str, plots.Style] = {
    "slot_vmbp": {"color": "tab:red", "marker": "o"},
    TURBO: {"color": "tab:red", "marker": "s", "linestyle": "--"},
    "The beam, perfect CSI": {"color": "black", "marker": "x", "linestyle": ":"},
    ESTIMATED: {"color": "tab:green", "marker": "^"},
    DEFAULT: {"color": "tab:blue", "marker": "v"},
}


def floors(options: argparse.Namespace) -> None:
    """Wrong transport blocks 10, 20 and 30 dB above the crossing."""
    lines = []
    for name, level, slots in (
        ("tdl", 2, 200),
        ("tdla", -5, 80),
        ("uma", 4, 100),
        ("massive", -3, 60),
    ):
        keys = {"experiment": f"pusch_{name}", axis_of(name): [level + up for up in (10, 20, 30)]}
        rows = sweep(options, f"floors/{name}", slots, detectors=[OURS], **keys)
        lines.append((f"pusch_{name}", *map(wrong, rows)))
    table(("Above the crossing by", "10 dB", "20 dB", "30 dB"), *lines)


def gmi_cell(row: dict[str, Any]) -> str:
    return f"{row['gmi']:.3f} ({row['codeword_errors']})"


def impairments(options: argparse.Namespace) -> None:
    """The GMI and the wrong transport blocks on pusch_uma."""
    offsets = {"frequency_offset": [-300, 300], "timing_offset": [-1e-6, 1e-6]}
    interfered = {"users": 2, "channel": {"interferers": 2, "inr_db": 0}}
    cases: dict[str, dict[str, Any]] = {
        "none": {"snr_db": [3.8, 4]},
        "offsets": {"snr_db": 4, "channel": offsets},
        "interferers": {"snr_db": 0, **interfered},
        "distortion": {"snr_db": 12, "distortion_var": 0.03},
    }
    lines = []
    for name, keys in cases.items():
        keys |= {"experiment": "pusch_uma", "detectors": [OURS, PERFECT]}
        rows = sweep(options, f"impairments/{name}", 96, **keys)
        for ours, perfect in zip(rows[: len(rows) // 2], rows[len(rows) // 2 :], strict=True):
            title = f"{name}, {ours['snr_db']:g} dB, {ours['codewords']} blocks"
            lines.append((title, gmi_cell(ours), gmi_cell(perfect)))
    table(("Impairment", "Ours", "Perfect CSI"), *lines)


def untrained(**arguments: Any) -> uv.Receiver:
    """The starting values, with the trained beam."""
    rx = uv.receiver("slot_vmbp", constellation="16qam", **arguments).requires_grad_(False)
    rx.get_submodule("beam").load_state_dict(uv.load(BEAM).state_dict())
    return rx


def parts(options: argparse.Namespace) -> None:
    """What training buys, and the shipped weights with one part turned off."""
    entries: dict[str, Any] = {"perfect CSI": PERFECT, "shipped": OURS}
    for part in ("profiles", "space", "leave_one_out"):
        entries[f"{part}=false"] = {"name": OURS, part: False}
    entries |= {"untrained": untrained(), "untrained, iterations=0": untrained(iterations=0)}
    cases = (("tdl", 1.75, 16), ("uma", 4, 64), ("massive", -3.5, 30))
    columns = [
        sweep(
            options,
            f"parts/{name}",
            slots,
            experiment=f"pusch_{name}",
            detectors=entries,
            **{axis_of(name): level},
        )
        for name, level, slots in cases
    ]
    titles = (
        f"{name}, {level:g} dB, {rows[0]['codewords']} blocks"
        for (name, level, _), rows in zip(cases, columns, strict=True)
    )
    lines = [(rows[0]["detector"], *map(gmi_cell, rows)) for rows in zip(*columns, strict=True)]
    table(("GMI (wrong blocks)", *titles), *lines)


def frames(options: argparse.Namespace) -> None:
    """Files with the arrays y, pilots, data, points and sent."""
    lines = []
    for path in options.frames:
        frame = np.load(path)
        points, sent = uv.constellation(frame["points"]), torch.from_numpy(frame["sent"])
        out = uv.load(OURS, constellation=points)(
            frame["y"], uv.Grid(frame["pilots"], frame["data"])
        )
        loss = torch.nn.functional.softplus((1 - 2 * points.labels[sent]) * out.llr).mean()
        errors = f"{int((out.symbols != sent).sum())} of {sent.numel()}"
        lines.append((path.name, errors, f"{1 - loss / math.log(2):.3f}"))
    table(("Frame", "Symbol errors", "GMI"), *lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The receiver's accuracy")
    parser.add_argument("--output", type=Path, default=Path("runs/pusch"))
    parser.add_argument("--share", type=float, default=1, help="a factor on the numbers of slots")
    parser.add_argument("--frames", type=Path, nargs="+", default=[], help="recorded .npz files")
    everything = [uma, massive, tdl, tdla, plot, floors, impairments, parts, frames]
    chosen, arguments = chosen_parts(parser, everything)
    for part in chosen:
        part(arguments)
