"""BLER curves of general/beam_vmbp and of Sionna's tuned detectors, with the SNR of BLER 0.1.

    python benchmarks/coded.py [CASE ...] [--file BERLIN_UMa_NLOS.mat]

It resumes where it stopped. Only the times are measured anew, so end with a run on an idle machine.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from script import table

import unfolded_vmbp as uv
from unfolded_vmbp.evaluation.results import Row
from unfolded_vmbp.reporting import plots, report
from unfolded_vmbp.reporting.crossings import crossing

BEAM, FRAME = "general/beam_vmbp", 288
# A detector and its turbo passes. Sionna's others take no prior.
CURVES = [
    (BEAM, 0),
    ("sionna:kbest", 0),
    ("sionna:ep", 0),
    ("sionna:mmse_pic", 0),
    ("sionna:lmmse", 0),
    (BEAM, 1),
    ("sionna:mmse_pic", 1),
]
REACH_DB = 10
"""A curve that is above BLER 0.1 this far beyond a case's start is not followed further."""


@dataclass(frozen=True)
class Case:
    """A link, the SNR to start from, the step between points, and the least frames of a point."""

    title: str
    keys: dict[str, Any]
    start: float
    step: float
    frames: int


def cases(file: Path | None) -> dict[str, Case]:
    """The links by name. The Berlin channels are in github.com/IIP-Group/ChannelCharting."""
    uma = {"channel": "uma", "channel.seed": 0}
    found = {
        "aoa_medium": Case("64×16 aoa_medium", {"channel": "aoa_medium"}, 14, 0.5, 32),
        "iid": Case("8×8 iid", {"channel": "iid", "antennas": 8, "users": 8}, 15, 0.5, 96),
        "uma_16": Case("16×8 UMa", uma | {"antennas": 16, "users": 8}, 15, 1, 160),
        "uma_64": Case("64×16 UMa", uma, 13, 0.5, 80),
    }
    berlin = {"channel": {"name": file, "variable": "H", "axes": "nr"}}
    return found | ({"berlin": Case("32×16 Berlin", berlin, 13, 0.5, 64)} if file else {})


