"""The accuracy tables of docs/results.md, measured on fresh evaluation draws.

python benchmarks/accuracy.py [PART ...]
"""

import argparse
import itertools
import warnings
from typing import Any

import numpy as np
import torch
from script import chosen_parts, table
from searches import crowded, echo, mixes
from sweeps import BEAM, cell, sweep

import unfolded_vmbp as uv
from unfolded_vmbp import checkpoint
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Row
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.draws import draw_blocks
from unfolded_vmbp.reporting.bounds import single_user_ser
from unfolded_vmbp.runs import configs

# Experiment, SNR, and the vectors that every detector gets there.
POINTS = [
    ("rayleigh", 16, 60_000),
    ("rayleigh_32psk", 28, 50_000),
    ("rayleigh_64psk", 34, 50_000),
    ("aoa_low", 16, 20_000),
    ("aoa_medium", 16, 30_000),
    ("aoa_medium", 23, 30_000),
    ("aoa_high", 20, 10_000),
    ("aoa_random", 20, 20_000),
    ("overloaded", 16, 2_000),
    ("general", 22, 3_200),
]
BASELINES = ["lmmse", "vmbp", "gamp", "ep", "vep", "kbest"]
EIGHT_PSK = ["rayleigh", "aoa_low", "aoa_medium", "aoa_high", "aoa_random"]


def reference() -> None:
    """The baselines, with no fewer iterations than the Gram detector has layers."""
    lines = []
    for experiment, snr_db, vectors in POINTS:
        trained = f"{experiment}/gram_vmbp"
        depth = max(10, uv.load(trained).arguments["iterations"])
        names: list[Any] = [*BASELINES, trained, BEAM]
        if depth > 10 and experiment != "overloaded":  # whose settings are for its depth already
            names[names.index("vep")] = deep_vep(experiment, snr_db, depth)
        rows = sweep(experiment, names, vectors, snr_db=snr_db, iterations=depth)
        lines.append((f"`{experiment}`", str(snr_db), str(depth), *map(cell, rows)))
    columns = (f"`{name}`" for name in [*BASELINES, "gram_vmbp", BEAM])
    table(("Experiment", "dB", "Iterations", *columns), *lines)


def deep_vep(experiment: str, snr_db: float, depth: int) -> dict[str, Any]:
    """``vep`` with the rule and the damping that do best at this depth, on validation draws."""
    config = configs.plain(configs.compose("evaluate", f"experiment={experiment}".split()))
    scenario = Scenario.from_config(config)
    entries = [
        {"name": "vep", "iterations": depth, "update": update, "damping": damping}
        for update in ("skip", "belief", "moments")
        for damping in (0.02, 0.05, 0.1, 0.2, 0.4, 0.7)
    ]
    point = Point(snr_db, config["block_length"], 0)
    vectors = 1000 if scenario.channel.mixed_sizes else 5000
    plan = Plan((point,), 2**62, 1, vectors, 1, split="validation")
    counts = Sweep(scenario, Resolver(scenario.constellation).all(entries), plan).run()
    return entries[int(np.argmin([tallies[0].symbol_errors for tallies in counts.values()]))]


def headline() -> None:
    """The perfect-CSI PSK checkpoints, to at least 4,000 errors or a million vectors."""
    lines = []
    for experiment, snr_db, _ in [*POINTS, ("overloaded", 20, 0)]:
        names = [
            n
            for n in uv.shipped()
            if n.startswith(f"{experiment}/") and "cascade" not in n and n != BEAM
        ]
        stop = {"min_errors": 4000, "min_channels": 2000, "snr_db": snr_db}
        for row in sweep(
            experiment,
            names,
            30_000 if experiment in ("overloaded", "general") else 1_000_000,
            **stop,
        ):
            trained = uv.load(row["detector"])
            ratio = row["ser"] / single_user_ser(trained.constellation, snr_db)
            lines.append(
                (
                    f"`{row['detector']}`",
                    str(trained.arguments["iterations"]),
                    str(snr_db),
                    cell(row),
                    f"{row['ser_low']:.2e} to {row['ser_high']:.2e}",
                    f"{ratio:.2f}" if snr_db in (16, 28, 34) else "",
                )
            )
    table(("Checkpoint", "Layers", "dB", "SER (errors)", "95% interval", "× bound"), *lines)


