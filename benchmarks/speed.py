"""The speed benchmark: all detectors in one run, on the same input. Run it on an idle machine.

python benchmarks/speed.py [--quick]
    [llrs detection latency growth memory sweep large_calls first_call]
"""

import importlib.util
import time
import warnings
from operator import truediv
from statistics import median
from typing import Any

import measure
import torch
from calls import Call, Input, gram_alone, ours, plain_lmmse, sionna
from script import table, time_parts
from speed_ups import first_call, large_calls, llrs

import unfolded_vmbp as uv
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.cli import launch
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.links.entry import SweepEntry

OURS, BEAM = "rayleigh/gram_vmbp", "general/beam_vmbp"
RATIOS = [
    (BEAM, OURS),
    (BEAM, "lmmse"),
    ("beam, aoa_random", OURS),
    ("beam, aoa_random", "lmmse"),
    ("Sionna linear, 16-QAM LLRs", "beam, 16-QAM LLRs"),
    ("Sionna K-best, 16-QAM LLRs", "beam, 16-QAM LLRs"),
    ("gram, LLRs", OURS),
    ("gram, 64-PSK", OURS),
    (OURS, "gram, 64 vectors a channel"),
    ("lmmse", OURS),
    ("plain torch L-MMSE", OURS),
    ("Sionna linear", OURS),
    ("Sionna linear, s for each vector", OURS),
    ("vep, torch path", "vep"),
    ("vmbp, torch path", "vmbp"),
    ("sphere, aoa_high", "kbest, aoa_high"),
    ("Sionna K-best", "kbest"),
]


def made(name: str, given: Input, **arguments: Any) -> uv.Detector:
    """A detector or a checkpoint for the input's constellation."""
    with warnings.catch_warnings(action="ignore", category=uv.MismatchWarning):
        build: Any = uv.load if "/" in name else uv.detector
        return build(name, constellation=given.points, **arguments).requires_grad_(False)


def timed_calls(vectors: int) -> dict[str, tuple[Input, Call]]:
    """The calls on 64×16 Rayleigh, 8-PSK, a new channel a vector, unless their name differs."""
    given, qam = Input.draw(vectors), Input.draw(vectors, points="16qam")
    scattered, close = (Input.draw(vectors, channel=name) for name in ("aoa_random", "aoa_high"))

    def own(name: str, on: Input = given, **how: bool) -> tuple[Input, Call]:
        return on, ours(made(name, on), on, **how)

    calls = {
        BEAM: own(BEAM),
        "beam, aoa_random": own(BEAM, scattered),
        "beam, aoa_high": own(BEAM, close),
        "beam, 16-QAM LLRs": own(BEAM, qam, soft=True),
        OURS: own(OURS),
        "gram, LLRs": own(OURS, soft=True),
        "gram, 64-PSK": own(OURS, Input.draw(vectors, points="64psk")),
        "gram, 64 vectors a channel": own(OURS, Input.draw(vectors, 64)),
        **{name: own(name) for name in ("lmmse", "vep", "vmbp", "kbest", "rayleigh/cascade")},
        "kbest, aoa_high": own("kbest", close),
        "sphere, aoa_high": own("sphere", close),
        "vep, torch path": own("vep", compiled=False),
        "vmbp, torch path": own("vmbp", compiled=False),
        "plain torch L-MMSE": (given, plain_lmmse(given)),
        "Gram product alone": (given, gram_alone(given)),
    }
    if not importlib.util.find_spec("sionna"):
        print("Sionna is not installed, so it is left out: pip install sionna-no-rt")
        return calls
    return calls | {
        "Sionna linear": (given, sionna("linear", given)),
        "Sionna linear, s for each vector": (given, sionna("linear", given, shared=False)),
        "Sionna linear, 16-QAM LLRs": (qam, sionna("linear", qam, soft=True)),
        "Sionna K-best": (given, sionna("kbest", given)),
        "Sionna K-best, 16-QAM LLRs": (qam, sionna("kbest", qam, soft=True)),
    }


def detection(quick: bool) -> None:
    """Time, SER and memory, and the ratios between detectors, on all threads and on one."""
    calls, most = timed_calls(128 if quick else 4096), torch.get_num_threads()
    counts = list(dict.fromkeys([1, most]))
    turns = []
    for threads in counts:
        torch.set_num_threads(threads)
        # Where torch's threads are slow to wake, Sionna's K-best takes minutes on more than one.
        timed = [name for name in calls if threads == 1 or not name.startswith("Sionna K-best")]
        turns.append(measure.turns({name: calls[name][1] for name in timed}, 1 if quick else 5))
    torch.set_num_threads(1)
    lines = []
    for name, (given, call) in calls.items():
        decided, peak, vectors = call(), measure.peak_megabytes(call), given.sent[..., 0].numel()
        errors = 0 if decided is None else int((decided != given.sent).sum())
        ser = "" if decided is None else f"{errors / given.sent.numel():.1e} ({errors})"
        times = (f"{median(t[name]) / vectors * 1e6:.2f}" if name in t else "" for t in turns)
        lines.append((name, *times, ser, "" if peak is None else f"{peak:.0f}"))
    torch.set_num_threads(most)
    headings = [f"{threads} thread{'s' * (threads > 1)}" for threads in counts]
    table(("µs a vector", *headings, "SER (errors)", "Peak MB"), *lines)
    ratios = [
        (a, b, *(f"{median(map(truediv, t[a], t[b])):.2f}" if a in t else "" for t in turns))
        for a, b in RATIOS
        if a in calls
    ]
    table(("Time of", "over time of", *headings), *ratios)


