"""link=pusch in the sweep: entries, turbo passes, tuning, resuming, shards and refusals."""

import sys

import pytest
import torch

import unfolded_vmbp as uv
from tests.support import counts, read_csv
from unfolded_vmbp.cli import launch
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.evaluation.results import COLUMNS, merge
from unfolded_vmbp.links import kinds
from unfolded_vmbp.receivers.reception import SlotEstimate
from unfolded_vmbp.runs import configs

SMALL = ["link=pusch", "channel=tdl", "pusch.prbs=2", "antennas=4", "users=2", "max_slots=16"]
SMALL += ["snr_db=3", "detectors=[lmmse]", "plots=false"]
KEYWORDS = {"link": "pusch", "channel": "tdl", "antennas": 4, "users": 2, "max_slots": 16}


def run(folder, *overrides):
    return evaluate(launch.compose("evaluate", [*SMALL, f"output_dir='{folder}'", *overrides]))


class FlatReceiver(uv.Receiver):
    """Takes the channel for constant over the slot, and notes the noise that it is told."""

    def __init__(self, constellation="16qam"):
        super().__init__(constellation=constellation)
        self.detector, self.told = uv.detector("lmmse", constellation=constellation), []

    def receive(self, slot):
        self.told.append(slot.noise_var if slot.noise_var is None else float(slot.noise_var[0]))
        y, pilots = slot.y, slot.grid.pilots.to(slot.y).flatten(1)
        h = y.flatten(2) @ pilots.mH / pilots.abs().square().sum(dim=1)
        found = self.detector(y[..., slot.grid.data].mT, h[:, None], 0.5, prior=slot.prior)
        channel = h[..., None, None].expand(*h.shape, *slot.grid.shape)
        return SlotEstimate(
            found.symbols, found.extrinsic, lambda: channel, torch.ones(len(y)), 0 * h[:, 0].real
        )


def test_a_receiver_is_given_the_slot_and_the_noise_only_if_it_asks():
    blind, told = FlatReceiver(), FlatReceiver()
    keys = KEYWORDS | {"channel": {"name": "tdl", "delay_spread": 0, "normalize": "user"}}
    entries = {"blind": blind, "told": {"name": told, "known_noise": True}, "ls": "lmmse"}
    ours, _, behind_ls = uv.sweep(**keys, pusch={"prbs": 2}, snr_db=3, detectors=entries).rows
    assert set(blind.told) == {None} and told.told[-1] == pytest.approx(10**-0.3)
    # 24 pilots of twice the data's power
    assert ours["channel_nmse"] == pytest.approx(10**-0.3 / 48, rel=0.25)
    assert ours["codeword_errors"] < behind_ls["codeword_errors"] and ours["gmi"] > behind_ls["gmi"]
    with pytest.raises(uv.InputError, match=r"is a receiver.*link=pusch"):
        uv.sweep(detectors=[blind])
    with pytest.raises(uv.InputError, match="estimates the channel itself"):
        uv.sweep(**keys, pusch={"prbs": 2}, detectors=[{"name": blind, "perfect_csi": True}])


def test_turbo_passes_lower_the_bler_of_users_with_different_code_rates(tmp_path):
    keys = ["users=4", "pusch.mcs=[10,10,14,16]", "snr_db=6", "max_slots=32"]
    keys += ["detectors=[perfect_csi:lmmse,perfect_csi:sionna:lmmse]"]
    (once, theirs), (twice, still) = (
        counts(run(tmp_path / str(passes), *keys, f"turbo_passes={passes}")) for passes in (0, 2)
    )
    assert twice["codeword_errors"] < 0.7 * once["codeword_errors"] and twice["turbo_passes"] == 2
    assert still == theirs and once["codewords"] == 128 and once["mcs"] == "10 10 14 16"


def test_distortion_is_told_to_detectors_unless_they_ignore_it(tmp_path):
    entries = "detectors=[lmmse,ignore_distortion:lmmse]"
    rows = run(tmp_path, entries, "snr_db=40", "distortion_var=[0,0.05]").rows()
    clean, told, also_clean, ignored = (row["gmi"] for row in rows)
    assert clean == also_clean > 0.99 and ignored < 0.3 and 0.6 < told < 0.95


def test_a_point_stops_on_wrong_blocks_or_on_slots_and_its_report_needs_no_sionna(
    tmp_path, monkeypatch
):
    found = run(tmp_path, "snr_db=[-10,30]", "min_errors=40", "max_slots=37")
    lost, clean = rows = read_csv(tmp_path / "results.csv")
    assert (lost["slots"], lost["codeword_errors"], lost["bler"]) == ("32", "64", "1.0")
    assert (clean["slots"], clean["codeword_errors"], clean["vectors"]) == ("37", "0", "10656")
    assert float(clean["bler_high"]) == pytest.approx(1 - 0.025 ** (1 / 37))
    assert 0.3 < float(lost["ber"]) < 0.55
    usual = [name for name in COLUMNS if name != "iteration"]
    assert list(rows[0]) == [*usual, "slots", "layers", "prbs", "mcs"]
    for name in ("sionna", "sionna.phy"):
        monkeypatch.setitem(sys.modules, name, None)
    stored = uv.read_results(tmp_path)
    assert stored.rows == found.full_rows() and "4×2 3GPP TDL-A, 16-QAM, PUSCH" in repr(stored)
    assert stored.plot("channel_nmse").axes[0].get_ylabel() == "Channel NMSE"


