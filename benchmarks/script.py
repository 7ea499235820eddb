"""What the benchmark scripts share: picking parts and printing tables."""

import argparse
from collections.abc import Callable, Sequence

import torch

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


def time_parts(description: str, parts: Sequence[Part]) -> None:
    """Run the chosen parts of a timing benchmark, each of which takes the flag ``--quick``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    chosen, arguments = chosen_parts(parser, parts)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    with torch.no_grad():
        for part in chosen:
            part(arguments.quick)
