"""Sweeps with a constellation for each user, against plain counts, closed forms and Sionna."""

import json
import logging
import math

import numpy as np
import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Demapper
from sionna.phy.mimo import lmmse_equalizer
from sionna.phy.nr import TBDecoder

import unfolded_vmbp as uv
from tests.links.test_pusch import Case
from tests.support import read_csv
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.models.iid import IID
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.cli import launch
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.evaluation.results import COLUMNS, merge
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.draws import draw_blocks
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.frames import draw_frames
from unfolded_vmbp.links.ldpc import Coding
from unfolded_vmbp.links.uncoded import UncodedTrial
from unfolded_vmbp.reporting.bounds import single_user_ser

MIX = ["16qam", "bpsk", "8psk", "16qam"]
SMALL = {"constellation": MIX, "antennas": 6, "users": 4, "iteration_snr_db": None}
SMALL |= {"detectors": ["sionna:lmmse"], "snr_db": [8], "plots": False, "compiled": False}
CODED = SMALL | {"link": "coded", "code": {"length": 240, "rate": 0.5}, "max_vectors": 2000}


def untimed(rows):
    return [row | {"seconds": None} for row in rows]


def test_a_tally_counts_each_users_own_bits():
    sent = uv.constellation(MIX)
    draw = draw_blocks(IID(6, 4), sent, stream(0, "evaluation"), "evaluation", 60, 3)
    detector = uv.detector("ml", constellation=sent)
    trial = UncodedTrial(draw, Point(5, 3, 0), False, gmi=True)
    (tally,) = trial.run(SweepEntry("ml", detector), range(180))
    x = torch.stack([own.points[draw.symbols[..., k]] for k, own in enumerate(sent.each)], dim=-1)
    y = x.to(draw.h) @ draw.h[:, 0].mT + 10**-0.25 * draw.noise
    out, by_user = detector(y, draw.h, 10**-0.5), []
    for k, own in enumerate(sent.each):
        assert draw.symbols[..., k].unique().tolist() == list(range(own.order))
        bits, decided = own.labels[draw.symbols[..., k]], own.labels[out.symbols[..., k]]
        loss = torch.log2(1 + torch.exp((1 - 2 * bits) * out.llr[..., k, : own.bits])).sum()
        by_user.append([180, (bits != decided).any(-1).sum(), (bits != decided).sum(), loss])
    groups = zip([tally, *tally.by_constellation], [[0, 1, 2, 3], [0, 3], [1], [2]], strict=True)
    for part, users in groups:
        found = [part.symbols, part.symbol_errors, part.bit_errors, part.loss]
        assert found == pytest.approx(np.array(by_user, float)[users].sum(axis=0), rel=1e-4)
        assert (part.vectors, part.units) == (180, 60) and part.symbol_errors


def test_users_that_do_not_interfere_have_their_single_user_rates():
    channel = {"name": np.eye(4, dtype=complex)[None], "split": None}
    keys = SMALL | {"snr_db": None, "ebno_db": 1, "min_errors": 10**6, "max_vectors": 8000}
    results = uv.sweep(**keys | {"antennas": 4}, channel=channel, gmi=True)
    (whole,), rows = results.rows, results.by_constellation
    snr_db = 1 + 10 * math.log10(3)  # 12 bits for an energy of 4
    assert whole["snr_db"] == pytest.approx(snr_db) and whole["ebno_db"] == 1
    assert whole["ser_low"] < single_user_ser(MIX, snr_db) < whole["ser_high"]
    assert [(r["constellation"], r["users"]) for r in rows] == [
        ("16qam", 2),
        (uv.constellation("bpsk").name, 1),
        ("8psk", 1),
    ]
    for row in rows:
        assert row["ser"] == pytest.approx(
            single_user_ser(row["constellation"], snr_db), abs=1.5 * (row["ser_high"] - row["ser"])
        )
    bits = np.array([8, 1, 3])
    assert [row["ber"] for row in rows] == pytest.approx(
        [r["bit_errors"] for r in rows] / bits / 8e3
    )
    for key in ("ber", "gmi"):
        assert whole[key] == pytest.approx(np.average([row[key] for row in rows], weights=bits))
        assert all(row[f"{key}_low"] < row[key] < row[f"{key}_high"] for row in rows)


def test_a_list_of_one_kind_counts_what_that_constellation_does():
    listed, single = (uv.sweep(**CODED | {"constellation": c}) for c in (["qpsk"] * 4, "qpsk"))
    assert untimed(listed.rows) == [
        r | {"constellation": "[qpsk,qpsk,qpsk,qpsk]"} for r in untimed(single.rows)
    ]
    assert listed.by_constellation == single.by_constellation == []


