"""Coded links, against Sionna alone, plain loops and theory."""

import json
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import EPDetector, KBestDetector, LinearDetector, MMSEPICDetector

import unfolded_vmbp as uv
from tests.support import FIXTURES, counts, decoder_prior, link, read_csv, run_sweep
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.models.iid import IID
from unfolded_vmbp.evaluation import tuning
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.evaluation.results import merge
from unfolded_vmbp.fec.sionna_ldpc import SionnaLdpcDecoder
from unfolded_vmbp.links.frames import draw_frames
from unfolded_vmbp.links.ldpc import Coding
from unfolded_vmbp.reporting import tables
from unfolded_vmbp.reporting.crossings import crossing

quiet = pytest.mark.usefixtures("no_plots")
SHORT = ["link=coded", "code.length=192", "code.rate=1/2", "constellation=16qam", "channel=iid"]
SHORT += ["antennas=4", "users=4", "block_length=12", "snr_db=13", "detectors=[lmmse]"]
QAM = {"constellation_type": "qam", "num_bits_per_symbol": 4}


@quiet
def test_sionnas_lmmse_in_our_link_has_the_bler_of_a_link_in_sionna_alone(tmp_path):
    torch.manual_seed(0)
    frames, noise_var = 250, 10**-1.3
    encoder = LDPC5GEncoder(96, 192, num_bits_per_symbol=4)
    bits = torch.randint(2, (frames, 4, 96)).float()
    x = Mapper(**QAM)(encoder(bits)).mT
    h = (torch.randn(frames, 4, 4, 4, dtype=torch.complex64) / 2).repeat_interleave(12, dim=1)
    y = (h @ x[..., None])[..., 0] + noise_var**0.5 * torch.randn_like(x)
    llr = LinearDetector("lmmse", "bit", "app", **QAM)(y, h, noise_var * torch.eye(4) + 0j)
    wrong = LDPC5GDecoder(encoder)(llr.transpose(1, 2).flatten(2)) != bits
    ours = ["detectors=[sionna:lmmse,lmmse]", "code.interleaver=5g", "min_errors=1e9"]
    results = run_sweep(tmp_path, *SHORT, *ours, f"max_vectors={48 * frames}")
    theirs, own = results.full_rows()
    assert theirs["codewords"] == 4 * frames and 0.1 < theirs["bler"] < 0.6
    assert theirs["bler_low"] < wrong.any(-1).float().mean() < theirs["bler_high"]
    assert theirs["ber_low"] < wrong.float().mean() < theirs["ber_high"]
    assert theirs["bler_high"] - theirs["bler_low"] < 0.1
    assert abs(own["codeword_errors"] - theirs["codeword_errors"]) <= 1


@pytest.mark.parametrize("decoder", ["compiled", "sionna"])
def test_stopping_on_the_parity_checks_decodes_as_sionna_does_without(decoder):
    torch.manual_seed(0)
    coding, messages = Coding(200, 120, decoder=decoder), torch.rand(150, 120) < 0.5
    llr = 3 * (2.0 * coding.encode(messages) - 1) + 6**0.5 * torch.randn(150, 200)
    found = coding.decode(llr, 20)
    expected = LDPC5GDecoder(LDPC5GEncoder(120, 200))(llr) > 0.5
    right = (found.message == messages).all(-1)
    assert torch.equal(right, (expected == messages).all(-1)) and 30 < right.sum() < 145
    assert right[found.valid].all() and found.valid.sum() > 0.9 * right.sum()


def test_a_users_detector_that_takes_no_prior_is_recorded_without_turbo_passes():
    class Deaf(type(uv.detector("lmmse"))):
        takes_prior = False

    keys = {"link": "coded", "code": {"length": 96}, "antennas": 4, "users": 2, "block_length": 8}
    results = uv.sweep(
        detectors=[Deaf(4), "lmmse"], turbo_passes=1, snr_db=0, max_vectors=48, **keys
    )
    assert [row["turbo_passes"] for row in results.rows] == [0, 1]


def test_threads_that_share_sionnas_decoder_get_their_own_messages(monkeypatch):
    encoder, both, call = LDPC5GEncoder(120, 200), threading.Barrier(2), LDPC5GDecoder.call

    def in_step(*arguments, **keys):
        result = call(*arguments, **keys)
        both.wait()
        return result

    monkeypatch.setattr(LDPC5GDecoder, "call", in_step)
    decoder = SionnaLdpcDecoder(encoder)
    messages = torch.rand(2, 5, 120, generator=torch.Generator().manual_seed(0)) < 0.5
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(decoder, 20 * encoder(messages.float()) - 10, [2, 2]))
    assert torch.equal(torch.stack([each.message for each in found]), messages)


