"""``distortion_var``, against the full covariance σ²I + H·D·Hᴴ."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from sionna.phy.mimo import LinearDetector

import unfolded_vmbp as uv
from tests.support import assert_same_beliefs, decoder_prior, gaussian, link, points
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.registry import DETECTORS

pytestmark = pytest.mark.filterwarnings(
    "ignore::unfolded_vmbp.DivergenceWarning", "ignore:.*ignores csi_error_var"
)
JOINT = [name for name, cls in DETECTORS.items() if cls.joint]
D = torch.tensor([0.05, 0.0, 0.2], dtype=torch.float64)


@pytest.fixture(params=[True, False], ids=["compiled", "torch"])
def either_path(request):
    with torch.no_grad(), uv.use_compiled(request.param):
        yield


def distorted(distortion_var, blocks=3, length=2, **size):
    y, h, sent = link(blocks, length, **size)
    d = torch.from_numpy(gaussian(np.random.default_rng(1), *sent.shape)) * distortion_var**0.5
    return y + (h @ d[..., None])[..., 0], h, sent


def covariance(h, noise_var, distortion_var):
    white = torch.as_tensor(noise_var, dtype=torch.float64)[..., None, None]
    return white * torch.eye(h.shape[-2]) + (h * distortion_var[..., None, :]) @ h.mH


def brute_force(y, h, s, order):
    """Each user's exact log-marginals, with the noise covariance ``s``."""
    users = h.shape[-1]
    vectors = np.array(list(itertools.product(range(order), repeat=users)))
    residuals = y.numpy()[..., None] - h.numpy() @ points(order)[vectors].T
    scores = -(residuals.conj() * np.linalg.solve(s.numpy(), residuals)).real.sum(axis=-2)
    marginals = [
        [logsumexp(scores[..., vectors[:, k] == m], axis=-1) for m in range(order)]
        for k in range(users)
    ]
    return np.moveaxis(marginals, (0, 1), (-2, -1)), vectors[scores.argmax(axis=-1)]


@pytest.mark.parametrize("case", ["plain", "overloaded", "identical users", "silent user"])
@pytest.mark.parametrize("noise_shape", [(), (3, 1), (3, 2)])
@pytest.mark.parametrize("distortion_shape", [(), (3,), (3, 1, 3), (2, 1), (3, 2, 3)])
def test_ml_is_exact_under_the_full_covariance(case, noise_shape, distortion_shape):
    rng = np.random.default_rng(0)
    noise, distortion = (
        torch.tensor(rng.uniform(0.01, 0.2, shape)) for shape in (noise_shape, distortion_shape)
    )
    y, h, _ = distorted(0.1, antennas=2 if case == "overloaded" else 5, order=4)
    h[..., 1] = {"identical users": h[..., 0], "silent user": 0}.get(case, h[..., 1])
    expected, _ = brute_force(y, h, covariance(h, noise, distortion.expand(3, 2, 3)), 4)
    found = uv.detector("ml", order=4)(y, h, noise, distortion_var=distortion)
    assert_same_beliefs(found.logits, expected)


@pytest.mark.parametrize("name", ["kbest", "sphere"])
def test_the_searches_find_the_most_probable_vector(name, either_path):
    y, h, _ = distorted(D, 20, 5, antennas=4, order=4, noise_var=0.01)
    _, best = brute_force(y, h, covariance(h, 0.01, D), 4)
    detector = uv.detector(name, order=4)
    assert np.array_equal(detector(y, h, 0.01, distortion_var=D).symbols, best)
    assert not np.array_equal(detector(y, h, 0.01).symbols, best)


@pytest.mark.parametrize(
    "name", [n for n in DETECTORS if n not in ("vmbp", "joint_vmbp", "ep", "gamp")]
)
def test_it_equals_whitening_by_the_caller(name, either_path):
    # Left out are those that pass a message for each antenna, and so depend on the basis.
    y, h, sent = distorted(D)
    detector, prior = uv.detector(name), decoder_prior(uv.constellation(8), sent, 0.5)
    filtered = 0.05**0.5 * torch.linalg.inv(torch.linalg.cholesky(covariance(h, 0.05, D)))
    expected = detector((filtered @ y[..., None])[..., 0], filtered @ h, 0.05, prior=prior)
    found = detector(y, h, 0.05, prior=prior, distortion_var=D.numpy())
    assert torch.equal(found.symbols, expected.symbols)
    assert_same_beliefs(found.logits, expected.logits, 1e-6)


