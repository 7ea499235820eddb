"""What the benchmark scripts share: picking parts and printing tables."""

import argparse
from collections.abc import Callable, Sequence

Part = Callable[..., None]


def table(*lines: tuple[str, ...]) -> None:
    """Print a Markdown table whose first line is its header."""
    head, *body = ("| " + " | ".join(line) + " |" for line in lines)
    print("", head, "|---" * len(lines[0]) + "|", *body, sep="\n", flush=True)


def chosen_parts(
    parser: argparse.ArgumentParser, parts: Sequence[Part]
) -> tuple[list[Part], argparse.Namespace]:
    """The parts that the command line names, all by default, and its other arguments."""
    known = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; all by default")
    arguments = parser.parse_args()
    if set(arguments.parts) - set(known):
        parser.error(f"choose parts from: {', '.join(known)}")
    return [known[name] for name in arguments.parts or known], arguments
