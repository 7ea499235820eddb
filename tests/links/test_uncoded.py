"""Bit errors, Eb/N0 and GMI, against published values and theory."""

import math
import time
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch
from scipy import special, stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vmbp as uv
from tests.support import counts, gaussian, read_csv, run_sweep
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.models.rayleigh import Rayleigh
from unfolded_vmbp.kernels.runtime import clock
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.draws import draw_blocks
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.uncoded import UncodedTrial
from unfolded_vmbp.reporting import plots

quiet = pytest.mark.usefixtures("no_plots")
AWGN = ["channel=aoa_low", "antennas=1", "users=1", "detectors=[lmmse]", "min_errors=1e9"]
BY_EBNO = ["snr_db=null", "ebno_db=4"]


@quiet
@pytest.mark.parametrize(
    ("name", "ebno_db", "snr_db", "ber"),
    [("8psk", 9, 13.77, 2.68e-3), ("16qam", 9, 15.02, 4.33e-3)],
)
def test_uncoded_ber_matches_aff3ct(name, ebno_db, snr_db, ber, tmp_path):
    # The values are from github.com/aff3ct/error_rate_references, and are simulated too.
    link = [f"constellation={name}", "snr_db=null", f"ebno_db={ebno_db}", "max_vectors=2e6"]
    (row,) = run_sweep(tmp_path, *AWGN, *link).rows()
    assert row["snr_db"] == pytest.approx(snr_db, abs=0.005)
    assert row["ber"] == pytest.approx(ber, rel=0.04)


@quiet
@pytest.mark.parametrize("described", ["bpsk", "qpsk", "{points:[-5,5]}"])
def test_ebno_gives_antipodal_bits_the_textbook_ber(described, tmp_path):
    link = [f"constellation={described}", "antennas=4", "max_vectors=2e5"]
    (row,) = run_sweep(tmp_path, *AWGN, *BY_EBNO, *link).rows()
    assert row["ebno_db"] == 4
    assert row["ber"] == pytest.approx(stats.norm.sf(math.sqrt(2 * 10**0.4)), rel=0.06)


@quiet
def test_ebno_does_not_depend_on_the_channels_scale(tmp_path):
    h = gaussian(np.random.default_rng(0), 20, 16, 4)
    np.save(tmp_path / "one.npy", h), np.save(tmp_path / "small.npy", 1e-5 * h)
    file = ["channel=file", "channel.axes=rnk", "channel.normalize=none"]
    links = [
        ["channel=iid"],
        ["channel=rayleigh_raw"],
        *([*file, f"channel.path={tmp_path}/{name}.npy"] for name in ("one", "small")),
    ]
    iid, raw, one, small = (
        run_sweep(tmp_path / str(i), *BY_EBNO, *link).rows()[0] for i, link in enumerate(links)
    )
    assert iid["symbol_errors"] == raw["symbol_errors"] > 100
    assert one["symbol_errors"] == small["symbol_errors"] > 100
    assert iid["snr_db"] - raw["snr_db"] == pytest.approx(10 * math.log10(16))
    assert one["snr_db"] == pytest.approx(raw["snr_db"], abs=0.3)


def test_bit_errors_and_gmi_match_a_direct_count():
    labels = np.array([5, 0, 3, 6, 1, 7, 2, 4])
    own = uv.constellation(gaussian(np.random.default_rng(0), 8), labels)
    draw = draw_blocks(Rayleigh(8, 4), own, stream(0, "train"), "train", 10, 7)
    detector = uv.detector("lmmse", constellation=own)
    (tally,) = UncodedTrial(draw, Point(10, 7, 0), False, True).run(
        SweepEntry("", detector), range(10, 61)
    )
    out = detector(draw.received(0.1), draw.h, 0.1)
    decided, sent, llr = (
        x.flatten(0, 1)[10:61].numpy() for x in (out.symbols, draw.symbols, out.llr)
    )
    bits = np.array([[bit == "1" for bit in f"{label:03b}"] for label in labels])
    assert tally.bit_errors == (bits[decided] != bits[sent]).sum() > 0
    right = np.where(bits[sent], special.expit(llr), special.expit(-llr))
    assert tally.gmi(3) == pytest.approx(1 + np.log2(right).mean(), abs=1e-6)