@pytest.mark.parametrize("name", ["vmbp", "joint_vmbp", "ep", "gamp"])
def test_message_passing_on_the_antennas_gains_from_it(name, either_path):
    y, h, sent = distorted(0.06, 40, 5, antennas=32, noise_var=1e-3)
    detector, signs = uv.detector(name), 1 - 2 * uv.constellation(8).labels[sent]
    told, untold = (
        torch.nn.functional.softplus(signs * detector(y, h, 1e-3, distortion_var=d).llr).mean()
        for d in (0.06, None)
    )
    assert told < 0.06 < untold / 3


@pytest.mark.parametrize("name", DETECTORS)
def test_zero_is_exactly_none(name, either_path):
    (y, h, _), detector = link(), uv.detector(name)
    for zero in (0, torch.zeros(3, 2, 3)):
        assert torch.equal(
            detector(y, h, 0.05, 0.01, None, zero).llr, detector(y, h, 0.05, 0.01).llr
        )
    assert detector(y[:0], h[:0], 0.05, distortion_var=D).symbols.shape == (0, 2, 3)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", [name for name in DETECTORS if name != "zf"])
def test_it_stays_finite_without_noise(name, dtype, either_path):
    (_, h, _), detector = link(), uv.detector(name, order=4)
    for case in (h, h[..., :2, :], h[..., [0, 0, 1]], h * torch.tensor([1, 0, 1]), 0 * h):
        for distortion in (D, 1e-20, 100.0):
            out = detector(case.sum(-1).to(dtype), case.to(dtype), 0.0, 0.01, None, distortion)
            assert out.llr.isfinite().all()
            assert out.channel is None or out.channel.isfinite().all()


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e20])
@pytest.mark.parametrize("name", ["zf", "lmmse", "kbest", "ml"])
def test_without_noise_each_user_has_its_own_distortion_alone(name, scale, either_path):
    # Zero-forcing then gives x + d exactly, at any scale of the channel.
    distortion = torch.tensor([0.05, 0.01, 0.2], dtype=torch.float64)
    y, h, _ = distorted(distortion, noise_var=0, order=4)
    sent = torch.linalg.pinv(h) @ y[..., None]
    expected = -((sent - torch.from_numpy(points(4))).abs() ** 2) / distortion[:, None]
    detector = uv.detector(name, order=4)
    found = detector((scale * y).cfloat(), (scale * h).cfloat(), 0, distortion_var=distortion)
    assert_same_beliefs(found.logits, expected, 2e-3)


def test_a_block_is_split_only_where_a_variance_varies():
    class Shapes(uv.Detector):
        def detect(self, problem):
            seen.append(problem.y.shape[:2])
            return uv.Estimate.from_belief(problem.matched, 8)

    seen, (y, h, _) = [], link(3, 20)
    y, h = y.unflatten(1, (4, 5)), h[:, None]
    for noise_shape, distortion_shape in [((3, 1, 1), (3,)), ((4, 1), (3,)), ((), (5, 1))]:
        Shapes()(y, h, torch.ones(noise_shape), distortion_var=torch.ones(distortion_shape))
    assert seen == [(3, 20), (12, 5), (15, 4)]


@pytest.mark.parametrize("name", JOINT)
def test_a_joint_detector_refines_the_callers_channel(name):
    y, h, sent = distorted(0.03, 20, 30, antennas=16, users=4, noise_var=1e-4)
    estimate = h + 0.003**0.5 * torch.from_numpy(gaussian(np.random.default_rng(2), *h.shape))
    detector, each_vector = uv.load(f"imperfect_csi/{name}"), torch.full((20, 30), 1e-4)
    told, untold = (detector(y, estimate, each_vector, 0.003, None, d) for d in (0.03, None))
    assert (told.channel - h).norm() ** 2 < 0.5 * (estimate - h).norm() ** 2
    assert (told.symbols != sent).sum() < 0.5 * (untold.symbols != sent).sum()
    exact = detector(y, h, 1e-4, distortion_var=0.03).channel
    torch.testing.assert_close(exact, h, rtol=0, atol=1e-9)


def test_the_refined_channel_is_mapped_back_by_the_filters_inverse():
    class Fit(uv.Detector):
        joint = True

        def detect(self, problem):
            return replace(uv.Estimate.from_belief(problem.matched, 8), channel=problem.y.mT)

    y, h, _ = link(length=3)
    torch.testing.assert_close(Fit()(y, h, 0.05, 0.01, None, D).channel[:, 0], y.mT)


