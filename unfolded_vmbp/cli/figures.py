"""``vmbp-figures``: regenerate the paper's figures, with the trained detectors added."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from unfolded_vmbp import checks
from unfolded_vmbp.cli import console, launch
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.reporting import figures, plots, report

_FLOPS = "flops"


def _sweep(overrides: Sequence[str], folder: Path) -> Results:
    config = launch.plain(launch.compose("evaluate", overrides))
    return evaluate(config | {"output_dir": str(folder), "resume": True})


def _make(
    name: str, book: Mapping[str, Any], output: Path, quick: bool, publish: Path | None
) -> None:
    if name == _FLOPS:
        figure, rows = figures.operation_counts()
    else:
        entry = book["figures"][name]
        sweeps = [
            _sweep(
                [*book["full"], *panel, *(book["quick"] if quick else [])],
                output / "sweeps" / f"{name}-{i}",
            )
            for i, panel in enumerate(entry["panels"])
        ]
        figure, rows = figures.side_by_side(sweeps, entry.get("by_iteration", False))
    for folder, formats in ((output, ("png", "pdf")), (publish, ("png",))):
        if folder is not None:
            plots.save(figure, folder / name, formats)
            report.write_csv(folder / f"{name}.csv", rows)
    console.log.info("Figure: %s", output / f"{name}.png")


def main() -> None:
    """The entry point."""
    book = launch.plain(OmegaConf.load(launch.CONFIGS / "figures.yaml"))  # type: ignore[arg-type]
    known = [_FLOPS, *book["figures"]]
    parser = argparse.ArgumentParser(
        prog="vmbp-figures", description="Regenerate the paper's figures. Run it again to resume."
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--output", type=Path, default=Path("runs/figures"))
    parser.add_argument("--quick", action="store_true", help="few vectors, for a first look")
    parser.add_argument("--publish", type=Path, help="a folder that also gets each PNG and CSV")
    arguments = parser.parse_args()
    output = arguments.output / "quick" if arguments.quick else arguments.output
    with console.plain_errors("run the same command again"), console.messages():
        for name in [checks.choice("figure", name, known) for name in arguments.names] or known:
            _make(name, book, output, arguments.quick, arguments.publish)


if __name__ == "__main__":
    main()
