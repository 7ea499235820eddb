"""The speed benchmark: all contenders in one run, on the same input. Run it on an idle machine.

python benchmarks/speed.py [--quick] [detection latency growth sweep]
"""

import argparse
import importlib.util
import time
import warnings

import measure
import torch
from contenders import Call, Input, gram_alone, ours, plain_lmmse, sionna
from script import chosen_parts, table

import unfolded_vmbp as uv
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.cli import launch
from unfolded_vmbp.evaluation import flops
from unfolded_vmbp.evaluation.contenders import Contender
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.sweep import Sweep

OURS = "rayleigh/gram_vmbp"
# The slower call, the faster one, and what the ratio of their times should be.
TARGETS = [
    ("plain torch L-MMSE", OURS, "at least 5"),
    ("Sionna LinearDetector, s for each vector", OURS, "at least 40"),
    ("Sionna LinearDetector, one s", OURS, "at least 40"),
    (OURS, "Gram product alone", "at most 3"),
    (OURS, "the same, 64 vectors a channel", "at least 3"),
    ("vmbp, torch path", "vmbp", "at least 15"),
    ("Sionna KBestDetector, one s", "kbest", "at least 5"),
    ("the same at M = 64", OURS, "at most 1.15"),
]


def contenders(vectors: int) -> dict[str, tuple[Input, Call]]:
    """The calls on 64×16 with a new channel for every vector, unless their name says otherwise."""
    given, blocks, dense = (
        Input.draw(vectors),
        Input.draw(vectors, 64),
        Input.draw(vectors, order=64),
    )
    trained, vmbp = uv.load(OURS), uv.detector("vmbp", iterations=10)
    with warnings.catch_warnings(action="ignore", category=uv.MismatchWarning):
        at_64 = uv.load(OURS, order=64)
    calls = {
        OURS: (given, ours(trained, given)),
        "the same, 64 vectors a channel": (blocks, ours(trained, blocks)),
        "the same at M = 64": (dense, ours(at_64, dense)),
        "the same, with LLRs": (given, ours(trained, given, soft=True)),
        "rayleigh/cascade": (given, ours(uv.load("rayleigh/cascade"), given)),
        "vmbp": (given, ours(vmbp, given)),
        "vmbp, torch path": (given, ours(vmbp, given, compiled=False)),
        **{
            name: (given, ours(uv.detector(name), given))
            for name in ("kbest", "lmmse", "gamp", "vep")
        },
        "plain torch L-MMSE": (given, plain_lmmse(given)),
        "Gram product alone": (given, gram_alone(given)),
    }
    if importlib.util.find_spec("sionna"):
        calls["Sionna LinearDetector, s for each vector"] = (given, sionna("linear", given, False))
        calls["Sionna LinearDetector, one s"] = (given, sionna("linear", given))
        calls["Sionna KBestDetector, one s"] = (given, sionna("kbest", given))
    else:
        print("Sionna is not installed, so it is left out: pip install sionna-no-rt")
    return calls


def detection(quick: bool) -> None:
    """Throughput, SER and memory, and the ratios between contenders."""
    calls = contenders(128 if quick else 4096)
    times = measure.seconds({name: call for name, (_, call) in calls.items()}, 1 if quick else 9)
    lines = []
    for name, (given, call) in calls.items():
        decided, peak, each = (
            call(),
            measure.peak_megabytes(call),
            times[name] / given.sent[..., 0].numel(),
        )
        errors = 0 if decided is None else int((decided != given.sent).sum())
        ser = "" if decided is None else f"{errors / given.sent.numel():.1e} ({errors})"
        lines.append(
            (
                name,
                f"{1 / each:,.0f}",
                f"{each * 1e6:.2f}",
                ser,
                "" if peak is None else f"{peak:.0f}",
            )
        )
    table(("Contender", "Vectors/s", "µs a vector", "SER (errors)", "Peak MB"), *lines)
    ratios = [(a, b, f"{times[a] / times[b]:.2f}", goal) for a, b, goal in TARGETS if a in times]
    table(("Time of", "over time of", "Ratio", "Target"), *ratios)


def latency(quick: bool) -> None:
    """One vector a call."""
    calls = {name: call for name, (_, call) in contenders(1).items() if "the same" not in name}
    times = measure.seconds(calls, 1 if quick else 3)
    table(("One vector", "µs"), *((name, f"{each * 1e6:.0f}") for name, each in times.items()))


def growth(quick: bool) -> None:
    """Time beside the operation count, at N = 4K."""
    trained, vmbp, kbest = uv.load(OURS), uv.detector("vmbp", iterations=10), uv.detector("kbest")
    lines = []
    first: dict[uv.Detector, tuple[float, float]] = {}
    for users in (16, 32) if quick else (16, 32, 64, 96, 128, 160):
        vectors = 16 if quick else max(128, 2**20 // users**2)
        given = Input.draw(vectors, users=users)
        operations = {
            trained: flops.gram_vmbp(4 * users, users, trained.arguments["iterations"]),
            vmbp: flops.paper_iteration(4 * users, users, 8)["vmbp"],
            kbest: flops.kbest(4 * users, users, 8),
        }
        times = measure.seconds(
            {str(i): ours(d, given) for i, d in enumerate(operations)}, 1 if quick else 5
        )
        now = {
            d: (t / vectors, operations[d]) for d, t in zip(operations, times.values(), strict=True)
        }
        first = first or now
        cells = (
            f"{t * 1e6:.1f} µs: ×{t / first[d][0]:.0f}, ×{n / first[d][1]:.0f}"
            for d, (t, n) in now.items()
        )
        lines.append((f"{4 * users}×{users}", *cells))
    print("\nTime a vector: its growth, and that of the operation count")
    table(("Size", OURS, "vmbp", "kbest"), *lines)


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
        Scenario.from_config(config), [Contender(OURS, uv.load(OURS))], Plan.from_config(config)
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
        torch.as_tensor(plain_lmmse(Input(y, h, noise_var, sent, 8))()).ne(sent).sum()

    plain = measure.seconds({"plain": plain_batch}, 1 if quick else 15)["plain"] * vectors / 4096
    low, high = tally.interval()
    table(
        ("Symbols", "Sweep", "Plain loop", "Ratio", "Peak MB added", "SER at 18 dB"),
        (
            f"{tally.symbols:.0e}",
            f"{taken:.1f} s",
            f"{plain:.0f} s",
            f"{plain / taken:.1f}",
            "" if peak is None else f"{peak:.0f}",
            f"{tally.ser:.2e} ({low:.2e} to {high:.2e})",
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="The speed benchmark")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parts, arguments = chosen_parts(parser, [detection, latency, growth, sweep])
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    with torch.no_grad():
        for part in parts:
            part(arguments.quick)


if __name__ == "__main__":
    main()
