"""Sionna as an independent reference, through the adapter."""

import numpy as np
import pytest
import torch
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import LinearDetector, MaximumLikelihoodDetector

import unfolded_vmbp as uv
from tests.support import gaussian, link, points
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


def test_a_bad_covariance_is_explained():
    y, h, _ = link(antennas=6)
    detector = SionnaDetector(uv.detector("lmmse"))
    with pytest.raises(ValueError, match=r"s must have shape \[..., 6, 6\]"):
        detector(y, h, torch.eye(5))
    with pytest.raises(ValueError, match="positive definite"):
        detector(y, h, torch.ones(6, 6))
