"""The Gram detectors and the cascade."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_vmbp as uv
from tests.support import (
    assert_same_beliefs,
    decoder_prior,
    gaussian,
    link,
    perturbed,
    point_logits,
    points,
)
from unfolded_vmbp.detectors.message_passing.joint_gram_vmbp import fit_channel


def pulled(eta, sharpness):
    """The two nearest points' posterior mean, stretched to reach a point where arg η is on it."""
    first, second = sorted(points(8), key=lambda x: -(np.conj(eta) * x).real)[:2]
    lean = np.tanh(sharpness * (np.conj(eta) * (first - second)).real / 2)
    on_point = np.tanh(sharpness * abs(eta) * (1 - (np.conj(first) * second).real) / 2)
    return (first + second) / 2 + (first - second) / 2 * lean / on_point


def test_gram_vmbp_matches_its_equations():
    y, h, _ = link(1, 1, antennas=6, users=4)
    detector = perturbed(uv.detector("gram_vmbp", iterations=4).double())
    detector.calibration.output.data.zero_(), detector.calibration.output_bias.data.zero_()
    y, h = y[0, 0].numpy(), h[0, 0].numpy()
    gram, z = h.conj().T @ h, h.conj().T @ y
    g = np.diag(gram).real
    leak = np.array([[abs(gram[k, j]) ** 2 / g[k] * (j != k) for j in range(4)] for k in range(4)])
    m, eta, u, variance = np.zeros(4, complex), None, z, None
    for d, w, a, b, c, e, s, sharpness, q, o, p in detector.table(torch.float64).tolist():
        before = m
        if eta is not None:
            m1 = eta / (0.5 + np.sqrt(np.abs(eta) ** 2 + 2.25))
            m = m1 + w * np.abs(m1) ** 2 * (np.array([pulled(x, sharpness) for x in eta]) - m1)
        left, fresh = leak @ (1 - np.abs(m) ** 2), z - gram @ m
        if eta is not None:
            weight = d / (1 + q * (leak @ (1 / g)))
            u = weight * (fresh + o * np.minimum(left / variance, 2) * u) + (1 - weight) * u
        variance = a * 0.05 + b * left + c * g + e * np.mean(np.abs(fresh) ** 2 / g)
        eta = 2 * (g * (m + p * (m - before)) + s * u) / variance
    assert_same_beliefs(detector(y, h, 0.05).logits, point_logits(eta, 8))


@pytest.mark.filterwarnings("ignore::unfolded_vmbp.MismatchWarning")
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("name", "noise_var"), [("8psk", 0.04), ("64qam", 0.006)])
def test_gram_vmbp_keeps_users_far_below_the_strongest(name, noise_var, compiled):
    detector = uv.load("general/gram_vmbp", constellation=name)
    y, h, sent = link(100, 10, 64, 16, detector.constellation, noise_var)
    gain = torch.tensor([1.0] * 7 + [0.0] + [1000.0] * 8)  # a silent user is not the weakest
    y = y + (h @ ((gain - 1) * detector.constellation.points_at(sent)).unsqueeze(-1))[..., 0]
    given = y.cfloat(), (h * gain).cfloat(), noise_var
    with uv.use_compiled(compiled):
        ours, linear = (
            (each(*given).symbols != sent)[..., gain > 0].sum()
            for each in (detector, uv.detector("lmmse", constellation=name))
        )
    assert ours < linear < sent.numel() / 20


@pytest.mark.parametrize(
    ("switch", "silenced"),
    [
        ("pull", {"pull_weight"}),
        ("onsager", {"onsager"}),
        ("residual_variance", {"interference_scale", "misfit_scale"}),
    ],
)
def test_a_switch_turns_off_its_part_alone(switch, silenced):
    y, h, _ = link()
    ablated = uv.detector("gram_vmbp", **{switch: False})
    assert {
        name for name, values in ablated.learned_values().items() if not values.any()
    } == silenced | {"momentum"}
    assert not torch.allclose(ablated(y, h, 0.1).logits, uv.detector("gram_vmbp")(y, h, 0.1).logits)


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.elements = max(self.elements, result.numel() if torch.is_tensor(result) else 0)
        return result


