"""SER against time, on an easy and a hard channel. Run it on an idle machine.

python benchmarks/tradeoff.py
"""

import argparse
import warnings
from pathlib import Path

import unfolded_vmbp as uv
from unfolded_vmbp.reporting import plots, report

CASES = {
    "Easy: 64×16 Rayleigh, 8-PSK, 16 dB": ("rayleigh", 16),
    "Hard: 16 users within 15°, 8-PSK, 18 dB": ("aoa_high", 18),
}
BASELINES = ["lmmse", "vmbp", "vep", "kbest", "sphere", "sionna:lmmse", "sionna:kbest"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Accuracy against time")
    parser.add_argument("--vectors", type=int, default=60_000)
    parser.add_argument("--output", type=Path, default=Path("runs/tradeoff"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", uv.MismatchWarning)
    (figure, panels), data = plots.panels(len(CASES)), []
    for axes, (title, (experiment, snr_db)) in zip(panels, CASES.items(), strict=True):
        trained = {"name": f"{experiment}/gram_vmbp", "label": "trained/gram_vmbp"}
        rows = uv.sweep(
            experiment=experiment,
            detectors=["general/beam_vmbp", trained, *BASELINES],
            snr_db=snr_db,
            iteration_snr_db=None,
            min_errors=10**9,
            max_vectors=arguments.vectors,
            max_reuse=1,  # every vector pays for its channel
        ).rows
        looks = plots.styles([row["detector"] for row in rows])
        for row in rows:
            label, time = row["detector"], 1e6 * row["seconds"] / row["vectors"]
            look: plots.Style = looks[label] | {
                "linestyle": "",
                "markersize": 8,
                "markeredgewidth": 1.5,
            }
            look |= {"marker": "X", "markeredgewidth": 0} if label.startswith("sionna") else {}
            axes.plot(time, row["ser"], label=label, **look)
            axes.vlines(time, row["ser_low"], row["ser_high"], colors=look["color"], linewidth=0.7)
            kept = {key: row[key] for key in ("detector", "ser", "symbol_errors", "vectors")}
            data.append({"experiment": experiment, **kept, "microseconds": round(time, 2)})
        axes.set(xscale="log", yscale="log", xlabel="µs a vector", ylabel="Symbol error rate")
        axes.set_title(title, fontsize=10)
        axes.grid(linewidth=0.5, alpha=0.6)
    plots.add_legend(figure)
    plots.save(figure, arguments.output / "tradeoff")
    report.write_csv(arguments.output / "tradeoff.csv", data)


if __name__ == "__main__":
    main()