def test_resuming_and_shards_add_up(tmp_path):
    whole = run(tmp_path / "whole", "max_slots=24")
    run(tmp_path / "parts", "max_slots=5")
    (resumed,), (expected,) = (
        counts(run(tmp_path / "parts", "max_slots=24", "resume=true")),
        counts(whole),
    )
    sums = [key for key, value in expected.items() if isinstance(value, float)]
    assert resumed == expected | {key: pytest.approx(expected[key], rel=1e-5) for key in sums}
    changes = {
        "pusch.dmrs_additional=2": "pusch.dmrs_additional",
        "channel.timing_offset=1e-6": "channel.timing_offset",
        "detectors=[{name:lmmse,label:lmmse,interpolation:nn}]": "options.interpolation",
    }
    for change, named in changes.items():
        with pytest.raises(uv.InputError, match=f"Cannot resume.*{named}"):
            run(tmp_path / "parts", "resume=true", change)
    first, second = (run(tmp_path / "job", f"shard={shard}").rows()[0] for shard in (0, 1))
    (both,) = merge([tmp_path / "job" / f"shard-{shard}" for shard in (0, 1)]).rows()
    assert both["slots"] == 32 and first["gmi"] != second["gmi"]
    assert both["bit_errors"] == first["bit_errors"] + second["bit_errors"]


def test_tuning_chooses_the_estimators_settings_and_a_resumed_sweep_keeps_them(tmp_path):
    """At rest, averaging the two DMRS symbols is better than a line through them."""
    entries = "detectors=[lmmse,{name:lmmse,interpolation:lin,label:fixed}]"
    keys = [entries, "tune=true", "tune_slots=16", "snr_db=2"]
    chosen = run(tmp_path, *keys).detectors
    assert chosen["lmmse"]["options"]["interpolation"] == "lin_time_avg"
    assert chosen["fixed"]["options"]["interpolation"] == "lin"
    assert run(tmp_path, *keys[:-1], "snr_db=30", "resume=true").detectors == chosen


@pytest.mark.parametrize(
    "keys",
    [
        "pusch.mapping_type=B pusch.symbols=[3,9] pusch.subcarrier_spacing=15 pusch.mcs=3",
        "pusch.dmrs_cdm_groups=1 pusch.dmrs_additional=3 pusch.mcs_table=2 pusch.mcs=20",
        "channel=cdl antennas=24 users=3 pusch.layers=4 channel.delay_spread=1e-8",
    ],
)
def test_other_slot_formats_decode_with_both_estimators(keys, tmp_path):
    entries = "detectors=[lmmse,{name:lmmse,estimator:lmmse,covariance_slots:8}]"
    rows = run(tmp_path, *keys.split(), entries, "snr_db=50", "max_slots=2").rows()
    assert [row["codeword_errors"] for row in rows] == [0, 0]
    assert all(row["channel_nmse"] < 0.01 for row in rows)


@pytest.mark.parametrize(
    ("name", "antennas", "ports"),
    [
        ("pusch_tdl", 4, (0, 2)),
        ("pusch_tdla", 16, range(4)),
        ("pusch_uma", 16, range(8)),
        ("pusch_massive", 64, range(12)),
    ],
)
def test_the_experiments_compose(name, antennas, ports):
    config = configs.plain(configs.compose("evaluate", [f"experiment={name}", "pusch.prbs=1"]))
    link = kinds.link_of(config)
    assert link.scenario(config).channel.antennas == antennas
    assert link.allocation.dmrs_ports == tuple(ports) and "sionna:lmmse" in config["detectors"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("constellation=[qpsk,16qam]", r"pusch.mcs=14 sends 16-QAM, not QPSK \+ 16-QAM"),
        ("pusch.mcs=[14,14,14]", "one for each of the 2 users"),
        ("pusch.prb=4", "Did you mean 'prbs'"),
        ("pusch.layers=3", "pusch.layers"),
        ("users=13", "13 streams.*12 DMRS ports"),
        ("pusch.dmrs_ports=[0,0]", "a different port"),
        ("pusch.symbols=[2,10]", "no PUSCH.*mapping_type A"),
        ("channel=rayleigh", "tdl, cdl, uma, umi"),
        ("constellation=qpsk", "the MCS sets the constellation"),
        ("csi_error_var=0.1", "no csi_error_var"),
        ("code.rate=0.5", "code key"),
        ("detectors=[{name:lmmse,estimator:mmse}]", "Unknown estimator"),
        ("detectors=[{name:lmmse,filter_order:f-t}]", "not a key of a detector with estimator=ls"),
        ("detectors=[{name:perfect_csi:lmmse,estimator:ls}]", "with perfect CSI"),
    ],
)
def test_wrong_keys_are_refused_by_name(keys, message, tmp_path):
    with pytest.raises(uv.InputError, match=message):
        run(tmp_path, keys)


def test_tdl_is_refused_on_another_link():
    with pytest.raises(uv.InputError, match="needs link=pusch"):
        uv.sweep(channel="tdl")