@pytest.mark.parametrize("name", ["gram_vmbp", "joint_gram_vmbp"])
def test_no_tensor_grows_with_the_edges_or_the_order(name):
    y, h, _ = link(1, 50, antennas=32, users=8)
    with LargestTensor() as largest:
        uv.detector(name, order=1024)(y, h, 0.1, 0.01)
    assert largest.elements <= 2 * y.numel()


def test_channel_fit_and_its_leave_one_out_match_direct_solves():
    rng = np.random.default_rng(0)
    y, mean, prior = gaussian(rng, 7, 5), gaussian(rng, 7, 3), gaussian(rng, 5, 3)
    noise, prior_var = rng.uniform(0.5, 2, (7, 1)), rng.uniform(0.1, 1, (1, 3))

    def direct(rows):
        weighted = (mean[rows] / noise[rows]).conj().T
        precision = weighted @ mean[rows] + np.diag(1 / prior_var[0])
        return np.linalg.solve(precision, weighted @ y[rows] + (prior / prior_var).T).T

    fit = fit_channel(*(torch.from_numpy(x)[None] for x in (y, mean, noise, prior, prior_var)))
    channel, _, gain, leverage = (x[0].numpy() for x in fit)
    np.testing.assert_allclose(channel, direct(slice(None)), atol=1e-9)
    residual = (y[0] - channel @ mean[0]) / (1 - leverage[0])
    np.testing.assert_allclose(
        channel - np.outer(residual, gain[0]), direct(slice(1, None)), atol=1e-9
    )


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_cascade_sends_on_its_quantile_of_right_decisions(quantile):
    y, h, sent = link(4000, 1, antennas=32, users=6, noise_var=0.002)
    out = uv.detector("cascade", quantile=quantile).requires_grad_(False)(y, h, 0.002)
    assert torch.equal(out.symbols, sent)
    assert out.forwarded_share == pytest.approx(1 - quantile, abs=0.025)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("search", ["kbest", "beam_vmbp", "lmmse"])
@torch.no_grad()
def test_cascade_keeps_the_more_probable_answer(search, with_prior, compiled):
    y, h, sent = link(50, 4, antennas=6, users=6)
    second = uv.detector(search, **({} if search == "lmmse" else {"paths": 1}))
    cascade = uv.detector("cascade", search=second)
    prior = decoder_prior(cascade.constellation, sent, 0.5) * with_prior
    with uv.use_compiled(compiled):
        out, quick, searched = (
            d(y, h, 0.05, prior=prior if with_prior else None)
            for d in (cascade, cascade.first, second)
        )

    def log_posterior(found):
        residual = y - (h @ torch.from_numpy(points(8))[found.symbols].unsqueeze(-1)).squeeze(-1)
        return (prior * uv.psk.bits(found.symbols, 8)).sum((-1, -2)) - residual.abs().square().sum(
            -1
        ) / 0.05

    taken = out.forwarded & (log_posterior(searched) >= log_posterior(quick))
    assert 0.1 < out.forwarded_share < 0.95 and 0 < taken.sum() < out.forwarded.sum()
    for stage, chosen in ((searched, taken), (quick, ~taken)):
        assert torch.equal(out.symbols[chosen], stage.symbols[chosen])
        torch.testing.assert_close(out.logits[chosen], stage.logits[chosen])
        torch.testing.assert_close(out.extrinsic[chosen], stage.extrinsic[chosen])


@pytest.mark.parametrize(("compiled", "scale"), [(True, 1.0), (True, 1e-9), (False, 1.0)])
@pytest.mark.parametrize("with_prior", [False, True])
@torch.no_grad()
def test_an_overloaded_cascade_retries_where_it_is_stuck(with_prior, compiled, scale):
    y, h, sent = link(40, 5, antennas=14, users=16, noise_var=0.01)
    cascade, plain, strict = (
        uv.detector("cascade", paths=1, **more)
        for more in ({}, {"retry": False}, {"retry": False, "quantile": 0.999})
    )
    points = cascade.constellation
    prior = decoder_prior(points, sent, 0.5) if with_prior else None
    known = torch.zeros(*sent.shape, 3) if prior is None else prior
    given = (scale * y, scale * h, 0.01 * scale**2)
    with uv.use_compiled(compiled):
        out, before, tested, first = (
            d(*given, prior=prior) for d in (cascade, plain, strict, cascade.first)
        )
        again = cascade.first(*given, prior=known + 0.2 * first.extrinsic)

    def log_posterior(found):
        residual = y - (h @ points.points[found.symbols].unsqueeze(-1)).squeeze(-1)
        bits = uv.psk.bits(found.symbols, 8)
        return (known * bits).sum((-1, -2)) - residual.abs().square().sum(-1) / 0.01

    taken = tested.forwarded & (log_posterior(again) > log_posterior(before))
    assert 0 < taken.sum() < tested.forwarded.sum()
    assert torch.equal(out.forwarded, before.forwarded)
    for answer, chosen in ((again, taken), (before, ~taken)):
        assert torch.equal(out.symbols[chosen], answer.symbols[chosen])
        torch.testing.assert_close(out.extrinsic_logits[chosen], answer.extrinsic_logits[chosen])
    torch.testing.assert_close(out.extrinsic, points.llr(out.extrinsic_logits, prior))