def latency(quick: bool) -> None:
    """One vector a call."""
    shown = (BEAM, OURS, "lmmse", "plain torch L-MMSE", "Sionna linear", "Sionna K-best")
    calls = {name: call for name, (_, call) in timed_calls(1).items() if name in shown}
    times = measure.seconds(calls, 1 if quick else 3)
    table(("One vector", "µs"), *((name, f"{each * 1e6:.0f}") for name, each in times.items()))


def growth(quick: bool) -> None:
    """Time against the users at N = 4K, against the constellation, and against the beam's width."""

    def times(given: Input, calls: dict[str, Call]) -> list[str]:
        taken = measure.seconds(calls, 1 if quick else 3).values()
        return [f"{each / len(given.y) * 1e6:.1f}" for each in taken]

    names, lines = [BEAM, OURS, "lmmse", "kbest", "vmbp"], []
    for users in (16, 32) if quick else (4, 16, 32, 64, 128):
        given = Input.draw(16 if quick else min(4096, 2**20 // users**2 + 64), users=users)
        lines.append(
            (f"{4 * users}×{users}", *times(given, {n: ours(made(n, given), given) for n in names}))
        )
    table(("µs a vector", *names), *lines)
    lines, vectors = [], 16 if quick else 2048
    named = {name: name for name in ("qpsk", "16qam", "64qam", "256qam", "1024qam")}
    named["a mix, qpsk to 256qam"] = f"[{','.join(list(named)[:4] * 4)}]"
    for title, points in named.items():
        given = Input.draw(vectors, points=points)
        calls = {
            f"{n} {soft}": ours(made(n, given), given, soft=soft)
            for n in names[:2]
            for soft in (False, True)
        }
        lines.append((title, *times(given, calls)))
    table(("µs a vector", BEAM, "with LLRs", OURS, "with LLRs"), *lines)
    lines, widths = [], (4, 16, 32, 64, 256)
    for channel in ("rayleigh", "aoa_high"):
        given = Input.draw(vectors, channel=channel)
        lines.append(
            (
                channel,
                *times(given, {str(w): ours(made(BEAM, given, paths=w), given) for w in widths}),
            )
        )
    table((f"{BEAM}, µs a vector", *(f"{width} paths" for width in widths)), *lines)


def memory(quick: bool) -> None:
    """Calls whose memory could grow far beyond their input's."""
    vectors = 64 if quick else 20_000
    block, small = Input.draw(vectors, vectors, users=64), Input.draw(vectors // 50 + 1)
    cases = {
        "cascade, one 256×64 block": (block, ours(made("rayleigh/cascade", block), block)),
        "kbest, the same block": (block, ours(made("kbest", block), block)),
        "kbest, 1,024 paths, LLRs": (
            small,
            ours(made("kbest", small, paths=1024), small, soft=True),
        ),
        "beam, 1,024 paths, LLRs": (small, ours(made(BEAM, small, paths=1024), small, soft=True)),
    }
    times, lines = measure.seconds({name: call for name, (_, call) in cases.items()}, 1), []
    for name, (given, call) in cases.items():
        peak, size = measure.peak_megabytes(call), (given.y.nbytes + given.h.nbytes) / 2**20
        lines.append(
            (name, f"{times[name]:.2f}", f"{size:.0f}", "" if peak is None else f"{peak:.0f}")
        )
    table(("Call", "Seconds", "Input MB", "Peak MB"), *lines)


def sweep(quick: bool) -> None:
    """A sweep to 1e8 symbols, beside a plain torch loop timed on a part of them."""
    vectors = 20_000 if quick else 10**8 // 16
    overrides = [
        "snr_db=18",
        "iteration_snr_db=null",
        f"max_vectors={vectors}",
        f"min_errors={10**9}",
    ]
    config = launch.plain(launch.compose("evaluate", overrides))
    run = Sweep(
        Scenario.from_config(config), [SweepEntry(OURS, uv.load(OURS))], Plan.from_config(config)
    )
    run.warm_up()
    began = time.perf_counter()
    peak = measure.peak_megabytes(run.run)
    taken, ((tally,),) = time.perf_counter() - began, run.counts.values()

    def plain_batch() -> None:
        h = torch.randn(4096, 64, 16, dtype=torch.complex64)
        h = h / h.abs().square().sum(dim=-2, keepdim=True).sqrt()
        sent, noise_var = torch.randint(8, (4096, 16)), 10**-1.8
        y = (h @ uv.psk.points(8)[sent].unsqueeze(-1)).squeeze(-1)
        y = y + noise_var**0.5 * torch.randn_like(y)
        torch.as_tensor(plain_lmmse(Input(y, h, noise_var, sent, uv.constellation(8)))()).ne(
            sent
        ).sum()

    plain = measure.seconds({"plain": plain_batch}, 1 if quick else 15)["plain"] * vectors / 4096
    low, high = tally.interval()
    table(
        ("Symbols", "Sweep", "Plain loop", "Ratio", "Peak MB added", "SER at 18 dB"),
        (
            f"{tally.symbols:,}",
            f"{taken:.1f} s",
            f"{plain:.0f} s",
            f"{plain / taken:.1f}",
            "" if peak is None else f"{peak:.0f}",
            f"{tally.ser:.2e} ({low:.2e} to {high:.2e})",
        ),
    )


if __name__ == "__main__":
    parts = [llrs, detection, latency, growth, memory, sweep, large_calls, first_call]
    time_parts("The speed benchmark", parts)
