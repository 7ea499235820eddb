"""``csi_error_var`` in the detectors that do not estimate the channel again."""

import warnings

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import unfolded_vmbp as uv
from tests.support import CONSTELLATIONS, gaussian, link

SEARCHES = ["beam_vmbp", "kbest", "sphere", "ml", "cascade"]
MISMATCHED = ["zf", "lmmse", "ep", "gamp", "vep", "vmbp", "gram_vmbp", "oampnet", "mmnet"]


def assert_same(got, expected):
    assert torch.equal(got.symbols, expected.symbols)
    torch.testing.assert_close(got.llr, expected.llr, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("distortion_var", [None, torch.tensor([0.3, 0.0, 0.1])])
def test_a_search_counts_the_error_as_noise_once(name, compiled, distortion_var):
    points = CONSTELLATIONS["own"]
    detector = uv.detector(name, constellation=points).requires_grad_(False)
    y, h, _ = link(6, 5, antennas=4, order=points, noise_var=0.3)
    error_var = torch.linspace(0, 0.01, 6, dtype=torch.float64).unsqueeze(-1)
    noise_var = 0.05 + error_var * 3 * (0 + 9 + 6.25 + 13) / 4
    with uv.use_compiled(compiled), warnings.catch_warnings(action="error"):
        got = detector(y, h, 0.05, error_var, distortion_var=distortion_var)
        expected = detector(y, h, noise_var, distortion_var=distortion_var)
    assert_same(got, expected)
    assert name != "cascade" or torch.equal(got.forwarded, expected.forwarded)


def test_each_user_adds_the_error_at_its_own_energy():
    detector, (y, h, _) = uv.detector("ml", constellation=["qpsk", [3, -3], "8psk"]), link()
    assert_same(detector(y, h, 0.05, 0.01), detector(y, h, 0.05 + 0.01 * (1 + 9 + 1)))


def test_a_first_stage_that_allows_for_the_error_is_given_it():
    first, (y, h, _) = uv.detector("robust_lmmse"), link()
    cascade = uv.detector("cascade", first=first, quantile=1.0)
    assert_same(cascade(y, h, 0.05, 0.02), first(y, h, 0.05, 0.02))


def test_the_beam_is_not_sure_of_what_a_channel_error_has_changed():
    detector = uv.load("general/beam_vmbp", constellation="16qam")
    y, h, sent = link(1000, 1, antennas=8, users=4, order=detector.constellation, noise_var=1e-4)
    estimate = h + 0.008**0.5 * torch.from_numpy(gaussian(np.random.default_rng(1), *h.shape))
    signs = 1 - 2 * detector.constellation.bits_at(sent)
    gmi = 1 - softplus(signs * detector(y, estimate, 1e-4, 0.008).llr).mean() / np.log(2)
    assert gmi > 0.85


@pytest.mark.parametrize("name", MISMATCHED)
def test_a_mismatched_detector_says_once_that_it_ignores_the_error(name, tmp_path):
    detector, (y, h, _) = uv.detector(name), link()
    with uv.use_compiled(False):
        with warnings.catch_warnings(action="error"):
            expected = detector(y, h, 0.05, torch.zeros(3, 1))
            uv.save(detector, tmp_path / "detector.ckpt")
        with pytest.warns(uv.MismatchWarning, match="ignores csi_error_var.*robust_lmmse") as said:
            results = [detector(y, h, 0.05, 0.01) for _ in range(3)]
    assert len(said) == 1
    assert torch.equal(results[0].llr, expected.llr)


def test_a_users_own_detector_may_read_the_error_unannounced():
    class Own(type(uv.detector("zf"))):
        def detect(self, problem):
            assert problem.csi_error_var.all()
            return super().detect(problem)

    y, h, _ = link()
    with warnings.catch_warnings(action="error"):
        Own()(y, h, 0.05, 0.01)
