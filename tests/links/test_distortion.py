"""``distortion_var`` as a key of the sweeps."""

import math

import pytest
from scipy import stats

import unfolded_vmbp as uv
from tests.support import counts, read_csv, run_sweep
from unfolded_vmbp.detectors.baselines.linear import LMMSE
from unfolded_vmbp.reporting import report, tables

quiet = pytest.mark.usefixtures("no_plots")
CROWDED = ["antennas=4", "users=4", "constellation=16qam", "channel=iid", "min_errors=1e9"]


@quiet
def test_one_user_meets_the_textbook_ber_at_the_sum_of_both_variances(tmp_path):
    keys = ["users=1", "constellation=qpsk", "snr_db=10", "detectors=[lmmse]", "min_errors=1e9"]
    (row,) = run_sweep(tmp_path, *keys, "distortion_var=0.15", "max_vectors=5e4").full_rows()
    assert row["ber_low"] < stats.norm.sf(math.sqrt(1 / 0.25)) < row["ber_high"] < 1.1 * row["ber"]


@quiet
def test_it_moves_no_other_draw_and_a_sweep_resumes_with_more_of_it(tmp_path):
    keys = ["min_errors=1e9", "block_length=4"]
    plain = counts(run_sweep(tmp_path / "a", *keys, "csi_error_var=0.01"))
    alone = counts(run_sweep(tmp_path / "b", *keys, "distortion_var=0.02"))
    more = [*keys, "csi_error_var=[0,0.01]", "distortion_var=[0,0.02]", "resume=true"]
    run_sweep(tmp_path / "a", *more, "max_vectors=100")
    resumed, whole = (counts(run_sweep(tmp_path / name, *more)) for name in "ac")
    assert len(whole) == 16 and all(row in whole for row in plain + alone)
    assert [row["bit_errors"] for row in resumed] == [row["bit_errors"] for row in whole]


@quiet
def test_ignoring_it_costs_a_search_and_is_kept_apart(tmp_path):
    keys = [*CROWDED, "snr_db=40", "distortion_var=0.025", "max_vectors=500", "gmi=true"]
    told, untold = run_sweep(tmp_path, *keys, "detectors=[kbest,ignore_distortion:kbest]").rows()
    assert told["ser_high"] < untold["ser_low"] and untold["gmi"] < 0 < 0.9 < told["gmi"]
    with pytest.raises(uv.InputError, match="ignore_distortion: None vs True"):
        relabelled = "detectors=[{name:ignore_distortion:kbest,label:kbest}]"
        run_sweep(tmp_path, *keys, relabelled, "resume=true")


def test_a_coded_link_tells_every_pass_and_sionnas_baselines():
    lmmse = uv.detector("lmmse", constellation="16qam")
    entries = [lmmse, {"name": lmmse, "ignore_distortion": True}, "sionna:mmse_pic"]
    results = uv.sweep(
        link="coded",
        code={"length": 192, "rate": 0.75},
        turbo_passes=1,
        channel="iid",
        antennas=8,
        users=4,
        snr_db=[0, 40],
        distortion_var=0.05,
        gmi=True,
        detectors=entries,
        max_vectors=480,
    )
    told, untold, sionnas = results.rows[1::2]
    assert told["gmi"] == pytest.approx(sionnas["gmi"], abs=0.005) and told["gmi"] > 0.75
    assert untold["gmi"] < 0 and told["codeword_errors"] < untold["codeword_errors"]
    assert "(L=24, csi_error_var=0, distortion_var=0.05): BLER 0.1 between" in repr(results)


def test_a_users_own_forward_gets_the_keyword_only_when_it_is_in_use():
    class Released(LMMSE):
        def forward(self, y, h, noise_var, csi_error_var=None, prior=None):
            return super().forward(y, h, noise_var, csi_error_var, prior)

    keys = {"antennas": 8, "users": 2, "snr_db": 5, "max_vectors": 64}
    assert uv.sweep(detectors=[Released()], **keys).rows[0]["vectors"] == 64
    untold = {"name": Released(), "ignore_distortion": True}
    assert uv.sweep(detectors=[untold], distortion_var=0.1, **keys).rows[0]["vectors"] == 64
    with pytest.raises(uv.InputError, match=r"Released has a forward .* no distortion_var"):
        uv.sweep(detectors=[Released()], distortion_var=0.1, **keys)


@quiet
def test_it_reaches_every_output(tmp_path, monkeypatch):
    results = run_sweep(tmp_path, "distortion_var=[0,0.025]", "detectors=[lmmse]")
    rows = read_csv(tmp_path / "results.csv")
    assert list(rows[0])[-2:] == ["ber_high", "distortion_var"]
    assert [row["distortion_var"] for row in rows] == ["0.0", "0.0", "0.025", "0.025"]
    assert "distortion" in (text := tables.as_text(results)) and "0.025" in text
    monkeypatch.undo()
    panels = report.figure(results, "ser", results.rows()).axes
    assert [axes.get_title() for axes in panels] == ["$D$ = 0", "$D$ = 0.025"]
    (axes,) = report.figure(results, "ser", results.rows()[::2]).axes
    assert "distortion" in axes.get_xlabel() and list(axes.lines[0].get_xdata()) == [0, 0.025]


@pytest.mark.parametrize("value", ["-0.1", "much", "[]"])
def test_a_bad_value_is_refused_by_name(value, tmp_path):
    with pytest.raises(uv.InputError, match="distortion_var"):
        run_sweep(tmp_path, f"distortion_var={value}")
