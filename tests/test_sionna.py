"""Sionna as an independent reference, through the adapter."""

import numpy as np
import pytest
import torch
from sionna.phy import ofdm
from sionna.phy.mapping import Demapper, Mapper
from sionna.phy.mimo import (
    LinearDetector,
    MaximumLikelihoodDetector,
    MMSEPICDetector,
    StreamManagement,
)

import unfolded_vmbp as uv
from tests.support import CONSTELLATIONS, decoder_prior, gaussian, link, points
from unfolded_vmbp.sionna import SionnaDetector, constellation


def covariance(kind):
    if kind == "white":
        return 0.1 * torch.eye(6, dtype=torch.complex128).expand(5, 2, 6, 6)
    root = torch.from_numpy(
        gaussian(np.random.default_rng(1), *([5, 2] * (kind == "varying")), 6, 9)
    )
    return (0.02 * root @ root.mH).expand(5, 2, 6, 6)


@pytest.mark.parametrize("order", [2, 8, 32])
def test_sionnas_mapper_sends_our_points(order):
    bits = uv.psk.bits(torch.arange(order), order).flatten().float()
    np.testing.assert_allclose(
        Mapper(constellation=constellation(order))(bits), points(order), atol=1e-6
    )


@pytest.mark.parametrize("noise", ["white", "coloured", "varying"])
@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("name", ["lmmse", "zf", "ml"])
def test_soft_output_equals_sionnas(name, output, noise):
    if name == "zf" and noise != "white":
        name = "kbest"  # Sionna's ZF does not whiten; a full list stands in as another exact search
    y, h, _ = link(5, 2, antennas=6, users=2, noise_var=0.1)
    options = {"constellation": constellation(8, "double"), "precision": "double"}
    if name in ("ml", "kbest"):
        theirs = MaximumLikelihoodDetector(output, "app", 2, **options)
    else:
        theirs = LinearDetector(name, output, "app", **options)
    expected = theirs(y, h.expand(-1, 2, -1, -1), covariance(noise))
    got = SionnaDetector(uv.detector(name), output)(y, h, covariance(noise))
    torch.testing.assert_close(
        got, expected if output == "bit" else expected.log_softmax(-1), atol=1e-6, rtol=1e-6
    )


@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_hard_output_equals_sionnas(output):
    y, h, _ = link(10, 1, antennas=6, users=3, noise_var=0.1)
    given = (
        y[:, 0].cfloat(),
        h[:, 0].cfloat(),
        0.1 * torch.eye(6, dtype=torch.complex64).expand(10, 6, 6),
    )
    theirs = MaximumLikelihoodDetector(
        output, "maxlog", 3, constellation=constellation(8), hard_out=True
    )
    torch.testing.assert_close(
        SionnaDetector(uv.detector("ml"), output, hard_out=True)(*given), theirs(*given)
    )


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_qam_points_labels_and_llrs_are_sionnas(bits):
    ours = uv.constellation("qpsk" if bits == 2 else f"{2**bits}qam")
    theirs = {"constellation_type": "qam", "num_bits_per_symbol": bits, "precision": "double"}
    torch.testing.assert_close(Mapper(**theirs)(ours.labels.flatten().double()), ours.points)
    y, _, sent = link(50, 1, 1, 1, ours, noise_var=0.3)
    prior, demapper = decoder_prior(ours, sent)[:, 0], Demapper("app", **theirs)
    for name in ("lmmse", "ml", "kbest", "vep"):
        detector = uv.detector(name, constellation=ours)
        for given in (None, prior):
            expected = demapper(y[:, 0], torch.tensor(0.3, dtype=torch.float64), given)
            got = detector(y[:, 0], torch.ones(1, 1, dtype=y.dtype), 0.3, prior=given).llr
            torch.testing.assert_close(got[:, 0], expected)


@pytest.mark.parametrize("kind", CONSTELLATIONS)
def test_bits_come_back_through_sionnas_mapper(kind):
    detector = SionnaDetector(
        uv.detector("lmmse", constellation=CONSTELLATIONS[kind]), hard_out=True
    )
    bits = CONSTELLATIONS[kind].labels.float()
    y = Mapper(constellation=detector.constellation)(bits)
    assert torch.equal(detector(y, torch.ones(1, 1), 1e-4 * torch.eye(1))[:, 0], bits)


@pytest.mark.parametrize("kind", ["qpsk", "16qam", "8psk"])
@pytest.mark.parametrize("noise", ["white", "coloured"])
def test_priors_give_sionnas_mmse_pic_and_ml(kind, noise):
    ours = CONSTELLATIONS[kind]
    y, h, sent = link(5, 2, antennas=6, users=3, order=ours, noise_var=0.1)
    given = (y, h.expand(-1, 2, -1, -1), covariance(noise), decoder_prior(ours, sent))
    options = {"constellation": constellation(ours, "double"), "precision": "double"}
    linear, exact = (uv.detector(name, constellation=ours) for name in ("lmmse", "ml"))
    torch.testing.assert_close(
        SionnaDetector(linear)(*given), MMSEPICDetector("bit", "app", 1, **options)(*given)
    )
    torch.testing.assert_close(
        SionnaDetector(exact, extrinsic=False)(*given),
        MaximumLikelihoodDetector("bit", "app", 3, **options)(*given),
    )
    logits = ours.log_prior(given[3])[..., ours.label_numbers.argsort()]
    torch.testing.assert_close(
        SionnaDetector(exact, "symbol", extrinsic=False)(*given[:3], logits),
        MaximumLikelihoodDetector("symbol", "app", 3, **options)(*given[:3], logits).log_softmax(
            -1
        ),
    )


