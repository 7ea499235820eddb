"""The parts of the speed benchmark that compare with the last release."""

import math
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from operator import truediv
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from calls import Input
from releases import ROOT, Comparison, environment, release_folder
from script import table
from torch import Tensor
from torch.nn.functional import softplus

BEAM, GRAM = "general/beam_vmbp", "rayleigh/gram_vmbp"
LINKS = [(4, 2, "16qam", 11), (16, 4, "16qam", 10), (16, 8, "16qam", 11)]
LINKS += [(64, 16, "16qam", 10), (64, 16, "256qam", 21)]
"""Antennas, users, constellation, and an SNR in dB at which a decoder works."""
_STREAMS = 2**17
"""Vectors times users in one call: about a slot of 273 PRBs with three layers."""


def gmi(llr: Tensor, given: Input) -> float:
    signs = 1 - 2 * given.points.bits_at(given.sent)
    return 1 - float(softplus(signs * llr.double()).mean()) / math.log(2)


def _cells(both: Comparison, given: Input, most_threads: int) -> list[str]:
    """On one thread and on all: our ns a vector, and the release's time over ours."""
    cells = []
    for threads in dict.fromkeys([1, most_threads]):
        theirs, ours = both.seconds(threads)
        cells += [f"{median(ours) / given.sent[..., 0].numel() * 1e9:,.0f}"]
        cells += [f"{median(map(truediv, theirs, ours)):.2f}"]
    return cells


def _headings(most_threads: int) -> list[str]:
    counts = dict.fromkeys([1, most_threads])
    return [text for n in counts for text in (f"ns, {n} thread{'s' * (n > 1)}", "Speed-up")]


def llrs(quick: bool) -> None:
    """LLRs at a decoder's SNR, on ``iid`` channels with one for each vector."""
    if (release := release_folder()) is None:
        return
    threads, lines = torch.get_num_threads(), []
    with closing(Comparison(release, 1 if quick else 7)) as both:
        for name in ("lmmse", BEAM):
            for antennas, users, points, snr_db in LINKS[:1] if quick else LINKS:
                size = {"antennas": antennas, "users": users, "snr_db": snr_db}
                given = Input.draw(
                    64 if quick else _STREAMS // users, 1, points, channel="iid", **size
                )
                before, now = (gmi(llr, given) for llr in both.set_call(name, given, soft=True))
                link = f"{antennas}×{users}, {given.points.title}, {snr_db} dB"
                lines.append(
                    (name, link, *_cells(both, given, threads), f"{before:.4f}", f"{now:.4f}")
                )
    table(("LLRs of", "Link", *_headings(threads), "GMI before", "GMI now"), *lines)


def _large_calls() -> Iterator[tuple[str, str, Input, bool, dict[str, Any]]]:
    """The calls of the other parts that take a kernel: a title, a detector, its input, and more."""
    given = Input.draw(4096)
    for name in (BEAM, GRAM, "lmmse", "vep", "vmbp", "kbest", "rayleigh/cascade"):
        yield "", name, given, False, {}
    for name in (BEAM, GRAM):
        yield "LLRs", name, given, True, {}
    yield "64 vectors a channel", GRAM, Input.draw(4096, 64), False, {}
    yield "aoa_random", BEAM, Input.draw(4096, channel="aoa_random"), False, {}
    close = Input.draw(2048, channel="aoa_high")
    for name in (BEAM, "kbest", "sphere"):
        yield "aoa_high", name, close, False, {}
    for paths in (4, 32, 256):
        yield f"{paths} paths", BEAM, given, False, {"paths": paths}
        yield f"aoa_high, {paths} paths", BEAM, close, False, {"paths": paths}
    for users in (4, 32, 64, 128):
        given = Input.draw(min(4096, 2**20 // users**2 + 64), users=users)
        for name in (BEAM, GRAM, "lmmse", "kbest"):
            yield f"{4 * users}×{users}", name, given, False, {}
    for points in ("qpsk", "16qam", "64qam", "256qam", "1024qam"):
        given = Input.draw(2048, points=points)
        yield points, BEAM, given, False, {}
        yield f"{points}, LLRs", BEAM, given, True, {}
        yield f"{points}, LLRs", GRAM, given, True, {}
    for users, points, snr_db in ((8, "16qam", 15), (12, "qpsk", 9), (16, "16qam", 15)):
        given = Input.draw(2048, 1, points, users, "iid", users, snr_db)
        yield f"{users}×{users}, {points}, {snr_db} dB, LLRs", BEAM, given, True, {}
    yield "one 256×64 block", "rayleigh/cascade", Input.draw(20_000, 20_000, users=64), False, {}


def large_calls(quick: bool) -> None:
    """The other tables' calls, beside the release's."""
    if (release := release_folder()) is None:
        return
    lines = []
    with closing(Comparison(release, 1 if quick else 5)) as both:
        for title, name, given, soft, arguments in _large_calls():
            both.set_call(name, given, soft, **arguments)
            lines.append((", ".join(filter(None, [name, title])), *_cells(both, given, 1)))
            if quick:
                break
    table(("Call", *_headings(1)), *lines)


def _first_and_second(snippet: str, folder: Path) -> list[float]:
    """The seconds of a run with no kernel compiled, and of one with all of them."""
    times = []
    with tempfile.TemporaryDirectory() as cache:
        command, env = [sys.executable, "-c", snippet], environment(folder, NUMBA_CACHE_DIR=cache)
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(command, cwd=cache, env=env, capture_output=True, check=True)
            times.append(time.perf_counter() - began)
    return times


def first_call(quick: bool) -> None:
    """The README's snippet, in the release and here in turns."""
    if (release := release_folder()) is None:
        return
    snippet = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    rounds = [
        [_first_and_second(snippet, folder) for folder in (release, ROOT)]
        for _ in range(1 if quick else 5)
    ]
    first, second = np.array(rounds).transpose(2, 0, 1)
    lines = []
    for name, times in (("First run", first), ("Second", second), ("Compiling", first - second)):
        medians = map(median, (*times.T, times[:, 0] / times[:, 1]))
        lines.append((name, *(f"{x:.2f}" for x in medians)))
    table(("Seconds", "The release", "Now", "Speed-up"), *lines)
