"""Sionna as an independent reference, through the adapter."""

import numpy as np
import pytest
import torch
from sionna.phy.mapping import Demapper, Mapper
from sionna.phy.mimo import LinearDetector, MaximumLikelihoodDetector, MMSEPICDetector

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