@quiet
def test_a_sweep_keeps_its_decoder_and_shards_of_two_decoders_do_not_merge(tmp_path):
    keys, shards = [*SHORT, "min_errors=1e9", "max_vectors=960"], ["shard-0", "shard-1"]
    (whole,) = counts(run_sweep(tmp_path / "whole", *keys, "code.decoder=sionna"))
    run_sweep(tmp_path, *keys, "shard=0", "code.decoder=sionna", "max_vectors=200")
    assert counts(run_sweep(tmp_path, *keys, "shard=0", "resume=true")) == [whole]
    (compiled,) = counts(run_sweep(tmp_path / "compiled", *keys))
    assert abs(compiled["codeword_errors"] - whole["codeword_errors"]) <= 1 < whole["bit_errors"]
    run_sweep(tmp_path, *keys, "shard=1")
    for shard, name, stored in zip(shards, ("sionna", "compiled"), (None, "compiled"), strict=True):
        assert f"decoder: {name}" in (tmp_path / shard / "config.yaml").read_text()
        content = json.loads((tmp_path / shard / "results.json").read_text())
        assert content["coding"]["decoder"] == stored
    with pytest.raises(uv.InputError, match=r"code\.decoder: 'sionna' vs 'compiled'"):
        merge([tmp_path / shard for shard in shards])
    with pytest.raises(uv.InputError, match=r"Cannot resume .*code\.decoder"):
        run_sweep(tmp_path, *keys, "shard=0", "resume=true", "code.decoder=compiled")


def test_a_sweep_of_the_last_release_resumes_on_sionnas_decoder_from_todays_config(tmp_path):
    folder = shutil.copytree(FIXTURES / "results_v2" / "coded", tmp_path / "run")
    keys = {"link": "coded", "code": {"length": 288}, "turbo_passes": 1, "gmi": True}
    keys |= {"constellation": "16qam", "channel": "iid", "antennas": 8, "users": 4}
    keys |= {"detectors": ["lmmse"], "snr_db": [12, 14], "min_errors": 1e5, "max_vectors": 3400}
    found = uv.sweep(**keys, output_dir=folder, resume=True, plots=False).rows
    for row, unbroken in zip(found[:2], read_csv(folder / "unbroken.csv")[:2], strict=True):
        for key in ("vectors", "symbol_errors", "bit_errors", "codeword_errors"):
            assert row[key] == int(unbroken[key])


@pytest.mark.parametrize("name", ["bpsk", "8psk", "32apsk", "64qam"])
@pytest.mark.parametrize("interleaver", ["random", "5g"])
def test_a_frame_carries_each_users_codeword(name, interleaver):
    sent, coding = uv.constellation(name), Coding(101, 60, interleaver=interleaver)
    rng = stream(0, "evaluation")
    frames = draw_frames(IID(4, 3), sent, coding, rng, "evaluation", 2, 7)
    symbols = frames.draw.symbols.reshape(2, -1, 3)
    assert symbols.shape[1] == 7 * -(-101 // (7 * sent.bits))
    for frame, user in np.ndindex(2, 3):
        bits = sent.labels[symbols[frame, :, user]].flatten()
        word = LDPC5GEncoder(60, 101)(frames.messages[frame, user][None].float())[0]
        assert torch.equal(bits[frames.places[frame, user]].float(), word)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("sionna:lmmse", lambda: LinearDetector("lmmse", "bit", "app", **QAM)),
        ("sionna:ep", lambda: EPDetector("bit", 4)),
        ("sionna:kbest", lambda: KBestDetector("bit", 3, 64, **QAM)),
        ("sionna:mmse_pic", lambda: MMSEPICDetector("bit", "app", **QAM)),
    ],
)
def test_an_entry_is_sionnas_own_detector(name, theirs):
    qam = uv.constellation("16qam")
    y, h, sent = link(6, 5, antennas=5, users=3, order=qam, noise_var=0.1)
    y, h = 3 * y.cfloat(), 3 * h.cfloat()
    prior = [decoder_prior(qam, sent).float()] * (name == "sionna:mmse_pic")
    with torch.compiler.set_stance("force_eager"):
        expected = theirs()(y, h.expand(-1, 5, -1, -1), (0.9 + 0j) * torch.eye(5)[None], *prior)
    found = Resolver(qam).one(name).detector(y, h, 0.9, None, *prior)
    torch.testing.assert_close(
        found.extrinsic.clamp(-20, 20), expected.clamp(-20, 20), atol=0.05, rtol=0.02
    )
    hard = Resolver(qam, soft=False).one(name).detector(y, h, 0.9, None, *prior)
    assert torch.equal(qam.labels[found.symbols] == 1, found.llr > 0)
    # Sionna's hard output leaves out each bit's own prior, as its LLRs do.
    assert ((qam.labels[hard.symbols] == 1) == (expected > 0)).all(-1).float().mean() > 0.95


