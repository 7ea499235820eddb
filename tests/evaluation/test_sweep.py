import itertools
import json
import shutil

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vmbp as uv
from tests.support import FIXTURES, SMALL_SWEEP, counts, read_csv, run_sweep
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.models.rayleigh import Rayleigh
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.cli import launch
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Results, merge
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.batches import batches
from unfolded_vmbp.links.draws import draw_blocks
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.uncoded import UncodedTrial
from unfolded_vmbp.reporting import plots
from unfolded_vmbp.reporting.bounds import single_user_ser
from unfolded_vmbp.runs.progress import Forecast

quiet = pytest.mark.usefixtures("no_plots")


def test_everything_is_written(tmp_path, capsys):
    run_sweep(tmp_path, "snr_db=[8,40]", "iteration_snr_db=8", "csi_error_var=1e-4")
    rows = read_csv(tmp_path / "results.csv")
    assert list(rows[0])[:9] == [
        "detector",
        "snr_db",
        "symbols",
        "symbol_errors",
        "ser",
        "ser_low",
        "ser_high",
        "ber",
        "seconds",
    ]
    assert [(r["detector"], r["snr_db"]) for r in rows] == [
        (d, s) for d in ("lmmse", "vmbp") for s in ("8.0", "40.0")
    ]
    noisy, clean = rows[2:]
    assert int(noisy["symbol_errors"]) >= 200 and int(noisy["vectors"]) < 1000
    assert (clean["vectors"], clean["symbol_errors"]) == ("1000", "0") and float(
        clean["ser_high"]
    ) > 0
    assert f"<{float(clean['ser_high']):.1e}" in capsys.readouterr().out
    assert float(noisy["channel_nmse"]) == pytest.approx(16e-4, rel=0.15)
    iterations = read_csv(tmp_path / "iterations.csv")
    assert [int(row["iteration"]) for row in iterations] == [0, *range(11)]
    assert iterations[-1]["symbol_errors"] == noisy["symbol_errors"]
    for name in ("ser", "ber", "ser_by_iteration", "channel_nmse"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "max_vectors: 1000" in (tmp_path / "config.yaml").read_text()
    events = EventAccumulator(str(tmp_path)).Reload()
    (logged,) = events.Scalars("ser/vmbp/L=1 csi_error_var=0.0001")
    assert (logged.step, logged.value) == (80, pytest.approx(float(noisy["ser"])))
    assert "sweep/channel_nmse" in events.Tags()["images"]


@quiet
def test_a_point_without_errors_is_marked_and_the_bound_is_drawn(tmp_path):
    rows = run_sweep(tmp_path, "snr_db=[8,40]", "detectors=[lmmse]").rows()
    axes = plots.panels(1)[1][0]
    plots.draw_curves(axes, rows, "snr_db", "ser", plots.styles(["lmmse"]), 8)
    assert ("v", 40) in {(line.get_marker(), *line.get_xdata()) for line in axes.lines}
    assert "single-user bound" in axes.get_legend_handles_labels()[1]


@quiet
def test_one_user_meets_the_bound(tmp_path):
    rows = run_sweep(tmp_path, "users=1", "min_errors=3000", "max_vectors=1e5").rows()
    assert len(rows) == 4
    for row in rows:
        assert (
            row["ser_low"] < single_user_ser(8, row["snr_db"]) < row["ser_high"] < 1.1 * row["ser"]
        )


def test_only_a_long_stream_reuses_channels():
    cut = list(itertools.takewhile(lambda b: b.start < 10**7, batches(Rayleigh(64, 16), 1, 64)))
    assert all(a.stop == b.start for a, b in itertools.pairwise(cut))
    assert {batch.length for batch in cut if batch.start < 30_000} == {1}
    assert cut[-1].length == 64 and max(batch.blocks * batch.length for batch in cut) < 2**14


@quiet
def test_reuse_leaves_the_rate_alone_and_widens_the_interval(tmp_path):
    long = ["antennas=4", "detectors=[lmmse]", "snr_db=20", "min_errors=1e9", "max_vectors=3e5"]
    fresh, reused = (
        run_sweep(tmp_path / n, *long, f"max_reuse={n}").rows()[0] for n in ("1", "64")
    )
    assert reused["ser_low"] < fresh["ser"] < reused["ser_high"]
    assert reused["ser_high"] - reused["ser_low"] > 1.5 * (fresh["ser_high"] - fresh["ser_low"])


@quiet
def test_threads_change_no_count(tmp_path, threads):
    found = []
    for count in (1, 3):
        threads(count)
        found.append(counts(run_sweep(tmp_path / str(count), "min_errors=5e4", "max_vectors=3e5")))
    assert found[0] == found[1] and max(row["vectors"] for row in found[0]) > 2e5


def test_counts_match_a_direct_count():
    draw = draw_blocks(Rayleigh(8, 4), 8, stream(0, "train"), "train", 10, 7)
    detector = uv.detector("lmmse")
    (tally,) = UncodedTrial(draw, Point(3, 7, 0), False).run(
        SweepEntry("", detector), range(10, 61)
    )
    decided = detector(draw.received(10**-0.3), draw.h, 10**-0.3).symbols.flatten(0, 1)[10:61]
    sent = draw.symbols.flatten(0, 1)[10:61]
    assert (tally.vectors, tally.symbols, tally.units) == (51, 204, 8)
    assert tally.symbol_errors == (decided != sent).sum()
    assert tally.bit_errors == (uv.psk.bits(decided, 8) != uv.psk.bits(sent, 8)).sum()


@quiet
def test_no_row_depends_on_the_others_or_on_the_path(tmp_path):
    alone = counts(run_sweep(tmp_path / "a", "detectors=[vmbp]", "snr_db=[12]"))
    more = run_sweep(
        tmp_path / "b",
        "detectors=[ep,vmbp]",
        "snr_db=[4,12,20]",
        "block_length=[3,1]",
        "csi_error_var=[0,0.01]",
    )
    assert alone[0] in counts(more)
    assert (
        counts(run_sweep(tmp_path / "c", "detectors=[vmbp]", "snr_db=[12]", "compiled=false"))
        == alone
    )
    assert counts(run_sweep(tmp_path / "d", "detectors=[vmbp]", "snr_db=[12]", "seed=1")) != alone


@quiet
def test_detectors_see_the_same_draws(tmp_path):
    search, exhaustive = run_sweep(tmp_path, "users=2", "snr_db=8", "detectors=[kbest,ml]").rows()
    assert search["symbol_errors"] == exhaustive["symbol_errors"] > 100


def test_a_sweep_says_where_the_sphere_is_not_exact(tmp_path, caplog):
    crowded = [
        "antennas=6",
        "users=8",
        "snr_db=[5,40]",
        "settings.sphere.max_nodes=60",
        "max_vectors=100",
    ]
    results = run_sweep(tmp_path, "detectors=[sphere,lmmse]", *crowded)
    low, high, *linear = (row["certified_share"] for row in results.rows())
    assert low < 0.5 and high == 1 and linear == [None, None]
    assert "sphere is not exact at 5 dB" in caplog.text
    figure = plots.sweep_figure(results.rows(), "ser", "", None)
    assert "not wholly exact" in [text.get_text() for text in figure.legends[0].texts]


@quiet
def test_an_interrupted_sweep_resumes_to_the_same_counts(tmp_path, monkeypatch):
    long = ["max_vectors=5000", "min_errors=1500", "iteration_snr_db=8"]
    run, calls = UncodedTrial.run, iter(range(99))

    def interrupted(*arguments):
        if next(calls) == 7:
            raise KeyboardInterrupt
        return run(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(UncodedTrial, "run", interrupted)
        run_sweep(tmp_path / "a", *long)
    assert not Results.read(tmp_path / "a").complete
    with pytest.raises(ValueError, match="unfinished"):
        merge([tmp_path / "a"])
    assert counts(run_sweep(tmp_path / "a", *long, "resume=true")) == counts(
        run_sweep(tmp_path / "b", *long)
    )


@quiet
def test_a_used_folder_is_extended_or_refused(tmp_path):
    first = counts(run_sweep(tmp_path))
    stored = (tmp_path / "results.csv").read_bytes()
    for overrides, message in [
        ([], "already holds a run.*resume=true"),
        (["resume=true", "seed=1"], "seed: 0 vs 1"),
        (["resume=true", "settings.vmbp.damping=0.123"], "vmbp.arguments.damping"),
    ]:
        with pytest.raises(ValueError, match=message):
            run_sweep(tmp_path, *overrides)
    assert (tmp_path / "results.csv").read_bytes() == stored
    extended = counts(run_sweep(tmp_path, "resume=true", "detectors=[zf]"))
    assert extended[:4] == first and [row["detector"] for row in extended[4:]] == ["zf", "zf"]


@quiet
def test_shards_add_up_and_bad_sets_are_refused(tmp_path):
    shards = [run_sweep(tmp_path, f"shard={i}").rows()[0] for i in range(2)]
    run_sweep(tmp_path, "shard=2", "users=3"), run_sweep(tmp_path, "shard=3", "snr_db=8")
    folders = [tmp_path / f"shard-{i}" for i in range(4)]
    merged = merge(folders[:2])
    assert shards[0]["symbol_errors"] != shards[1]["symbol_errors"]
    assert merged.rows()[0]["symbol_errors"] == sum(row["symbol_errors"] for row in shards)
    merged.save(tmp_path / "sum")
    for chosen, message in [
        ([folders[0], folders[0]], "Shard 0 is repeated"),
        ([tmp_path / "sum", folders[1]], "Shard 1 is repeated"),
        ([folders[0], folders[2]], "users: 4 vs 3"),
        ([folders[0], folders[3]], "different detectors or points"),
    ]:
        with pytest.raises(ValueError, match=message):
            merge(chosen)


@quiet
def test_diverged_vectors_count_as_errors(tmp_path):
    overrides = [
        "users=12",
        "detectors=[joint_vmbp]",
        "block_length=4",
        "csi_error_var=0.1",
        "snr_db=30",
    ]
    with pytest.warns(uv.DivergenceWarning):
        (row,) = run_sweep(tmp_path, *overrides, "settings.joint_vmbp.damping=1").rows()
    assert row["symbol_errors"] >= 12 * row["diverged_vectors"] > 0.9 * row["symbols"]


@quiet
def test_tuning_finds_the_damping_that_a_loaded_system_needs(tmp_path):
    overrides = [
        "users=16",
        "detectors=[gamp]",
        "snr_db=25",
        "settings.gamp.damping=1",
        "min_errors=1e6",
    ]
    fixed, tuned = (
        run_sweep(tmp_path / t, *overrides, "max_vectors=2e4", f"tune={t}")
        for t in ("false", "true")
    )
    assert tuned.detectors["gamp"]["arguments"]["damping"] < 1
    assert tuned.rows()[0]["ser_high"] < fixed.rows()[0]["ser_low"]


@quiet
def test_a_checkpoint_on_another_link_says_so(tmp_path):
    with pytest.warns(uv.MismatchWarning) as caught:
        run_sweep(tmp_path, "detectors=[rayleigh/vmbp]", "order=4", "channel=aoa_low")
    said = " ".join(str(warning.message) for warning in caught)
    assert "trained on order 8 and is used with order 4" in said
    assert "trained on 64×16 Rayleigh" in said and "used on 16×4 fixed AoA" in said


@quiet
def test_version_1_results_open_and_resume(tmp_path):
    old = shutil.copytree(FIXTURES / "results_v1", tmp_path / "old")
    for row, stored in zip(Results.read(old).rows(), read_csv(old / "results.csv"), strict=True):
        assert row["symbol_errors"] == int(stored["symbol_errors"])
        assert row["ser_high"] == pytest.approx(float(stored["ser_high"]))
    longer = ["min_errors=1e9", "max_vectors=2048"]
    assert counts(run_sweep(old, *longer, "resume=true")) == counts(
        run_sweep(tmp_path / "new", *longer)
    )


@quiet
def test_the_counts_of_an_older_cascade_are_kept_apart(tmp_path):
    cascade = ["detectors=[cascade]", "snr_db=8", "min_errors=1e9"]
    old = counts(run_sweep(tmp_path / "a", *cascade, "max_vectors=100"))
    stored = json.loads((tmp_path / "a" / "results.json").read_text())
    del stored["detectors"]["cascade"]["revision"]
    (tmp_path / "a" / "results.json").write_text(json.dumps(stored))
    kept, new = counts(run_sweep(tmp_path / "a", *cascade, "resume=true"))
    assert kept == old[0] | {"detector": "cascade (revision 0)"}
    assert [new] == counts(run_sweep(tmp_path / "b", *cascade))


@quiet
@pytest.mark.parametrize("csi_error_var", [0, 0.01])
def test_an_older_search_is_counted_anew_only_with_a_channel_error(csi_error_var, tmp_path):
    keys = ["detectors=[ml]", "users=2", "snr_db=8", "max_vectors=100"]
    keys += [f"csi_error_var={csi_error_var}"]
    [old] = counts(run_sweep(tmp_path, *keys))
    stored = json.loads((tmp_path / "results.json").read_text())
    del stored["detectors"]["ml"]["revision"]
    (tmp_path / "results.json").write_text(json.dumps(stored))
    kept = [old | {"detector": "ml (revision 0)"}] if csi_error_var else []
    assert counts(run_sweep(tmp_path, *keys, "resume=true")) == [*kept, old]


def test_damaged_and_newer_results_are_explained(tmp_path):
    for text, message in [
        ("{", "corrupt"),
        ("[]", "corrupt"),
        (json.dumps({"format_version": 3}), "Upgrade"),
    ]:
        (tmp_path / "results.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            Results.read(tmp_path)


def test_the_device_reaches_the_detectors(tmp_path, monkeypatch):
    def stop(trial, entry, vectors):
        raise InterruptedError(
            trial.draw.h.device.type, next(entry.detector.parameters()).device.type
        )

    monkeypatch.setattr(UncodedTrial, "run", stop)
    with pytest.raises(InterruptedError) as stopped:
        run_sweep(tmp_path, "device=meta", "detectors=[vmbp]")
    assert stopped.value.args == ("meta", "meta")


@quiet
@pytest.mark.parametrize(
    ("experiment", "snr_db", "vectors", "reference"),
    [
        ("rayleigh", 16, 16000, {"lmmse": 2.9e-3, "vmbp": 1.4e-3, "gamp": 1.0e-3, "kbest": 6.7e-4}),
        ("aoa_medium", 16, 2000, {"lmmse": 0.22, "vmbp": 1.6e-2, "ep": 4.2e-2, "vep": 2.3e-2}),
        ("overloaded", 16, 256, {"lmmse": 0.36, "vmbp": 5e-2}),
    ],
)
def test_untrained_detectors_hold_their_reference_rates(
    experiment, snr_db, vectors, reference, tmp_path
):
    # The reference rates come from an independent implementation, at these dampings.
    dampings = {
        "vmbp": 0.6 if experiment == "overloaded" else 1.0,
        "ep": 1.0,
        "gamp": 1.0,
        "vep": 0.3,
    }
    config = launch.plain(launch.compose("evaluate", [f"experiment={experiment}"])) | {
        "detectors": list(reference),
        "settings": {name: {"damping": damping} for name, damping in dampings.items()},
        "snr_db": snr_db,
        "iteration_snr_db": None,
        "max_vectors": vectors,
        "min_errors": 10**9,
        "output_dir": str(tmp_path),
    }
    rows = evaluate(config).rows()
    assert [row["detector"] for row in rows] == list(reference)
    for row in rows:
        assert 0.95 * row["ser_low"] < reference[row["detector"]] < 1.05 * row["ser_high"], row


@quiet
@pytest.mark.parametrize("error_var", [0, 0.01])
def test_a_budget_raised_within_a_block_leaves_it_one_unit(error_var, tmp_path):
    blocks = ["block_length=50", "min_errors=1e9", "gmi=true", f"csi_error_var={error_var}"]
    for budget in (110, 120, 175):
        run_sweep(tmp_path / "a", *blocks, f"max_vectors={budget}", "resume=true")
    resumed = run_sweep(tmp_path / "a", *blocks, "resume=true")
    whole = run_sweep(tmp_path / "b", *blocks)
    assert {tally.units for (tally,) in resumed.counts.values()} == {20}
    for one, other in zip(resumed.full_rows(), whole.full_rows(), strict=True):
        for key in one.keys() - {"seconds"}:
            assert one[key] == other[key] or one[key] == pytest.approx(other[key], rel=1e-5), key


@quiet
def test_min_channels_counts_a_reused_channel_once(tmp_path):
    keys = ["detectors=[lmmse]", "snr_db=0", "min_channels=70000", "max_vectors=1e6"]
    ((tally,),) = run_sweep(tmp_path, *keys).counts.values()
    assert 70_000 <= tally.units < tally.vectors


@quiet
def test_counts_from_other_code_are_not_mixed_in_silence(tmp_path, caplog):
    old = shutil.copytree(FIXTURES / "results_v1", tmp_path / "old")
    (now,) = run_sweep(tmp_path / "new").versions
    assert (now["unfolded_vmbp"], now["numpy"]) == (uv.__version__, np.__version__)
    run_sweep(tmp_path / "new", "resume=true", "min_errors=1e9")
    run_sweep(old, "resume=true", "min_errors=1e9", "max_vectors=512")
    assert "different code" not in caplog.text
    run_sweep(old, "resume=true", "min_errors=1e9")
    assert f"different code: unfolded_vmbp 0.1.0 and {uv.__version__}" in caplog.text


@quiet
def test_the_bers_interval_covers_it(tmp_path):
    bpsk = ["antennas=1", "users=1", "channel=iid", "constellation=qpsk", "detectors=[zf]"]
    bursts = [*bpsk, "snr_db=10", "block_length=100", "max_vectors=6000", "min_errors=1e9"]
    rows = [run_sweep(tmp_path, *bursts, f"shard={i}").full_rows()[0] for i in range(20)]
    exact = (1 - (5 / 6) ** 0.5) / 2  # Gray QPSK in Rayleigh fading, at 5 a bit
    assert sum(row["ber_low"] < exact < row["ber_high"] < 3 * exact for row in rows) >= 18


def test_progress_follows_the_time_and_not_the_points():
    config = launch.plain(launch.compose("evaluate", [*SMALL_SWEEP, "snr_db=[0,2,4,40]"]))
    config["max_vectors"] = 60_000
    sweep = Sweep(Scenario.from_config(config), Resolver(8).all(["zf"]), Plan.from_config(config))
    forecast, spent, shares = Forecast(sweep), [0], []
    for entry, point in sweep.steps():
        spent.append(sum(tally.vectors for (tally,) in sweep.counts.values()))
        shares.append(forecast.advance(entry, point, spent[-1] - spent[-2]))
    assert shares == pytest.approx(np.array(spent[1:]) / spent[-1], abs=0.02)
