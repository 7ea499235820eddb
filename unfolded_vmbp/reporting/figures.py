"""Figures that put several sweeps, or the operation counts, side by side."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from unfolded_vmbp.channels.scenario import title
from unfolded_vmbp.evaluation.results import Results, Row
from unfolded_vmbp.reporting import flops, plots

_USERS = (2, 4, 8, 16, 24, 32, 48, 64, 96, 128, 160)
_ITERATIONS, _LAYERS = 10, 5


def side_by_side(sweeps: Sequence[Results], by_iteration: bool) -> tuple[Figure, list[Row]]:
    """SER with a panel for each sweep, and the rows behind it."""
    data = [{"scenario": title(s.scenario), **row} for s in sweeps for row in s.rows(by_iteration)]
    for row in data:
        del row["seconds"]  # a figure's data should not depend on the machine
    if len(sweeps) == 1:
        return plots.sweep_figure(data, "ser", data[0]["scenario"], sweeps[0].bound), data
    figure, panels = plots.panels(len(sweeps))
    # Each panel has its own experiment's checkpoints, which share a legend entry.
    curves = [
        [row | {"detector": _generic(row["detector"])} for row in s.rows(by_iteration)]
        for s in sweeps
    ]
    looks = plots.styles([row["detector"] for rows in curves for row in rows])
    for axes, sweep, rows in zip(panels, sweeps, curves, strict=True):
        plots.draw_curves(
            axes, rows, "iteration" if by_iteration else "snr_db", "ser", looks, sweep.bound
        )
        axes.set_title(title(sweep.scenario), fontsize=10)
    plots.add_legend(figure)
    return figure, data


def _generic(label: str) -> str:
    general = label.startswith("general/")
    return f"trained/{label.partition('/')[2]}" if "/" in label and not general else label


def operation_counts() -> tuple[Figure, list[Row]]:
    """FLOPs against K at N = 4K: of one iteration, as in the paper, and of a whole detection."""
    rows = [
        {"scope": scope, "detector": name, "order": order, "users": users, "flops": round(count)}
        for order in (8, 64)
        for users in _USERS
        for scope, counts in _counts(4 * users, users, order).items()
        for name, count in counts.items()
    ]
    figure, panels = plots.panels(2)
    looks = plots.styles([str(row["detector"]) for row in rows])
    captions = {
        "iteration": "One iteration",
        "detection": f"{_ITERATIONS} iterations; {_LAYERS} for gram_vmbp",
    }
    for axes, (scope, caption) in zip(panels, captions.items(), strict=True):
        for name, look in looks.items():
            for order, dashes, label in ((8, "-", name), (64, ":", None)):
                own = [
                    r
                    for r in rows
                    if (r["scope"], r["detector"], r["order"]) == (scope, name, order)
                ]
                style: plots.Style = look | {
                    "linestyle": dashes,
                    "markersize": 4,
                    "markerfacecolor": "none",
                }
                axes.plot(
                    [r["users"] for r in own], [r["flops"] for r in own], label=label, **style
                )
        axes.plot([], [], ":", color="grey", label="M = 64 (solid: M = 8)")
        axes.set(
            xscale="log", yscale="log", xlabel="Users $K$, with $N = 4K$", ylabel="FLOPs a vector"
        )
        axes.set_title(caption, fontsize=10)
        axes.grid(linewidth=0.5, alpha=0.6)
    plots.add_legend(figure)
    return figure, list(rows)


def _counts(antennas: int, users: int, order: int) -> dict[str, dict[str, float]]:
    paper = flops.paper_iteration(antennas, users, order)
    whole = {
        "gram_vmbp": flops.gram_vmbp(antennas, users, _LAYERS),
        "lmmse": flops.lmmse(antennas, users),
        "kbest": flops.kbest(antennas, users, order),
    }
    return {
        "iteration": paper | {"gram_vmbp": flops.gram_layer(users)},
        "detection": {name: _ITERATIONS * count for name, count in paper.items()} | whole,
    }