@quiet
def test_the_gmi_of_qpsk_is_the_binary_channels_capacity(tmp_path):
    # At 0.187 dB the binary-input Gaussian channel carries half a bit.
    link = ["constellation=qpsk", "snr_db=0.187", "gmi=true", "max_vectors=1e5"]
    (row,) = run_sweep(tmp_path, *AWGN, *link).rows()
    assert 0.49 < row["gmi_low"] < 0.5 < row["gmi_high"] < 0.51


def test_only_gmi_reads_the_llrs_and_the_detector_pays_for_them():
    class Slow(uv.Detector):
        def detect(self, problem):
            def logits():
                read.append(time.sleep(0.05))
                return torch.zeros(1, 2, 4, 8)

            return uv.Estimate(torch.zeros(1, 2, 4, dtype=torch.int64), logits)

    draw, read = draw_blocks(Rayleigh(8, 4), 8, stream(0, "train"), "train", 1, 2), []
    for gmi in (False, True):
        (tally,) = UncodedTrial(draw, Point(3, 2, 0), False, gmi).run(
            SweepEntry("", Slow()), range(2)
        )
        assert len(read) == gmi
    assert tally.seconds >= 0.05 and tally.gmi(3) == pytest.approx(0, abs=1e-6)


def test_the_detector_does_not_pay_for_compiling(monkeypatch):
    passed = []
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: sum(passed)))

    @numba.extending.intrinsic
    def slow_to_compile(typing, x):
        passed.append(100)
        return numba.none(x), lambda context, *_: context.get_dummy_value()

    inner = numba.njit(lambda: slow_to_compile(0))

    class Compiling(uv.Detector):
        def detect(self, problem):
            passed.append(1)
            numba.njit(lambda: (inner(), slow_to_compile(0.5)))()
            passed.append(2)
            return uv.Estimate.from_belief(problem.y[..., :4], 8)

    draw = draw_blocks(Rayleigh(8, 4), 8, stream(0, "train"), "train", 1, 2)
    trial = UncodedTrial(draw, Point(3, 2, 0), False, False)
    (tally,) = trial.run(SweepEntry("", Compiling()), range(2))
    assert sum(passed) > 200 and tally.seconds == pytest.approx(3)


@quiet
def test_gmi_changes_no_count_and_a_diverged_vector_carries_nothing(tmp_path):
    link = ["users=12", "block_length=4", "csi_error_var=0.1", "snr_db=30"]
    link += ["detectors=[joint_vmbp]", "settings.joint_vmbp.damping=1"]
    with pytest.warns(uv.DivergenceWarning):
        (hard,), (soft,) = (
            counts(run_sweep(tmp_path / gmi, *link, f"gmi={gmi}")) for gmi in ("false", "true")
        )
    assert hard == soft | dict.fromkeys(["gmi", "gmi_low", "gmi_high"])
    assert soft["diverged_vectors"] == soft["vectors"] and soft["gmi"] == 0


def test_ebno_and_gmi_reach_every_output(tmp_path, capsys):
    results = run_sweep(tmp_path, "snr_db=null", "ebno_db=[0,6.5]", "gmi=true")
    rows, printed = read_csv(tmp_path / "results.csv"), capsys.readouterr().out
    assert [row["ebno_db"] for row in rows] == ["0.0", "6.5"] * 2
    assert "Eb/N0 dB" in printed and f"{float(rows[0]['gmi']):.4f}" in printed
    assert (tmp_path / "gmi.png").read_bytes().startswith(b"\x89PNG")
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("gmi/lmmse")
    assert [event.step for event in logged] == [0, 65]
    assert logged[1].value == pytest.approx(float(rows[1]["gmi"]))
    (axes,) = plots.sweep_figure(results.rows(), "ser", "", "qpsk", results.axis).axes
    (bound,) = (line for line in axes.lines if line.get_label() == "single-user bound")
    tail = stats.norm.sf(math.sqrt(3))  # 8-PSK's 0 dB is an SNR of 3
    assert axes.get_xlabel() == "$E_b/N_0$ (dB)"
    assert bound.get_xydata()[0] == pytest.approx([0, 2 * tail - tail**2])
