"""The stored counts: older and newer files, and what may be added to them."""

import json
import math
import shutil

import pytest

from tests.support import FIXTURES, counts, read_csv, run_sweep
from unfolded_vmbp.evaluation.results import Results, merge
from unfolded_vmbp.reporting import report

pytestmark = pytest.mark.usefixtures("no_plots")
OLD = FIXTURES / "results_v1"
AS_OLD = ["min_errors=1e9", "max_vectors=512"]


def test_version_1_gives_its_columns_in_their_places(tmp_path):
    report.save_counts(Results.read(OLD), tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["format_version"] == 2
    assert Results.read(tmp_path) == Results.read(OLD)
    for row, old in zip(*(read_csv(f / "results.csv") for f in (tmp_path, OLD)), strict=True):
        assert list(row)[: len(old)] == list(old)
        for key, value in old.items():
            assert row[key] == value or float(row[key]) == pytest.approx(float(value), rel=1e-12)
        added = [row[key] for key in ("antennas", "users", "constellation", "gmi")]
        assert added == ["16", "4", "8psk", ""]
        assert float(row["snr_db"]) - float(row["ebno_db"]) == pytest.approx(4.77121, abs=1e-5)


def test_version_1_merges_with_version_2(tmp_path):
    for shard in (0, 1):
        run_sweep(tmp_path, *AS_OLD, f"shard={shard}")
    first, second = tmp_path / "shard-0", tmp_path / "shard-1"
    assert counts(merge([OLD, second])) == counts(merge([first, second]))


def test_counts_with_and_without_gmi_do_not_mix(tmp_path):
    old = shutil.copytree(OLD, tmp_path / "old")
    with pytest.raises(ValueError, match="gmi: False vs True"):
        run_sweep(old, "resume=true", "gmi=true")
    run_sweep(tmp_path, *AS_OLD, "shard=1", "gmi=true")
    with pytest.raises(ValueError, match="gmi: True vs False"):
        run_sweep(tmp_path, "shard=1", "resume=true")
    with pytest.raises(ValueError, match="gmi: False vs True"):
        merge([old, tmp_path / "shard-1"])


def test_gmi_resumes_and_merges(tmp_path):
    soft = ["gmi=true", "constellation=qpsk", "min_errors=1e9"]
    run_sweep(tmp_path, *soft, "shard=0", "max_vectors=512")
    resumed = run_sweep(tmp_path, *soft, "shard=0", "resume=true")
    assert counts(resumed) == counts(run_sweep(tmp_path / "whole", *soft))
    other = run_sweep(tmp_path, *soft, "shard=1").rows()[0]
    both = merge([tmp_path / "shard-0", tmp_path / "shard-1"]).rows()[0]
    assert both["gmi"] == pytest.approx((resumed.rows()[0]["gmi"] + other["gmi"]) / 2)
    merged, *widths = (r["gmi_high"] - r["gmi_low"] for r in (both, resumed.rows()[0], other))
    assert merged == pytest.approx(math.hypot(*widths) / 2, rel=0.05)


@pytest.mark.parametrize(
    ("first", "second"),
    [("4psk", "qpsk"), ("{points:[1,-1]}", "{points:[1,-1],labels:[1,0]}")],
)
def test_another_constellation_of_the_same_order_is_refused(first, second, tmp_path):
    run_sweep(tmp_path, f"constellation={first}", "detectors=[zf]")
    with pytest.raises(ValueError, match=r"Cannot resume .* constellation: "):
        run_sweep(tmp_path, f"constellation={second}", "detectors=[lmmse]", "resume=true")


def test_a_later_field_is_passed_over_unless_it_holds_counts(tmp_path):
    results = run_sweep(tmp_path)
    content = json.loads((tmp_path / "results.json").read_text())

    def read_with(value):
        content["counts"][0]["tallies"][0]["later"] = value
        (tmp_path / "results.json").write_text(json.dumps(content))
        return Results.read(tmp_path)

    assert read_with(0) == results
    with pytest.raises(ValueError, match=r"holds later, .* Upgrade"):
        read_with(3)