# Case, the keys of its sweep, our detectors, and others' SERs as their repositories give them.
PUBLISHED: list[tuple[str, dict[str, Any], list[Any], str]] = [
    (
        "64×32 `iid`, 16-QAM, 18.01 dB",
        {"experiment": "iid_16qam", "snr_db": 18.01},
        [BEAM, "iid_16qam/gram_vmbp", "vep"],
        "OAMP-Net 1.05e-3, RE-MIMO 1.28e-3",
    ),
    (
        "64×32 `iid`, 64-QAM, 25.01 dB",
        {"experiment": "iid_64qam", "snr_db": 25.01},
        [BEAM, "iid_64qam/gram_vmbp", "vep"],
        "OAMP-Net 3.77e-4, RE-MIMO 1.62e-3",
    ),
    (
        "8×8 `iid`, 16-QAM, 20 dB",
        {"experiment": "iid_16qam", "snr_db": 20, "antennas": 8, "users": 8},
        [BEAM, {"name": "vep", "damping": 0.1, "update": "skip", "label": "vep"}],
        "EP 2.07e-2, GEPNet 1.12e-2",
    ),
    (
        "64×32 Kronecker 0.7, 16-QAM, 23.01 dB",
        {"experiment": "iid_16qam channel=kronecker channel.correlation=0.7", "snr_db": 23.01},
        [BEAM, {"name": "vep", "damping": 0.1, "update": "skip", "label": "vep"}],
        "OAMP-Net 1.00e-2, RE-MIMO 3.88e-3",
    ),
]


def published() -> None:
    """Our detectors on the cases that others have published, each to 2,000 errors."""
    lines = []
    for case, keys, names, theirs in PUBLISHED:
        rows = sweep(detectors=names, vectors=300_000, min_errors=2000, min_channels=20_000, **keys)
        lines.append((case, theirs, ", ".join(f"`{r['detector']}` {cell(r)}" for r in rows)))
    table(("Case", "Published", "Ours"), *lines)


def exact() -> None:
    """The beam beside exact maximum likelihood at 64×16, on the same draws."""
    lines, names = [], ["sphere", BEAM, "general/gram_vmbp", "lmmse"]
    for experiment, snr_db, vectors in [
        *((name, 16, 120_000) for name in EIGHT_PSK[:3]),
        ("aoa_high", 16, 20_000),
        ("aoa_high", 18, 100_000),
        ("aoa_high", 60, 100_000),
        ("aoa_random", 16, 20_000),
        ("aoa_random", 20, 20_000),
        ("aoa_random", 40, 100_000),
        ("aoa_random", 60, 100_000),
        ("rayleigh channel=uma", 18, 200_000),
        ("rayleigh channel=uma constellation=16qam", 20, 200_000),
    ]:
        rows = sweep(experiment, names, vectors, snr_db=snr_db, max_reuse=1)
        lines.append(
            (f"`{experiment}`", str(snr_db), f"{rows[0]['certified_share']:.2%}", *map(cell, rows))
        )
    table(("Experiment", "dB", "Certified", *(f"`{name}`" for name in names)), *lines)


def beam() -> None:
    """What training buys the beam, at 4 and at 16 paths, on the same draws."""
    names = [
        {"name": name, "paths": paths} for paths in (4, 16) for name in ("beam_vmbp", BEAM)
    ] + [{"name": "kbest", "paths": 16}]
    cases = {
        "`aoa_high`, 16 dB": "aoa_high snr_db=16",
        "16×20 Rayleigh, 8-PSK, 18 dB": "rayleigh antennas=16 users=20 snr_db=18",
        "32×32 Rayleigh, 8-PSK, 16 dB": "rayleigh antennas=32 users=32 snr_db=16",
        "32×32 `iid`, 16-QAM, 19 dB": "iid_16qam antennas=32 snr_db=19",
    }
    lines = [(case, *map(cell, sweep(keys, names, 50_000))) for case, keys in cases.items()]
    table(
        ("Case", "4 paths, untrained", "trained", "16 paths, untrained", "trained", "`kbest`, 16"),
        *lines,
    )


def soft() -> None:
    """The GMI a bit with no rescaling, each row on the same 30,000 vectors."""
    names = ["lmmse", "vep", "kbest", "general/gram_vmbp", "beam_vmbp", BEAM]
    cases = {
        "`aoa_high`, 8-PSK, 12 dB": "aoa_high snr_db=12",
        "`aoa_medium`, 8-PSK, 10 dB": "aoa_medium snr_db=10",
        "`aoa_medium`, 16-QAM, 15 dB": "aoa_medium constellation=16qam snr_db=15",
        "16×16 `iid`, 16-QAM, 15 dB": "iid_16qam antennas=16 users=16 snr_db=15",
    }
    lines = []
    for case, keys in cases.items():
        # Damped for its LLRs: the experiments' settings serve the decisions.
        rows = sweep(keys, names, 30_000, gmi=True, settings={"vep": {"damping": 0.1}})
        interval = f"{rows[-1]['gmi_low']:.3f} to {rows[-1]['gmi_high']:.3f}"
        lines.append((case, *(f"{row['gmi']:.3f}" for row in rows), interval))
    table(("Case", *(f"`{name}`" for name in names), "Its interval"), *lines)