@pytest.mark.parametrize("keys", [SMALL | {"block_length": 3}, CODED], ids=["uncoded", "coded"])
def test_a_sweep_resumes_merges_and_is_read_again(tmp_path, keys):
    keys = keys | {"min_errors": 10**6, "max_vectors": 1000, "output_dir": tmp_path}
    unbroken = uv.sweep(**keys | {"output_dir": None})
    uv.sweep(**keys | {"max_vectors": 301}, shard=0)
    resumed, other = uv.sweep(**keys, shard=0, resume=True), uv.sweep(**keys, shard=1)
    assert resumed.by_constellation == unbroken.by_constellation != other.by_constellation
    assert uv.read_results(tmp_path / "shard-0").by_constellation == unbroken.by_constellation
    merged = merge([tmp_path / "shard-0", tmp_path / "shard-1"]).group_rows()
    for both, *each in zip(merged, resumed.by_constellation, other.by_constellation, strict=True):
        assert both["bit_errors"] == sum(row["bit_errors"] for row in each)
    with pytest.raises(uv.InputError, match=r"Cannot resume.*constellation"):
        uv.sweep(**keys | {"constellation": MIX[::-1]}, shard=0, resume=True)


def test_the_command_reports_each_constellation_apart(tmp_path, capsys, no_plots):
    custom = "{points:[1,-1]},{points:[2,-2]}"
    keys = [f"constellation=[qpsk,{custom},qpsk]", "users=4", "antennas=4", "snr_db=[0,4]"]
    keys += ["detectors=[sionna:lmmse]", "iteration_snr_db=null", f"output_dir='{tmp_path}'"]
    evaluate(launch.compose("evaluate", keys))
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if "sionna:" in line]
    assert [line[1] for line in lines] == ["all", "QPSK", "custom", "custom"] * 2
    whole, rows = (read_csv(tmp_path / f"{name}.csv") for name in ("results", "constellations"))
    assert list(whole[0]) == list(rows[0]) == [name for name in COLUMNS if name != "iteration"]
    assert [row["constellation"] for row in rows] == ["qpsk", "custom 1", "custom 2"] * 2
    assert sum(int(row["symbol_errors"]) for row in rows[:3]) == int(whole[0]["symbol_errors"])
    assert (tmp_path / "ber_by_constellation.pdf").exists()


def test_a_plot_has_a_panel_and_a_bound_for_each_constellation():
    results = uv.sweep(**SMALL)
    panels = results.plot("ser_by_constellation").axes
    assert [axes.get_title() for axes in panels] == [uv.constellation(c).title for c in MIX[:3]]
    for axes, row in zip(panels, results.by_constellation, strict=True):
        lines = {line.get_label(): line.get_ydata()[0] for line in axes.lines}
        assert lines["sionna:lmmse"] == row["ser"]
        assert lines["single-user bound"] == single_user_ser(row["constellation"], 8)


def test_one_constellation_stores_nothing_new(tmp_path):
    uv.sweep(**SMALL | {"constellation": "qpsk"}, output_dir=tmp_path)
    (tally,) = json.loads((tmp_path / "results.json").read_text())["counts"][0]["tallies"]
    assert "by_constellation" not in tally and not (tmp_path / "constellations.csv").exists()