def test_a_point_that_a_symbol_prior_excludes_is_not_decided():
    qam, prior = CONSTELLATIONS["16qam"], torch.full((1, 16), -torch.inf)
    prior[0, [0, 15]] = 0
    detector = SionnaDetector(uv.detector("ml", constellation=qam), "symbol", hard_out=True)
    nearer = 0 if abs(qam.points[4] - qam.points[0]) < abs(qam.points[4] - qam.points[15]) else 15
    assert detector(qam.points[4:5], torch.ones(1, 1), 0.1 * torch.eye(1), prior).tolist() == [
        nearer
    ]


def test_a_bad_covariance_is_explained():
    y, h, _ = link(antennas=6)
    detector = SionnaDetector(uv.detector("lmmse"))
    with pytest.raises(ValueError, match=r"s must have shape \[..., 6, 6\]"):
        detector(y, h, torch.eye(5))
    with pytest.raises(ValueError, match="positive definite"):
        detector(y, h, torch.ones(6, 6))


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_diagonal_covariance_is_not_factorised(spread, monkeypatch):
    y, h, _ = link(5, 2, antennas=6, users=2, noise_var=0.1)
    s = torch.diag_embed(0.1 + spread * torch.arange(60.0).reshape(5, 2, 6) / 60).to(y)
    options = {"constellation": constellation(8, "double"), "precision": "double"}
    expected = MaximumLikelihoodDetector("bit", "app", 2, **options)(y, h.expand(5, 2, 6, 2), s)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    torch.testing.assert_close(SionnaDetector(uv.detector("ml"))(y, h, s), expected)


@pytest.mark.parametrize("name", ["lmmse", "vmbp"])
@pytest.mark.parametrize("diagonal", [[0.3, 0.3, 0.3], [0.2, 0.3, 0.5]])
def test_every_entry_of_the_covariance_gets_its_gradient(name, diagonal):
    y, h, _ = link(1, 2, antennas=3, users=2)
    detector = SionnaDetector(uv.detector(name))
    root = torch.diag(torch.tensor(diagonal)).to(y).requires_grad_()
    assert torch.autograd.gradcheck(lambda s: detector(y, h, (s + s.mH) / 2), [root], atol=1e-4)


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("receivers", [1, 2])
def test_inside_sionnas_ofdm_detectors_it_equals_sionnas_ml(output, receivers):
    torch.manual_seed(0)
    grid = ofdm.ResourceGrid(
        3, 4, 30e3, 2, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1]
    )
    # With two receivers, each has the other's user as a coloured interferer.
    streams = StreamManagement(np.eye(2, dtype=int) if receivers == 2 else np.ones((1, 2), int), 2)
    h = torch.randn(3, receivers, 5, 2, 2, 3, 4, dtype=torch.complex64)
    y, error_var = torch.randn(3, receivers, 5, 3, 4, dtype=h.dtype), 0.1 * torch.rand(h.shape)
    prior = torch.randn((3, 2, 2, 16) if output == "bit" else (3, 2, 2, 8, 4))
    if output == "symbol":  # the other users' count by their bits, so these are independent
        prior = CONSTELLATIONS["qpsk"].log_prior(prior[..., :2])
    qpsk, noise_var = {"constellation_type": "qam", "num_bits_per_symbol": 2}, torch.tensor(0.5)
    ours = SionnaDetector(uv.detector("ml", constellation="qpsk"), output, extrinsic=False)
    theirs = MaximumLikelihoodDetector(output, "app", 4 // receivers, **qpsk)
    for wrapper, keys, known in (
        (ofdm.OFDMDetector, {}, []),
        # It hands every receiver the priors of all streams, which Sionna's detectors refuse too.
        *[(ofdm.OFDMDetectorWithPrior, qpsk, [prior])] * (receivers == 1),
    ):
        got, expected = (
            wrapper(each, output, grid, streams, **keys)(y, h, *known, error_var, noise_var)
            for each in (ours, theirs)
        )
        expected = expected if output == "bit" else expected.log_softmax(-1)
        torch.testing.assert_close(got, expected, atol=2e-3, rtol=1e-3)


def test_resource_grids_are_sent_to_the_ofdm_detector():
    y, h = torch.zeros(1, 1, 4, 14, 12) + 0j, torch.zeros(1, 1, 4, 2, 1, 14, 12) + 0j
    with pytest.raises(uv.InputError, match="OFDMDetector"):
        SionnaDetector(uv.detector("lmmse"))(y, h, h.real, 0.1)
