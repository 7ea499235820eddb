"""What tables, legends and summaries say, on counts that are made by hand."""

from dataclasses import replace

import numpy as np
import pytest

import unfolded_vmbp as uv
from unfolded_vmbp import checks
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.coded import CodedLink
from unfolded_vmbp.links.ldpc import Coding
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.reporting import report, tables
from unfolded_vmbp.reporting.crossings import crossings


def frames(wrong, count=1000, drops=None, **more):
    """Frames of one codeword, of which the first ones are wrong."""
    ones, errors = np.ones(count, int), (np.arange(count) < wrong).astype(int)
    scores = dict.fromkeys(("vectors", "symbols", "codewords"), ones) | more
    return Tally.of(scores | {"codeword_errors": errors, "bit_errors": errors}, drops)


def results(curves, turbo_passes=0):
    """Each curve has its tallies at 0, 1, ... dB."""
    scenario = {"order": 4, "antennas": 2, "users": 1, "channel": {"kind": "iid"}}
    counts = {
        (label, Point(snr_db, 1, 0)): (tally,)
        for label, tallies in curves.items()
        for snr_db, tally in enumerate(tallies)
    }
    detectors = {label: {"detector": label} for label in curves}
    link = CodedLink(Coding(192, 96, turbo_passes=turbo_passes))
    return Results(scenario, False, 0, 1, [0], detectors, True, counts, link=link)


def test_the_summary_has_a_line_for_every_curve():
    wrong = {"a": (900, 340), "b": (50, 0), "c": (1000, 0), "d": (200, 100, 50, 300)}
    assert crossings(results({label: map(frames, own) for label, own in wrong.items()})) == [
        "a: BLER 0.1 not reached; it is 0.34 at 1 dB",
        "b: BLER under 0.1 already at 0 dB; add points below",
        "c: BLER 0.1 between 0 and 1 dB; add points there",
        "d: BLER 0.1 at 1.00 dB. It is back up to 0.3 at 3 dB",
    ]


@pytest.mark.parametrize(("passes", "mark"), [(0, ""), (1, " (no turbo pass)")])
def test_a_legend_marks_the_curves_that_made_no_turbo_pass(passes, mark):
    counted = results({label: [frames(300)] for label in ("vep", "sionna:ep")}, passes)
    (legend,) = report.figure(counted, "bler", counted.full_rows()).legends
    assert [text.get_text() for text in legend.get_texts()] == ["vep", f"sionna:ep{mark}"]


def test_counts_print_whole_and_a_small_share_not_as_zero():
    rare = replace(frames(1234, 20000), diverged=1)
    few, many = tables.as_text(results({"a": [frames(24, 48), rare]})).split("\n a ")[1:]
    assert {"24", "48"} <= {*few.split()} and {"1,234", "20,000", "<0.1%"} <= {*many.split()}


def test_too_few_units_are_warned_of_with_the_keys_that_give_more():
    assert not tables.caveats(results({"a": [frames(20, 32), frames(2), frames(0)]}))
    (said,) = tables.caveats(results({"a": [frames(50, 100), frames(1, 100)]}))
    assert "a at 1 dB. With as few as 100 frames" in said and "channel.drops" not in said
    (said,) = tables.caveats(results({"a": [frames(5, drops=np.arange(1000) % 20)]}))
    assert "as 20 drops" in said and "17%" in said and "channel.drops" in said


def test_a_bound_and_evenly_spread_errors_are_not_warned_of():
    assert not tables.caveats(results({"a": [frames(0, 32)]}))
    sizes, even = np.full(16, 800), np.random.default_rng(0).binomial(800, 0.1, 16)
    assert not Tally.of_units(even, sizes).has_few_units
    assert Tally.of_units(even * (np.arange(16) < 3), sizes).has_few_units
    assert Tally.of_units(even[:2], sizes[:2]).has_few_units
    assert Tally.of({"symbols": sizes, "symbol_errors": even}, np.arange(16)).has_few_units


def test_a_warning_names_the_case_and_is_the_only_one_of_its_point():
    spoilt = frames(1, 100, loss=50 * np.eye(100)[0])
    counts = {("a", Point(0, 1, 0.1)): (frames(50, 100),), ("a", Point(0, 10, 0.5)): (spoilt,)}
    (said,) = tables.caveats(replace(results({"a": []}), counts=counts))
    assert "rates of a (L=10, csi_error_var=0.5) at 0 dB. With" in said


def test_exact_llrs_in_a_deep_fade_are_not_called_overconfident():
    # 200 blocks of 400 BPSK symbols. The LLR is 4·SNR·y, and one block is 10 dB down.
    rng, snr = np.random.default_rng(0), np.where(np.arange(200), 7, 0.7)[:, None]
    llr = 4 * snr * (1 + rng.normal(size=(200, 400)) / np.sqrt(2 * snr))
    for scale, warned in ((1, False), (10, True)):
        losses = np.logaddexp(0, -scale * llr).sum(axis=1) / np.log(2)
        counted = Tally.of_units((llr < 0).sum(axis=1), np.full(200, 400), losses)
        assert counted.has_outlying_loss == warned
    tie = Tally.of_units(np.zeros(200, int), np.full(200, 32), 20 * np.eye(200)[0])
    assert not tie.has_outlying_loss


def test_a_gmi_that_hangs_on_one_draw_is_warned_of():
    losses = np.random.default_rng(0).exponential(0.3, 1000)
    calm, spoilt = (frames(200, loss=losses + extra * np.eye(1000)[0]) for extra in (0, 50))
    (said,) = tables.caveats(replace(results({"a": [calm, spoilt]}), gmi=True))
    assert said.startswith("The GMI of a at 1 dB may lie below")
    assert said.endswith("{name: NAME, llr_clip: 6}")


@pytest.mark.parametrize(
    ("name", "sizes"),
    [("4096qam", "4, 16, 64, 256 or 1024"), ("32-QAM", "4, 16, 64"), ("64apsk", "16 or 32")],
)
def test_a_constellation_of_another_size_is_answered_with_the_sizes(name, sizes):
    with pytest.raises(uv.InputError, match=f"comes with {sizes}"):
        uv.constellation(name)


def test_no_name_with_another_number_is_suggested():
    names = ["iid_16qam", "iid_64qam"]
    assert "Did you mean" not in str(checks.unknown("experiment", "iid_256qam", names))
    assert "Did you mean 'iid_64qam'" in str(checks.unknown("experiment", "id_64qam", names))