@torch.no_grad()
def test_a_cascade_with_enough_antennas_retries_only_if_asked():
    given = (*link(60, 5, antennas=16, users=16, noise_var=0.03)[:2], 0.03)
    usual, never, asked = (
        uv.load("overloaded/cascade", paths=1, retry=retry)(*given).symbols
        for retry in (None, False, True)
    )
    assert torch.equal(usual, never) and not torch.equal(usual, asked)
    with pytest.raises(uv.InputError, match="retry"):
        uv.detector("cascade", retry="often")


def test_a_retry_has_the_gradient_of_its_output():
    y, h, _ = link(60, 5, antennas=14, users=16, noise_var=0.01)
    cascade, plain = (uv.load("overloaded/cascade", paths=1, retry=r) for r in (None, False))
    retried = (cascade(y, h, 0.01).symbols != plain(y, h, 0.01).symbols).any(-1)
    y, h = y[retried][0], h.expand(-1, 5, -1, -1)[retried][0]

    def total(shift):
        return cascade(y + shift, h, 0.01).llr.sum()

    step = torch.tensor(1e-7, dtype=torch.float64)
    slope = (total(step) - total(-step)) / (2 * step)
    torch.testing.assert_close(torch.func.grad(total)(0 * step), slope, rtol=1e-4, atol=0)


def test_a_retry_that_changes_only_a_silent_user_is_not_taken():
    points = uv.constellation("16qam")
    y, h, sent = link(1000, 1, antennas=12, users=16, order=points, noise_var=0.003)
    y, h[..., 0] = y - h[..., 0] * points.points[sent[..., :1]], 0
    with pytest.warns(uv.MismatchWarning):
        out, plain = (
            uv.load("overloaded/cascade", constellation=points, retry=retry)(y, h, 0.003)
            for retry in (None, False)
        )
    same = (out.symbols == plain.symbols)[..., 1:].all(-1)
    assert torch.equal(out.llr[same], plain.llr[same])


def test_a_users_first_stage_needs_no_logits():
    class Decisions(uv.Detector):
        def detect(self, problem):
            return uv.Estimate(uv.Estimate.from_belief(problem.matched, 8).symbols, None)

    y, h, _ = link(antennas=6, users=8, noise_var=0.001)
    assert uv.detector("cascade", first=Decisions())(y, h, 0.001).forwarded.all()


@torch.no_grad()
def test_cascade_copies_no_channel_for_the_vectors_of_a_block():
    y, h, _ = link(1, 300, antennas=32, users=8, noise_var=0.3)
    for compiled in (True, False):
        with uv.use_compiled(compiled), LargestTensor() as largest:
            assert uv.detector("cascade", paths=2, quantile=0.01)(y, h, 0.3).forwarded.sum() > 50
        assert largest.elements < 50 * h.numel() * 2


@pytest.mark.parametrize(
    "wrong", [lambda s: s + 8, lambda s: s - 9, lambda s: s[..., :1], torch.Tensor.float]
)
@pytest.mark.parametrize("compiled", [True, False])
def test_cascade_refuses_symbols_that_are_no_indices(wrong, compiled):
    class Broken(uv.Detector):
        def detect(self, problem):
            right = uv.Estimate.from_belief(problem.matched, 8)
            return uv.Estimate(wrong(right.symbols), right.logits)

    with uv.use_compiled(compiled), pytest.raises(uv.InputError, match="first stage must give"):
        uv.detector("cascade", first=Broken())(*link()[:2], 0.1)