@quiet
def test_a_turbo_pass_helps_and_our_lmmse_is_then_sionnas_mmse_pic(tmp_path):
    both = ["detectors=[lmmse,sionna:mmse_pic,sionna:lmmse,general/beam_vmbp]", "min_errors=1e9"]
    (linear, _, plain, beam), (again, pic, same, turbo) = (
        run_sweep(
            tmp_path / n, *SHORT, *both, "snr_db=11", "max_vectors=3000", f"turbo_passes={n}"
        ).rows()
        for n in "01"
    )
    assert abs(again["codeword_errors"] - pic["codeword_errors"]) <= 1
    assert again["codeword_errors"] < 0.8 * linear["codeword_errors"]
    assert turbo["codeword_errors"] < 0.8 * beam["codeword_errors"] < linear["codeword_errors"]
    assert same["codeword_errors"] == plain["codeword_errors"]  # it takes no prior


@quiet
def test_a_coded_sweep_stops_resumes_and_merges(tmp_path):
    rule = [*SHORT, "min_errors=60", "max_vectors=1e5"]
    (whole,) = counts(run_sweep(tmp_path / "a", *rule))
    assert 60 <= whole["codeword_errors"] < 160 and whole["vectors"] == 12 * whole["codewords"]
    assert counts(run_sweep(tmp_path, *rule, "shard=0", "max_vectors=100"))[0]["vectors"] == 144
    assert counts(run_sweep(tmp_path, *rule, "shard=0", "resume=true")) == [whole]
    other = run_sweep(tmp_path, *rule, "shard=1").rows()[0]
    (both,) = merge([tmp_path / "shard-0", tmp_path / "shard-1"]).rows()
    assert both["codeword_errors"] == whole["codeword_errors"] + other["codeword_errors"]
    for change in ("turbo_passes=1", "code.rate=0.6", "settings.lmmse.llr_clip=3"):
        with pytest.raises(ValueError, match=r"Cannot resume .*(passes|information|llr_clip)"):
            run_sweep(tmp_path / "a", *rule, "resume=true", change)


def test_ebno_counts_the_rate_and_the_bler_reaches_every_output(tmp_path, capsys):
    awgn = ["channel=aoa_low", "antennas=1", "users=1", "constellation=qpsk", "max_vectors=2e4"]
    results = run_sweep(tmp_path, *SHORT, *awgn, "snr_db=null", "ebno_db=[0,2.5]", "gmi=true")
    low, high = rows = read_csv(tmp_path / "results.csv")
    # Two bits a symbol at the rate ½ are one information bit. Capacity needs 0.19 dB.
    assert [float(row["snr_db"]) for row in rows] == [0, 2.5]
    assert float(low["bler"]) > 0.6 and 0 < float(high["bler"]) < 0.1
    assert float(high["ber"]) < float(high["ser"]) / 10
    assert float(low["gmi"]) == pytest.approx(0.486, abs=0.02)
    assert "BLER" in capsys.readouterr().out and (tmp_path / "bler.pdf").exists()
    assert 1.5 < crossing(results.rows(), "ebno_db") < 2.5


@quiet
def test_tuning_clips_overconfident_llrs(tmp_path):
    entry = ["detectors=[{name:sionna:kbest,paths:16}]", "settings.sionna_kbest.llr_clip=20"]
    keys = [*SHORT, *entry, "min_errors=1e9", "max_vectors=2400", "tune_vectors=960"]
    fixed, tuned = (run_sweep(tmp_path / t, *keys, f"tune={t}") for t in ("false", "true"))
    assert next(iter(tuned.detectors.values()))["soft"]["llr_clip"] <= 6
    assert tuned.rows()[0]["bler"] < 0.7 * fixed.rows()[0]["bler"]


@quiet
def test_tuning_keeps_what_an_entry_states_and_what_it_chose_before(tmp_path, monkeypatch):
    entry = "detectors=[{name:vep,damping:1.0,llr_clip:20}]"
    keys = [*SHORT, entry, "max_vectors=480", "tune_vectors=960", "tune=true", "resume=true"]
    (first,) = run_sweep(tmp_path, *keys).detectors.values()
    assert first["arguments"]["damping"] == 1 and first["soft"]["llr_clip"] == 20
    monkeypatch.delattr(tuning, "_score")
    more = run_sweep(tmp_path, *keys, "snr_db=[13,30]")
    assert list(more.detectors.values()) == [first] and len(more.rows()) == 2