def test_default_detectors_that_take_no_list_are_left_out(caplog):
    keys = {key: value for key, value in CODED.items() if key != "detectors"}
    with caplog.at_level(logging.INFO, "unfolded_vmbp"):
        results = uv.sweep(**keys | {"max_vectors": 1})
    assert {"sionna:lmmse", "sionna:kbest"} <= results.detectors.keys()
    assert "sionna:ep, sionna:mmse_pic, which cannot take 2 × 16-QAM" in caplog.text
    assert "Sionna's K-best takes one constellation" in repr(results)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SMALL | {"users": 5}, r"\[16qam,.*\] lists 4 users, but users=5"),
        (SMALL | {"detectors": ["sionna:ep"]}, "vep takes one for each user"),
        (CODED | {"code": {"length": 60, "rate": 0.5}}, "15 bits that code.length=60 leaves"),
        (CODED | {"code": {"rate": [0.5, 0.5, 0.5, 0.7]}}, "one value for all users.*pusch.mcs"),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, keys, message):
    with pytest.raises(uv.InputError, match=message):
        uv.sweep(**keys, output_dir=tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("kind", ["mixed", "mixed_slots"])
def test_on_a_channel_of_mixed_sizes_the_list_sets_the_users(kind):
    channel = {"kind": kind, "antenna_range": [2, 64], "load_range": [0.125, 0.5]}
    config = {"channel": channel | {"power_spread_db": 0}, "antennas": None, "users": None}
    listed, rng = Scenario.from_config(config | {"constellation": MIX}), stream(0, "train")
    antennas, users = zip(*(listed.channel.draw_size(rng) for _ in range(200)), strict=True)
    assert (min(antennas), max(antennas), set(users)) == (8, 32, {4})
    single = listed.sending(uv.constellation("qpsk")).channel
    assert len({single.draw_size(rng)[1] for _ in range(20)}) > 3
    with pytest.raises(uv.InputError, match="lists 40 users, but this channel draws at most"):
        listed.sending(uv.constellation(MIX * 10))


@pytest.mark.parametrize("interleaver", ["random", "5g"])
def test_each_users_codeword_is_as_long_as_its_bits_allow(interleaver):
    sent, coding = uv.constellation(MIX), Coding(202, 101, interleaver=interleaver)
    frames = draw_frames(IID(4, 4), sent, coding, stream(0, "evaluation"), "evaluation", 2, 7)
    symbols = frames.draw.symbols.reshape(2, 56, 4)
    for user, (n, k) in enumerate([(202, 101), (50, 25), (151, 76), (202, 101)]):
        own, places = sent.each[user], frames.places[:, user, :n]
        bits = own.labels[symbols[:, :, user]]
        words = LDPC5GEncoder(k, n)(frames.messages[:, user, :k].float())
        assert torch.equal(bits[torch.arange(2)[:, None], places // 4, places % 4].float(), words)


def test_coded_users_are_counted_by_their_own_codes_and_gain_from_turbo_passes():
    keys = CODED | {"antennas": 4, "detectors": ["vep"], "snr_db": 10, "min_errors": 10**6}
    once, thrice = (uv.sweep(**keys, turbo_passes=passes) for passes in (0, 2))
    (whole,), rows = once.rows, once.by_constellation
    frames = whole["codewords"] // 4
    assert [(r["code_length"], r["codewords"] // frames) for r in rows] == [
        (240, 2),
        (60, 1),
        (180, 1),
    ]
    assert whole["ber"] == sum(row["bit_errors"] for row in rows) / (360 * frames)
    assert rows[0]["ber"] == rows[0]["bit_errors"] / (240 * frames) > rows[2]["ber"]
    assert thrice.rows[0]["codeword_errors"] < whole["codeword_errors"] - 5
    assert uv.sweep(**keys | {"snr_db": 25, "max_vectors": 200}).rows[0]["bit_errors"] == 0


def test_a_slot_of_mixed_mcs_equals_a_chain_of_sionnas_blocks():
    keys = ["users=3", "antennas=8", "pusch.layers=2", "pusch.mcs=[19,4,20]"]
    case, no = Case(*keys, slots=10), 0.2
    slots, tally = case.slots, case.tally("perfect_csi:sionna:lmmse", -10 * math.log10(no))
    data = slots.senders.grid.data
    y, h = slots.received(no)[..., data].mT, slots.paths.response()[..., data].movedim(-1, 1)
    x, noise = lmmse_equalizer(y, h, no * torch.eye(8, dtype=y.dtype))
    wrong = []
    for user, (sender, bits) in enumerate(zip(slots.senders.sionna, slots.bits, strict=True)):
        own = (each[..., 2 * user : 2 * user + 2].flatten(1)[:, None] for each in (x, noise))
        llr = Demapper("maxlog", "qam", [6, 2, 6][user])(*own)
        wrong.append(int((TBDecoder(sender._tb_encoder)(llr)[0] != bits).any(dim=-1).sum()))
    dense, sparse = tally.by_constellation
    assert (dense.codewords, sparse.codewords) == (20, 10) and 0 < dense.codeword_errors < 20
    assert [dense.codeword_errors, sparse.codeword_errors] == [wrong[0] + wrong[2], wrong[1]]


def test_a_pusch_sweep_stores_each_modulations_rows(tmp_path):
    keys = {"link": "pusch", "channel": "tdl", "antennas": 4, "users": 3, "max_slots": 4}
    keys |= {"detectors": ["sionna:lmmse"], "snr_db": 3, "plots": False, "output_dir": tmp_path}
    results = uv.sweep(**keys, pusch={"prbs": 2, "layers": 2, "mcs": [19, 4, 20]})
    (whole,), rows = results.rows, uv.read_results(tmp_path).by_constellation
    assert (
        rows
        == uv.sweep(
            **keys, pusch={"prbs": 2, "layers": 2, "mcs": [19, 4, 20]}, resume=True
        ).by_constellation
    )
    shown = [[row[key] for key in ("users", "mcs", "code_length", "codewords")] for row in rows]
    assert shown == [[2, "19 20", 240 * 12, 8], [1, "4", 240 * 4, 4]]
    assert [row["code_rate"] * 1024 for row in rows] == pytest.approx([(517 + 567) / 2, 308])
    sent = [row["bit_errors"] / row["ber"] / row["codewords"] for row in (whole, rows[0])]
    assert sent == pytest.approx([(1454 + 1595 + 289) / 3, (1454 + 1595) / 2], rel=0.03)