def large() -> None:
    """Where the beam loses: large, fully loaded Rayleigh systems, with 8-PSK at 16 dB."""
    first = "overloaded/gram_vmbp"
    names = [BEAM, first, "overloaded/cascade", {"name": "overloaded/cascade", "search": BEAM}]
    lines = [
        (f"{n}×{k}", *map(cell, sweep("overloaded", names, 12_000, snr_db=16, antennas=n, users=k)))
        for n, k in ((32, 32), (64, 64), (96, 120))
    ]
    table(
        ("Size", f"`{BEAM}`", f"`{first}`", "`overloaded/cascade`", "The same with the beam"),
        *lines,
    )


def peers() -> None:
    """OAMP-Net2 and MMNet-iid, at the depth and with the training of the Gram detector."""
    lines, names = [], ("oampnet", "mmnet", "gram_vmbp")
    for experiment, snr_db, vectors in [("rayleigh", 16, 100_000), ("aoa_medium", 16, 40_000)]:
        rows = sweep(experiment, [f"{experiment}/{name}" for name in names], vectors, snr_db=snr_db)
        lines.append((f"`{experiment}`", str(snr_db), *map(cell, rows)))
    table(("Experiment", "dB", "OAMP-Net2", "MMNet-iid", "`gram_vmbp`"), *lines)


def vmbp() -> None:
    """Trained ``vmbp`` beside the untrained one at the same depth and its best damping."""
    lines = []
    for experiment, snr_db, vectors in [
        ("rayleigh", 16, 200_000),
        ("aoa_medium", 16, 100_000),
        ("aoa_medium", 23, 100_000),
        ("overloaded", 20, 30_000),
    ]:
        dampings = (0.7, 0.8, 0.9) if experiment == "overloaded" else (1.0,)
        names: list[Any] = [
            f"{experiment}/vmbp",
            *({"name": "vmbp", "damping": d} for d in dampings),
        ]
        depth = uv.load(names[0]).arguments["iterations"]
        trained, *fixed = sweep(experiment, names, vectors, snr_db=snr_db, iterations=depth)
        best = min(fixed, key=lambda row: row["ser"])
        cells = (cell(trained), cell(best), best["detector"].partition("=")[2])
        lines.append(
            (f"`{experiment}`", str(snr_db), *cells, f"{trained['ser'] / best['ser']:.2f}")
        )
    table(("Experiment", "dB", "Trained", "Untrained", "Its damping", "Ratio"), *lines)


def cascade() -> None:
    """Each cascade beside the search alone, at 16 dB."""
    lines = []
    for experiment in EIGHT_PSK:
        both, search = sweep(experiment, [f"{experiment}/cascade", "kbest"], 300_000, snr_db=16)
        ratio, share = both["ser"] / search["ser"], both["forwarded_share"]
        lines.append((f"`{experiment}`", cell(both), cell(search), f"{ratio:.2f}", f"{share:.0%}"))
    table(("Experiment", "`cascade`", "`kbest`", "Ratio", "Sent on"), *lines)


def transfer() -> None:
    """Each Gram checkpoint on every experiment's channel, with 8-PSK at 16 dB."""
    names = [name for name in uv.shipped() if name.endswith("/gram_vmbp") and "qam" not in name] + [
        "lmmse",
        "kbest",
    ]
    experiments = [*EIGHT_PSK, "overloaded", "general"]
    columns = [
        sweep(e, names, 4000 if e in experiments[-2:] else 40_000, snr_db=16) for e in experiments
    ]
    lines = [
        (f"`{name.split('/')[0]}`", *(cell(rows[i]) for rows in columns))
        for i, name in enumerate(names)
    ]
    table(("Trained on", *(f"`{experiment}`" for experiment in experiments)), *lines)


def trained_range(name: str) -> tuple[float, float]:
    """The SNRs that a checkpoint was trained between."""
    low, high = checkpoint.read(checkpoint.locate(name))["training"]["snr_db"]
    return low, high


