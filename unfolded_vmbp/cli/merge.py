"""``vmbp-merge``: add up the shards of a sweep."""

import argparse
from pathlib import Path

from unfolded_vmbp.cli import console, folder
from unfolded_vmbp.evaluation import report, results


def main() -> None:
    """The entry point."""
    parser = argparse.ArgumentParser(prog="vmbp-merge", description=__doc__)
    parser.add_argument("shards", nargs="+", type=Path, help="the shards' output folders")
    parser.add_argument("--output", required=True, type=Path, help="a new folder for the sum")
    arguments = parser.parse_args()
    with console.plain_errors("run the same command again"), console.messages():
        merged = results.merge(arguments.shards)
        folder.require_unused(arguments.output, "Choose another --output")
        report.save_report(merged, arguments.output)
        console.show(report.table(merged))
        for caveat in report.caveats(merged):
            console.log.warning("Warning: %s", caveat)
        console.log.info("Merged shards %s into %s", merged.shards, arguments.output)


if __name__ == "__main__":
    main()