def test_sionnas_lmmse_gets_the_covariance_with_the_channel_error():
    qam = uv.constellation("16qam")
    y, h, _ = distorted(D, order=qam)
    theirs = LinearDetector("lmmse", "bit", "app", "qam", 4, precision="double")
    expected = theirs(y, h, covariance(h, 0.05 + 3 * 0.01, D))
    found = Resolver(qam).one("sionna:lmmse").detector(y, h, 0.05, 0.01, distortion_var=D)
    torch.testing.assert_close(found.llr.double(), expected, atol=1e-3, rtol=1e-3)


def test_robust_lmmse_keeps_its_shrinkage_where_the_distortion_dominates():
    qam = uv.constellation("16qam")
    y, h, sent = distorted(0.02, 200, 5, antennas=64, users=2, order=qam, noise_var=1e-4)
    h = h + 0.02 * torch.from_numpy(gaussian(np.random.default_rng(2), *h.shape))
    detector = uv.detector("robust_lmmse", constellation=qam)
    told, untold = (detector(y, h, 1e-4, 4e-4, None, d).symbols for d in (0.02, None))
    assert (told == untold).double().mean() > 0.995 and (told == sent).double().mean() > 0.98


@pytest.mark.parametrize("name", ["lmmse", "joint_gram_vmbp"])
def test_gradients_match_finite_differences(name):
    y, h, _ = link(blocks=1, antennas=4, users=3, order=4)
    detector = uv.detector(name, order=4).double().requires_grad_(False)

    def outputs(*given):
        with uv.use_compiled(False):
            out = detector(*given[:4], distortion_var=given[4])
            return (out.llr, out.channel) if detector.joint else out.llr

    variances = [
        torch.tensor(value, dtype=torch.float64) for value in (0.3, 0.02, [0.1, 0.05, 0.2])
    ]
    inputs = [x.requires_grad_() for x in (y, h, *variances)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_the_gradient_is_right_at_zero_distortion():
    (y, h, _), detector = link(), uv.detector("lmmse")
    zero = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    start = detector(y, h, 0.05, distortion_var=zero).llr.sum()
    steps = [detector(y, h, 0.05, distortion_var=1e-8 * d).llr.sum() for d in torch.eye(3).double()]
    slopes = (torch.stack(steps) - start.detach()) / 1e-8
    torch.testing.assert_close(torch.autograd.grad(start, zero)[0], slopes, rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["gram_vmbp", "joint_gram_vmbp"])
def test_a_trace_takes_it_too(name, either_path):
    y, h, _ = distorted(D)
    detector = uv.detector(name, iterations=2)
    trace, out = (call(y, h, 0.05, 0.01, None, D) for call in (detector.trace, detector))
    assert torch.equal(trace[-1].llr, out.llr)
    assert not torch.allclose(trace[0].llr, detector.trace(y, h, 0.05, 0.01)[0].llr)
    if detector.joint:
        assert torch.equal(trace[-1].channel, out.channel)
    detector.register_forward_hook(lambda *_: None)  # the trace then ends with the call itself
    assert torch.equal(detector.trace(y, h, 0.05, 0.01, None, D)[-1].llr, out.llr)


def test_it_stays_on_its_device():
    y, h, _ = link()
    out = uv.detector("joint_gram_vmbp").to("meta")(y.to("meta"), h.to("meta"), 0.1, 0.01, None, D)
    assert out.llr.is_meta and out.channel.is_meta


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-0.1, "must be finite and not negative, got -0.1"),
        ([0.1, np.nan, 0.1], "must be finite and not negative, got nan"),
        (0.1j, "must be real"),
        ("a lot", "must hold numbers"),
        ([0.1, 0.1], r"must be a number or broadcast to \[..., K\] = \[3, 2, 3\], got shape \[2\]"),
        (np.ones((4, 3)), r"must be a number or broadcast .* got shape \[4, 3\]"),
    ],
)
def test_a_bad_value_is_refused_by_name(value, message):
    with pytest.raises(uv.InputError, match=f"distortion_var {message}"):
        uv.detector("lmmse")(*link()[:2], 0.1, distortion_var=value)


def test_a_bad_entry_of_y_is_named_before_it_spreads():
    y, h, _ = link()
    y[0, 0, 0] = torch.nan
    with pytest.raises(uv.InputError, match="y must be finite, got 1 NaN"):
        uv.detector("lmmse")(y, h, 0.1, distortion_var=0.1)