@dataclass(frozen=True)
class Curve:
    """One detector on one link."""

    case: Case
    name: str
    passes: int
    folder: Path

    @property
    def label(self) -> str:
        return self.name + " + turbo" * self.passes

    def sweep(self, entry: object, snr_db: object, frames: int, **keys: Any) -> uv.SweepResults:
        link = {"link": "coded", "constellation": "16qam", "turbo_passes": self.passes}
        keys = {"min_errors": 10**9, "max_vectors": frames * FRAME, "plots": False, **keys}
        return uv.sweep(detectors=[entry], snr_db=snr_db, **link, **self.case.keys, **keys)

    def tuned(self) -> tuple[dict[str, Any], float]:
        """The entry as tuned on validation draws near its own BLER 0.1, and that SNR."""
        folder = self.folder / "tuning"
        if not (folder / "results.csv").exists():
            snr_db = self.case.start - 1
            while snr_db < self.case.start + REACH_DB:
                if self.sweep(self.name, snr_db, 8, seed=1).rows[0]["bler"] < 0.35:
                    break
                snr_db += 1 if snr_db < self.case.start + 2 else 2
            level, vectors = snr_db - 0.5, max(12, self.case.frames // 4) * FRAME
            tuning = {"tune": self.name != BEAM, "tune_vectors": vectors}
            self.sweep(self.name, level, 1, output_dir=folder, resume=True, **tuning)
        stored = uv.read_results(folder)
        ran = stored.detectors[self.name]
        arguments = {k: v for k, v in ran["arguments"].items() if k in ("beta", "iterations")}
        entry = {"name": self.name, "label": self.label, **arguments, **ran["soft"]}
        return entry, math.ceil(stored.rows[-1]["snr_db"])

    def rows(self) -> list[Row]:
        """Points on either side of BLER 0.1. The two nearest go on to 100 wrong codewords."""
        (entry, snr_db), (step, frames) = self.tuned(), (self.case.step, self.case.frames)
        stored = {"output_dir": self.folder / "curve", "resume": True}

        def bler(snr_db: float, frames: int, **keys: Any) -> float:
            rows = self.sweep(entry, snr_db, frames, **stored, **keys).rows
            return float(next(row["bler"] for row in rows if row["snr_db"] == snr_db))

        for count, keys in (
            (frames // 4, {}),
            (3 * frames, {"min_errors": 100, "min_channels": frames}),
        ):
            while bler(snr_db, count, **keys) >= 0.1:
                if snr_db >= self.case.start + REACH_DB:
                    return uv.read_results(self.folder / "curve").rows
                snr_db += step
            while bler(snr_db - step, count, **keys) < 0.1:
                snr_db -= step
        bler(snr_db - 2 * step, frames // 4), bler(snr_db + step, frames)
        if crossing(uv.read_results(self.folder / "curve").rows, "snr_db") is None:
            bler(snr_db - step / 2, 3 * frames, min_errors=100, min_channels=frames)  # it is steep
        return uv.read_results(self.folder / "curve").rows

    def microseconds(self) -> float:
        """The detector's time for a vector, over all its passes: the best of three runs."""
        runs = (self.sweep(self.tuned()[0], self.case.start, 16).rows[0] for _ in range(3))
        return min(1e6 * row["seconds"] / row["vectors"] for row in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description="Coded links, beside Sionna's detectors")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases(Path()))}")
    parser.add_argument("--file", type=Path, help="BERLIN_UMa_NLOS.mat, for the case berlin")
    parser.add_argument("--output", type=Path, default=Path("runs/coded"))
    parser.add_argument("--no-times", action="store_true", help="on a busy machine")
    arguments = parser.parse_args()
    known = cases(arguments.file)
    if set(arguments.cases) - set(known):
        parser.error(f"choose cases from: {', '.join(known)}; berlin needs --file")
    chosen = {name: known[name] for name in arguments.cases or known}
    (figure, panels), data = plots.panels(len(chosen)), []
    for axes, (name, case) in zip(panels, chosen.items(), strict=True):
        curves = [
            Curve(case, detector, passes, arguments.output / name / str(i))
            for i, (detector, passes) in enumerate(CURVES)
        ]
        rows, lines = {curve.label: curve.rows() for curve in curves}, []
        levels = {label: crossing(own, "snr_db") for label, own in rows.items()}
        for curve in curves:
            level, ours = levels[curve.label], levels[BEAM + " + turbo" * curve.passes]
            near = sorted(rows[curve.label], key=lambda row: abs(row["snr_db"] - (level or 99)))
            settings = {k: v for k, v in curve.tuned()[0].items() if k not in ("name", "label")}
            lines.append(
                (
                    f"`{curve.label}`",
                    "not reached" if level is None else f"{level:.2f}",
                    "" if level is None or ours is None else f"{level - ours:+.2f}",
                    ", ".join(
                        f"{r['codeword_errors']}/{r['codewords']} at {r['snr_db']:g}"
                        for r in near[:2]
                    ),
                    "" if arguments.no_times else f"{curve.microseconds():.0f}",
                    " ".join(f"{key}={value}" for key, value in settings.items()),
                )
            )
        print(f"\n{case.title}")
        table(("Detector", "dB", "Behind ours", "Wrong codewords", "µs a vector", "Tuned"), *lines)
        flat = [row for own in rows.values() for row in own]
        plots.draw_curves(axes, flat, "snr_db", "bler", plots.styles(list(rows)), None)
        axes.set_title(case.title, fontsize=10)
        data += [
            {"case": case.title} | {k: v for k, v in r.items() if k != "seconds"} for r in flat
        ]
    plots.add_legend(figure)
    plots.save(figure, arguments.output / "coded")
    report.write_csv(arguments.output / "coded.csv", data)


if __name__ == "__main__":
    main()
