import mpmath
import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

from tests.support import gaussian, point_logits, points
from unfolded_vmbp import psk, von_mises


@pytest.mark.parametrize("order", [2, 4, 8, 64])
def test_llr_is_the_gray_bits_log_ratio_top_bit_first(order):
    logits = np.random.default_rng(0).standard_normal((5, order)) * 300
    width = order.bit_length() - 1
    labels = [format(m ^ (m >> 1), f"0{width}b") for m in range(order)]
    ones = np.array([[label[bit] == "1" for label in labels] for bit in range(width)])
    expected = [
        logsumexp(logits[:, one], axis=1) - logsumexp(logits[:, ~one], axis=1) for one in ones
    ]
    np.testing.assert_allclose(psk.llr(torch.from_numpy(logits)), np.transpose(expected))


@pytest.mark.parametrize("order", [2, 8, 64])
def test_nearest_and_posterior_match_enumeration(order):
    eta = 5 * gaussian(np.random.default_rng(0), 200)
    logits = point_logits(eta, order)
    assert psk.nearest(torch.from_numpy(eta), order).tolist() == logits.argmax(-1).tolist()
    mean, _ = psk.posterior(torch.from_numpy(eta), order)
    np.testing.assert_allclose(mean, softmax(logits, axis=-1) @ points(order), atol=1e-12)


@pytest.mark.parametrize("order", [2, 4, 8, 64])
def test_pull_is_continuous_and_becomes_the_posterior_mean(order):
    one = torch.tensor(1.0, dtype=torch.float64)
    for side in (-1e-9, 1e-9):
        eta = torch.from_numpy(2 * points(order) * np.exp(1j * side))
        np.testing.assert_allclose(psk.pull(eta, one, order), points(order), atol=1e-6)
    sure = torch.from_numpy(3 * order**2 * np.exp(1j * np.linspace(0, 6.28, 500)))
    np.testing.assert_allclose(psk.pull(sure, one, order), psk.posterior(sure, order)[0], atol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_first_moment_and_its_slope_match_arbitrary_precision(dtype, tolerance):
    kappa = torch.logspace(-8, 9, 120, dtype=dtype).requires_grad_()
    moment = von_mises.first_moment(torch.complex(kappa, 0 * kappa)).real
    (slope,) = torch.autograd.grad(moment.sum(), kappa)
    with mpmath.workdps(60):
        for k, got, got_slope in zip(kappa.tolist(), moment.tolist(), slope.tolist(), strict=True):
            exact = mpmath.besseli(1, k) / mpmath.besseli(0, k)
            assert got == pytest.approx(float(exact), rel=tolerance / 100)
            # The slope is measured against A/κ, the gain across the circle.
            assert abs(got_slope - float(1 - exact / k - exact**2)) < tolerance * float(exact / k)


def test_first_moment_is_smooth_at_zero():
    eta = torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(von_mises.first_moment, [eta])
