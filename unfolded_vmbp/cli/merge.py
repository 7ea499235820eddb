"""``vmbp-merge``: add up the shards of a sweep."""

import argparse
from pathlib import Path

from unfolded_vmbp.cli import console
from unfolded_vmbp.evaluation import results
from unfolded_vmbp.runs import sweeping


def main() -> None:
    """The entry point."""
    parser = argparse.ArgumentParser(
        prog="vmbp-merge",
        description="Add up the shards of a sweep, which vmbp-evaluate shard=N writes.",
        epilog="Example: vmbp-merge runs/big/shard-* --output runs/big/merged",
    )
    parser.add_argument("shards", nargs="+", type=Path, help="the shards' output folders")
    parser.add_argument("--output", required=True, type=Path, help="a new folder for the sum")
    arguments = parser.parse_args()
    with console.plain_errors("run the same command again"), console.messages():
        merged = results.merge(arguments.shards)
        sweeping.save_anew(merged, arguments.output, "Choose another --output")
        sweeping.warn_of_caveats(merged)
        console.show_results(merged)
        console.log.info("Merged shards %s into %s", merged.shards, arguments.output)


if __name__ == "__main__":
    main()