def high_snr() -> None:
    """SER from the top of each training range to 20 dB above it, on the same draws."""
    lines = []
    for name in (name for name in uv.shipped() if "cascade" not in name and name != BEAM):
        experiment, top = name.split("/")[0], trained_range(name)[1]
        vectors = {"overloaded": 2000, "general": 4000, "imperfect_csi": 1000}.get(
            experiment, 40_000
        )
        case = {"block_length": 20, "csi_error_var": 0.5} if experiment == "imperfect_csi" else {}
        rows = sweep(
            experiment, [name], vectors, snr_db=[top + step for step in (0, 5, 10, 20)], **case
        )
        lines.append((f"`{name}`", f"{top:g}", *map(cell, rows)))
    table(("Checkpoint", "Top, dB", "There", "+5 dB", "+10 dB", "+20 dB"), *lines)


def calibration() -> None:
    """Mean top probability minus accuracy, at five SNRs across each training range."""
    lines = []
    for name in (name for name in uv.shipped() if name.endswith("/gram_vmbp")):
        detector, snrs = uv.load(name), np.linspace(*trained_range(name), 5)
        scenario = Scenario.from_config(detector.trained_on or {})
        gaps: dict[float, list[torch.Tensor]] = {snr_db: [] for snr_db in snrs}
        for index in range(600):
            rng = stream(0, "evaluation", index)
            draw = draw_blocks(scenario.channel, scenario.constellation, rng, "evaluation", 8, 2)
            for snr_db, found in gaps.items():
                noise_var = float(10 ** (-snr_db / 10))
                out = detector(draw.received(noise_var), draw.h, noise_var)
                top = out.logits.softmax(dim=-1).amax(dim=-1)
                found.append((top - (out.symbols == draw.symbols).float()).flatten())
        cells = (f"{torch.cat(found).mean():+.4f}" for found in gaps.values())
        lines.append((f"`{name}`", f"{snrs[0]:g} to {snrs[-1]:g}", *cells))
    table(("Checkpoint", "Range, dB", "Bottom", "¼", "½", "¾", "Top"), *lines)


def by_case(rows: list[Row], extra: str | None = None) -> None:
    """A line for each σ_e² and L, and a column for each detector; ``extra`` also shows its NMSE."""
    labels, lines = list(dict.fromkeys(row["detector"] for row in rows)), []
    for error_var, length in sorted({(row["csi_error_var"], row["block_length"]) for row in rows}):
        own = [r for r in rows if (r["csi_error_var"], r["block_length"]) == (error_var, length)]
        cells = [cell(r) + " †" * bool(r["diverged_vectors"]) for r in own]
        nmse = [f"{r['channel_nmse']:.3f}" for r in own if r["detector"] == extra]
        lines.append((f"{error_var:g}", str(length), *cells, *nmse))
    table(("σ_e²", "L", *(f"`{label}`" for label in labels), *["Its NMSE"] * bool(extra)), *lines)


def joint() -> None:
    """Imperfect CSI at 0 dB."""
    learned = "imperfect_csi/joint_gram_vmbp"
    names = ["lmmse", "robust_lmmse", "joint_vmbp", "imperfect_csi/joint_vmbp", learned]
    cases = {"block_length": [1, 10, 50], "csi_error_var": [0.1, 0.5]}
    by_case(
        sweep(
            "imperfect_csi", names, 200_000, snr_db=0, min_errors=1000, min_channels=100, **cases
        ),
        learned,
    )


def start() -> None:
    """What the paper leaves open in ``joint_vmbp``, at 0 dB and σ_e² = 0.1."""
    variants: list[dict[str, Any]] = [{}, {"start": "estimate"}, {"start": "zero"}]
    variants += [
        {"damping": 0.4},
        {"damping": 0.3, "iterations": 80},
        {"channel_damping": 0.05},
        {"error_share": 1},
    ]
    names = [{"name": "joint_vmbp", **variant} for variant in variants]
    lengths = [1, 2, 5, 10, 20, 50]
    rows = sweep("imperfect_csi", names, 1500, snr_db=0, block_length=lengths, csi_error_var=0.1)
    groups = itertools.groupby(rows, key=lambda row: row["detector"])
    table(
        ("Detector", *(f"L = {n}" for n in lengths)),
        *((f"`{label}`", *map(cell, own)) for label, own in groups),
    )


def main() -> None:
    parts = [exact, crowded, large, mixes, published, vmbp, beam, soft, echo, joint, reference]
    parts += [peers, headline, cascade, transfer, high_snr, calibration, start]
    warnings.simplefilter("ignore", uv.MismatchWarning)
    for part in chosen_parts(argparse.ArgumentParser(description="The accuracy tables"), parts)[0]:
        print(f"\n{part.__doc__}")
        part()


if __name__ == "__main__":
    main()
