"""The shipped beam where 16 paths are too few, where the noise is understated, and with priors."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import softplus

import unfolded_vmbp as uv
from tests.detectors.test_per_user import mixed_link
from tests.support import decoder_prior, gaussian, link
from unfolded_vmbp.detectors.search.widening import Widening

BEAM = "general/beam_vmbp"


def single(antennas, users, points, snr_db, vectors, seed=0):
    """y, h, σ² and the symbols, with a channel for each vector."""
    noise_var = 10 ** (-snr_db / 10)
    y, h, sent = link(vectors, 1, antennas, users, points, noise_var, seed)
    return y.cfloat(), h.cfloat(), noise_var, sent


def gmi(llr, points, sent):
    loss = softplus((1 - 2 * points.bits_at(sent)) * llr.double())
    return 1 - float(loss[..., points.used_bits(sent.shape[-1])].mean()) / math.log(2)


def errors(detector, y, h, noise_var, sent):
    return int((detector(y, h, noise_var).symbols != sent).sum())


@pytest.mark.parametrize(
    ("antennas", "users", "name", "snr_db"),
    [
        (4, 8, "16qam", 30),
        (4, 8, "16qam", 60),
        (2, 3, "64qam", 36),
        (2, 4, "16qam", 60),
        (8, 12, "16qam", 26),
    ],
)
def test_an_overloaded_beam_widens_to_maximum_likelihood(antennas, users, name, snr_db):
    points = uv.constellation(name)
    draw = single(antennas, users, points, snr_db, 600)
    widening, fixed = (uv.load(BEAM, constellation=name, **own) for own in ({}, {"paths": 2}))
    exact = errors(uv.detector("sphere", constellation=name, max_nodes=10**7), *draw)
    assert errors(widening, *draw) <= 1.2 * exact + users < errors(fixed, *draw)


def test_the_beam_widens_among_users_a_degree_apart():
    points, rng, noise_var = uv.constellation("64qam"), np.random.default_rng(0), 1e-3
    h = np.exp(1j * np.pi * np.outer(range(64), np.sin(np.radians(range(16))))) / 8
    sent = torch.from_numpy(rng.integers(64, size=(3000, 16)))
    y = points.points[sent].numpy() @ h.T + noise_var**0.5 * gaussian(rng, 3000, 64)
    draw = (torch.from_numpy(y).cfloat(), torch.from_numpy(h).cfloat(), noise_var, sent)
    widening, fixed = (uv.load(BEAM, constellation=points, **own) for own in ({}, {"paths": 16}))
    exact = errors(uv.detector("sphere", constellation=points, max_nodes=10**7), *draw)
    assert errors(widening, *draw) <= 1.1 * exact + 16 < errors(fixed, *draw)


def test_paths_alone_fix_the_width():
    draw = single(4, 8, uv.constellation("16qam"), 60, 200)
    counts = [
        errors(uv.load(BEAM, constellation="16qam", **own), *draw)
        for own in ({"paths": 16}, {"paths": 16, "max_paths": 16}, {"max_paths": 64}, {})
    ]
    assert counts[0] == counts[1] > counts[2] > counts[3] == 0
    with pytest.raises(uv.InputError, match="max_paths"):
        uv.detector("beam_vmbp", paths=32, max_paths=16)


def test_a_vectors_result_does_not_depend_on_the_others():
    detector = uv.load(BEAM, constellation="16qam")
    y, h, noise_var, _ = single(4, 6, detector.constellation, 18, 70)
    whole, some = detector(y, h, noise_var / 10), detector(y[5::3], h[5::3], noise_var / 10)
    assert torch.equal(whole.symbols[5::3], some.symbols)
    torch.testing.assert_close(whole.llr[5::3], some.llr, atol=1e-3, rtol=1e-3)


CASES = {
    "name": st.sampled_from(["bpsk", "qpsk", "8psk", "16qam", "16apsk", "64qam", "256qam"]),
    "snr_db": st.integers(0, 70),
    "seed": st.integers(0, 999),
}


@given(antennas=st.integers(1, 12), users=st.integers(1, 12), **CASES)
def test_the_gmi_is_not_negative_at_any_load(antennas, users, name, snr_db, seed):
    detector = uv.load(BEAM, constellation=name, max_paths=64)
    y, h, noise_var, sent = single(antennas, users, detector.constellation, snr_db, 400, seed)
    assert gmi(detector(y, h, noise_var).llr, detector.constellation, sent) >= 0


@given(spare=st.integers(4, 24), users=st.integers(1, 12), understated=st.integers(6, 60), **CASES)
def test_the_gmi_is_not_negative_with_an_understated_noise(
    spare, users, understated, name, snr_db, seed
):
    detector = uv.load(BEAM, constellation=name, max_paths=64)
    y, h, noise_var, sent = single(users + spare, users, detector.constellation, snr_db, 400, seed)
    llr = detector(y, h, noise_var / 10 ** (understated / 10)).llr
    assert gmi(llr, detector.constellation, sent) >= 0


def nearly_parallel(points, apart, snr_db, count):
    """Two users on four antennas, whose channels differ by this share."""
    generator, noise_var = torch.Generator().manual_seed(0), 10 ** (-snr_db / 10)
    h, noise = (
        torch.randn(count, 4, n, dtype=torch.complex64, generator=generator) for n in (2, 1)
    )
    h[..., 0] = h[..., 1] * noise[:, :1, 0].roll(1, 0) + apart * h[..., 0]
    sent = torch.randint(points.order, (count, 2), generator=generator)
    y = h / 2 @ points.points[sent].cfloat()[..., None] + noise_var**0.5 * noise
    return y[..., 0], h / 2, noise_var, sent


@pytest.mark.parametrize("compiled", [True, False])
def test_caution_does_not_lose_the_answer(compiled):
    detector = uv.load(BEAM, constellation="256qam")
    y, h, noise_var, sent = single(1, 2, detector.constellation, 80, 200)
    with uv.use_compiled(compiled):
        assert gmi(detector(y, h, noise_var).llr, detector.constellation, sent) > 0.6


@pytest.mark.parametrize("compiled", [True, False])
def test_the_network_cannot_make_a_lost_vector_sure(compiled):
    detector = uv.load(BEAM, constellation="256qam")
    y, h, noise_var, sent = nearly_parallel(detector.constellation, 0.01, 55, 1000)
    with uv.use_compiled(compiled):
        llr = detector(y, h, noise_var).llr
    assert llr.abs().max() < 45 and gmi(llr, detector.constellation, sent) > 0.8


def test_the_spheres_llrs_beat_lmmses_on_close_users_of_dense_qam():
    points = uv.constellation("256qam")
    y, h, noise_var, sent = nearly_parallel(points, 0.01, 35, 300)
    sphere, linear = (
        gmi(uv.detector(name, constellation=points)(y, h, noise_var).llr, points, sent)
        for name in ("sphere", "lmmse")
    )
    assert sphere > linear


def test_a_noise_that_is_understated_by_3_db_costs_little():
    detector = uv.load(BEAM, constellation="16qam")
    y, h, noise_var, sent = single(8, 8, detector.constellation, 20, 1000)
    assert gmi(detector(y, h, noise_var / 2).llr, detector.constellation, sent) > 0.975


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("users", [2, 4])
def test_a_wrong_prior_is_not_taken_for_noise(users, compiled):
    detector = uv.load(BEAM, constellation="qpsk")
    y, h, noise_var, sent = single(4, users, detector.constellation, 30, 300)
    bits = detector.constellation.bits_at(sent)
    wrong = torch.from_numpy(np.random.default_rng(0).random(bits.shape) < 0.03)
    with uv.use_compiled(compiled):
        llr = detector(y, h, noise_var, prior=20.0 * (bits ^ wrong) - 10).llr
    assert torch.equal((llr > 0).to(bits), bits)


def test_few_vectors_widen_on_square_channels_where_that_gains_nothing(monkeypatch):
    y, h, noise_var, _ = single(12, 12, uv.constellation("qpsk"), 9, 2000)
    wide = uv.load(BEAM, constellation="qpsk", paths=256)(y, h, noise_var).symbols
    counts, run = [], Widening.run

    def counting(widening, fit, search):
        run(widening, fit, lambda some, *rest: counts.append(len(some)) or search(some, *rest))

    monkeypatch.setattr(Widening, "run", counting)
    assert torch.equal(uv.load(BEAM, constellation="qpsk")(y, h, noise_var).symbols, wide)
    assert 0 < sum(counts) < 0.15 * len(y)


def test_no_vector_widens_where_very_many_leaves_fit():
    y, h, noise_var, _ = single(16, 24, uv.constellation("16qam"), 5, 50)
    wide, fixed = (
        uv.load(BEAM, constellation="16qam", **own)(y, h, noise_var) for own in ({}, {"paths": 16})
    )
    assert torch.equal(wide.symbols, fixed.symbols)


def test_beams_take_each_others_weights_whatever_their_hidden_units(tmp_path):
    shipped, plain = uv.load(BEAM), uv.detector("beam_vmbp").requires_grad_(False)
    draw = single(6, 5, shipped.constellation, 10, 20)[:3]
    trained, untrained = shipped(*draw).llr, plain(*draw).llr
    plain.load_state_dict(shipped.state_dict())
    shipped.load_state_dict(uv.detector("beam_vmbp").state_dict())
    uv.save(plain, tmp_path / "moved.ckpt")
    assert torch.equal(uv.load(tmp_path / "moved.ckpt")(*draw).llr, plain(*draw).llr)
    assert not torch.allclose(plain(*draw).llr, untrained)
    assert not torch.allclose(shipped(*draw).llr, trained)


def test_caution_changes_the_llrs_alone():
    y, h, noise_var, sent = single(8, 4, uv.constellation("16qam"), 10, 500)
    careful, bold = (
        uv.load(BEAM, constellation="16qam", cautious=on)(y, h, noise_var / 1000)
        for on in (True, False)
    )
    points = uv.constellation("16qam")
    assert torch.equal(careful.symbols, bold.symbols)
    assert gmi(bold.llr, points, sent) < 0 and gmi(careful.llr, points, sent) > 0.5


@pytest.mark.parametrize("compiled", [True, False])
def test_the_spheres_llrs_agree_with_its_proven_decision(compiled):
    points = uv.constellation("16qam")
    y, h, noise_var, sent = single(4, 7, points, 50, 60)
    with uv.use_compiled(compiled):
        out = uv.detector("sphere", constellation=points, max_nodes=10**7)(y, h, noise_var)
    assert errors(uv.load(BEAM, constellation=points, paths=16), y, h, noise_var, sent)
    assert out.certified.all() and torch.equal(out.symbols, sent)
    assert gmi(out.llr, points, sent) > 0.95


def test_extrinsic_llrs_know_no_more_than_with_all_other_bits_given():
    detector = uv.load(BEAM, constellation="16qam")
    points = detector.constellation
    y, h, noise_var, sent = single(64, 16, points, 10, 1500)
    x, residual = (
        points.points[sent].cfloat(),
        y - (h @ points.points[sent].cfloat()[..., None])[..., 0],
    )
    matched, power = (h.mH @ residual[..., None])[..., 0], h.abs().square().sum(dim=-2)
    flips = [x - points.points[sent ^ (8 >> bit)].cfloat() for bit in range(4)]
    margins = [power * d.abs() ** 2 + 2 * (d.conj() * matched).real for d in flips]
    bound = 1 - softplus(-torch.stack(margins) / noise_var).mean() / math.log(2)
    extrinsic = detector(y, h, noise_var, prior=decoder_prior(points, sent, 4.5).float()).extrinsic
    assert bound - 0.03 < gmi(extrinsic, points, sent) < bound + 0.01


@pytest.mark.parametrize(
    ("listed", "antennas", "snr_db"),
    [(["qpsk", "256qam", "16qam"], 4, 20), (["64qam", "qpsk", "qpsk", "16qam"], 4, 16)],
)
def test_on_a_mix_the_beam_is_near_maximum_likelihood(listed, antennas, snr_db):
    mix, noise_var = uv.constellation(listed), 10 ** (-snr_db / 10)
    y, h, sent, _ = mixed_link(mix, 500, 1, antennas, noise_var)
    beam, exact = (
        detector(y.cfloat(), h.cfloat(), noise_var)
        for detector in (uv.load(BEAM, constellation=mix), uv.detector("ml", constellation=mix))
    )
    assert (beam.symbols != sent).sum() <= 1.1 * (exact.symbols != sent).sum()
    assert gmi(beam.llr, mix, sent) > gmi(exact.llr, mix, sent) - 0.005


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("listed", [["qpsk"] * 2, ["16qam"] * 2, ["256qam", "16qam"]])
def test_two_users_of_square_qam_get_exact_llrs(listed, compiled):
    mix = uv.constellation(listed)
    y, h, _, soft = mixed_link(mix, 19, 2, antennas=2)
    for prior in (None, soft):
        with uv.use_compiled(compiled):
            beam = uv.load(BEAM, constellation=mix, paths=16, cautious=False)(
                y, h, 0.05, prior=prior
            )
        exact = uv.detector("ml", constellation=mix)(y, h, 0.05, prior=prior)
        assert torch.equal(beam.symbols, exact.symbols)
        torch.testing.assert_close(
            beam.extrinsic.clamp(-15, 15), exact.extrinsic.clamp(-15, 15), atol=1e-4, rtol=0
        )