@pytest.mark.parametrize(("grid", "found"), [((10, 11.2, 12), 11.5126), ((10, 12, 14), None)])
def test_the_crossing_of_a_waterfall_is_exact_or_withheld(grid, found):
    blers = {snr_db: stats.norm.sf(snr_db, 11, 0.4) for snr_db in grid}
    rows = [
        {"snr_db": snr_db, "bler": 1 if snr_db == 10 else p, "codewords": 1000}
        | {"codeword_errors": 1000 if snr_db == 10 else round(1000 * p)}
        for snr_db, p in blers.items()
    ]
    assert crossing(rows, "snr_db") == (found and pytest.approx(found, abs=1e-3))


@quiet
def test_the_report_says_what_a_coarse_grid_and_a_missing_prior_mean(tmp_path):
    keys = ["detectors=[lmmse,sionna:lmmse]", "turbo_passes=1", "snr_db=[0,40]", "max_vectors=480"]
    results = run_sweep(tmp_path, *SHORT, *keys)
    assert [row["turbo_passes"] for row in results.rows()] == [1, 1, 0, 0]
    text = tables.as_text(results)
    assert "\nlmmse: BLER 0.1 between 0 and 40 dB" in text
    assert "sionna:lmmse takes no prior, so it makes no turbo pass" in text


def test_the_default_list_serves_an_overloaded_link_in_any_default_precision():
    keys = {"link": "coded", "constellation": "qpsk", "code": {"length": 192}, "turbo_passes": 1}
    torch.set_default_dtype(torch.float64)
    try:
        results = uv.sweep(**keys, antennas=4, users=6, snr_db=10, max_vectors=96)
    finally:
        torch.set_default_dtype(torch.float32)
    assert "sionna:ep" in results.detectors and "sionna:kbest" not in results.detectors


def test_sionnas_lmmse_allows_for_the_energy_of_the_points_and_the_channel_error():
    points = uv.constellation("16qam")
    large = uv.constellation(3 * points.points, points.labels)
    y, h, _ = link(2, 5, antennas=6, users=4, noise_var=0.1)
    theirs = Resolver(large).one("sionna:lmmse").detector(3 * y, h, 0.9, 0.01)
    ours = uv.detector("lmmse", constellation=points)(y, h, 0.1 + 4 * 0.01)
    assert torch.allclose(theirs.llr.double(), ours.llr, atol=1e-2, rtol=1e-3)


def test_sionnas_kbest_gets_the_precision_that_close_users_need_or_warns():
    torch.manual_seed(0)
    h, sent = torch.randn(40, 1, 6, 3, dtype=torch.complex64), torch.randint(4, (40, 2, 3))
    h[::2, ..., 2] = h[::2, ..., 1] + 1e-4 * h[::2, ..., 2]
    y = (h @ uv.constellation("qpsk").points[sent].to(h)[..., None])[..., 0]
    detector = Resolver("qpsk").one("sionna:kbest").detector
    assert torch.equal(detector(y, h, 1e-10).symbols, sent)
    with pytest.warns(UserWarning, match="cannot factorise"):
        detector(y, h[..., [0, 1, 1]], 0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["turbo_passes=1"], "add link=coded"),
        (["code.rate=0.5"], "add link=coded"),
        ([*SHORT, "code.rate=0.99"], "no 5G LDPC code"),
        ([*SHORT, "code.lenght=100"], "Did you mean 'length'"),
        ([*SHORT, "code.decoder=fast"], "compiled, sionna"),
        ([*SHORT, "iteration_snr_db=3"], "no counts by iteration"),
        (["detectors=[sionna:ep]"], "only QPSK and square QAM"),
        (["detectors=[sionna:kbest]", "users=20"], "no more users than antennas"),
        (["detectors=[{name:lmmse,feedback:both}]"], "extrinsic, posterior"),
    ],
)
def test_mistakes_are_named(keys, message, tmp_path):
    with pytest.raises(uv.InputError, match=message):
        run_sweep(tmp_path, *keys)


@pytest.mark.parametrize(
    "key", ["link=coded", "channel=uma", "channel=cdl", "detectors=sionna:lmmse"]
)
def test_without_sionna_its_keys_say_what_to_install(key, tmp_path, monkeypatch):
    for name in ("sionna", "sionna.phy"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(uv.InputError, match=r'needs Sionna .* pip install "\.\[sionna\]"'):
        run_sweep(tmp_path, key)
