"""Detectors with a constellation for each user, against brute force and plain loops."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy.special import log_expit, logsumexp

import unfolded_vmbp as uv
from tests.kernels.test_twins import assert_agreement, both_paths, close
from tests.support import CONSTELLATIONS, gaussian, perturbed
from unfolded_vmbp.constellations import Belief
from unfolded_vmbp.registry import DETECTORS

MIXES = {
    "square": uv.constellation(["16qam", "qpsk", "64qam", "qpsk"]),
    "any": uv.constellation(["16qam", CONSTELLATIONS["own"], "8psk", "bpsk"]),
}
SERVED = ["ml", "vep", "gram_vmbp", "lmmse", "kbest", "sphere", "beam_vmbp"]
NOISE = 0.05


def mixed_link(mix, blocks=3, length=2, antennas=6, noise_var=NOISE, seed=0):
    """y, h, the symbols and a decoder's prior, whose padding holds values that must be ignored."""
    rng, users = np.random.default_rng(seed), len(mix.each)
    energy = np.array([points.energy for points in mix.each])
    h = gaussian(rng, blocks, 1, antennas, users) / np.sqrt(antennas * energy)
    sent = np.stack([rng.integers(c.order, size=(blocks, length)) for c in mix.each], axis=-1)
    x = np.stack([c.points.numpy()[sent[..., k]] for k, c in enumerate(mix.each)], axis=-1)
    y = (h @ x[..., None])[..., 0] + noise_var**0.5 * gaussian(rng, blocks, length, antennas)
    y, h, sent = map(torch.from_numpy, (y, h, sent))
    signs = 2.0 * mix.bits_at(sent).double() - 1
    return y, h, sent, signs + 2**0.5 * torch.from_numpy(rng.standard_normal(signs.shape))


def assert_own_logits(mix, logits, expected):
    """``logits [K, M]`` equal each user's ``expected`` ones up to a constant."""
    for points, got, own in zip(mix.each, logits, expected, strict=True):
        own = torch.as_tensor(own).log_softmax(-1)
        torch.testing.assert_close(got.log_softmax(-1)[: points.order], own, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("mix", MIXES.values(), ids=MIXES)
def test_ml_equals_brute_force(mix):
    y, h, _, prior = mixed_link(mix, 3, 1, antennas=3)
    prior[0, 0, 1, 0] = torch.inf
    out = uv.detector("ml", constellation=mix)(y, h, NOISE, prior=prior)
    vectors = np.array(list(itertools.product(*(range(c.order) for c in mix.each))))
    x = np.stack([c.points.numpy()[vectors[:, k]] for k, c in enumerate(mix.each)], axis=-1)
    bits = np.hstack([c.labels.numpy()[vectors[:, k]] for k, c in enumerate(mix.each)])
    used = mix.used_bits(4)
    for b in range(3):
        likelihood = -(np.abs(y[b].numpy() - x @ h[b, 0].numpy().T) ** 2).sum(-1) / NOISE
        each = log_expit(prior[b, 0][used].numpy() * (2 * bits - 1))
        assert out.symbols[b, 0].tolist() == vectors[(likelihood + each.sum(-1)).argmax()].tolist()
        for i, got in enumerate(out.extrinsic[b, 0][used].tolist()):
            scores = likelihood + np.delete(each, i, axis=1).sum(-1)
            expected = logsumexp(scores[bits[:, i] == 1]) - logsumexp(scores[bits[:, i] == 0])
            assert got == pytest.approx(expected, abs=1e-7)


def test_ml_limits_the_product_of_the_orders():
    y, h = torch.ones(4), torch.ones(4, 4)
    assert uv.detector("ml", constellation=["256qam", *["bpsk"] * 3])(y, h, 1.0).symbols.shape
    with pytest.raises(uv.InputError, match=r"256\^2 · 4\^1 · 16\^1 vectors"):
        uv.detector("ml", constellation=["256qam", "qpsk", "256qam", "16qam"])(y, h, 1.0)


@pytest.mark.parametrize("kind", MIXES)
def test_vep_matches_explicit_gaussian_division(kind):
    mix = MIXES[kind]
    y, h = (x[0, 0].numpy() for x in mixed_link(mix)[:2])
    with uv.use_compiled(False):
        out = uv.detector("vep", constellation=mix, iterations=3)(y, h, NOISE)
    values, scale = [c.points.numpy() for c in mix.each], 1
    spacing = [c.spacing for c in mix.each]
    if kind == "square":  # real sites, exp(-(x - μ)²/v) with v twice the variance
        y, h = np.concatenate([y.real, y.imag]), np.block([[h.real, -h.imag], [h.imag, h.real]])
        values, spacing, scale = [x.real for x in values] + [x.imag for x in values], spacing * 2, 2
    precision = np.array([1 / (scale * x.var()) for x in values])
    shift = precision * np.array([x.mean() for x in values])
    for _ in range(4):
        covariance = np.linalg.inv(h.conj().T @ h / NOISE + np.diag(precision))
        centre, own = covariance @ (h.conj().T @ y / NOISE + shift), np.diag(covariance).real
        width = 1 / (1 / own - precision)
        middle = width * (centre / own - shift)
        scores = [-(np.abs(x - middle[k]) ** 2) / width[k] for k, x in enumerate(values)]
        for k, x in enumerate(values):
            weights = np.exp(scores[k] - logsumexp(scores[k]))
            mean = weights @ x
            variance = max(scale * weights @ np.abs(x - mean) ** 2, 1e-6 * spacing[k] ** 2 / 4)
            if variance < width[k]:
                precision[k] += 0.3 * (1 / variance - 1 / width[k] - precision[k])
                shift[k] += 0.3 * (mean / variance - middle[k] / width[k] - shift[k])
    assert_own_logits(mix, out.logits, [sum(scores[k::4]) for k in range(4)])


def test_gram_vmbp_matches_its_equations():
    mix = MIXES["any"]
    detector = perturbed(uv.detector("gram_vmbp", constellation=mix, iterations=3).double())
    detector.calibration.output.data.zero_(), detector.calibration.output_bias.data.zero_()
    y, h = (x[0, 0] for x in mixed_link(mix)[:2])
    gram, z = h.mH @ h, h.mH @ y
    g = gram.diag().real
    leak = gram.abs() ** 2 / g[:, None] * (1 - torch.eye(4))
    m, v, energy = (
        torch.tensor(np.array([getattr(points, name) for points in mix.each]))
        for name in ("mean", "variance", "energy")
    )
    beliefs, u, variance = None, None, None
    for d, w, a, b, c, e, s, sharpness, q, o, p in detector.table(torch.float64):
        before = m
        if beliefs:
            found = [
                x.estimate(own, w, sharpness) for x, own in zip(mix.each, beliefs, strict=True)
            ]
            m, v = map(torch.stack, zip(*found, strict=True))
        left, fresh = leak @ v, z - gram @ m
        if beliefs:
            weight = d / (1 + q * (leak @ (1 / g)))
            fed = fresh + o * (left / variance).clamp_max(2) * u
        u = weight * fed + (1 - weight) * u if beliefs else fresh
        variance = a * NOISE + b * left + c * g * energy + e * (fresh.abs() ** 2 / g).mean()
        eta = 2 * (g * (m + p * (m - before)) + s * u) / variance
        beliefs = list(map(Belief, eta, g / variance))
    expected = [points.logits(own) for points, own in zip(mix.each, beliefs, strict=True)]
    assert_own_logits(mix, detector(y, h, NOISE).logits, expected)


@pytest.mark.filterwarnings("ignore::unfolded_vmbp.MismatchWarning")
@pytest.mark.parametrize("compiled", [False, True])
def test_users_who_do_not_interfere_get_what_they_would_alone(compiled):
    """With a prior and a trained readout, whose features of the whole vector are turned off."""
    mix = MIXES["any"]
    y, _, _, prior = mixed_link(mix, antennas=4)
    h = torch.eye(4, dtype=y.dtype)

    def detected(points, prior):
        detector = uv.load("general/gram_vmbp", constellation=points, residual_variance=False)
        detector.calibration.hidden[:, [3, 4, 6]] = 0
        with uv.use_compiled(compiled):
            return detector(y, h, 0.3, prior=prior).extrinsic

    together = detected(mix, prior)
    for k, points in enumerate(mix.each):
        alone = detected(points, prior[..., : points.bits])
        torch.testing.assert_close(together[..., k, : points.bits], alone[..., k, :])


TWINS = {
    "vep": {"iterations": 3},
    "gram_vmbp": {"iterations": 3},
    "lmmse": {},
    "kbest": {"paths": 12},
    "beam_vmbp": {"paths": 8, "by_axis": True, "shared_gain": True},
}


@pytest.mark.parametrize("kind", MIXES)
def test_the_searches_at_full_width_equal_ml(kind):
    mix = MIXES[kind]
    y, h, _, soft = mixed_link(mix, antennas=3)
    for compiled, prior in itertools.product((True, False), (None, soft)):
        with uv.use_compiled(compiled), torch.no_grad():
            exact, sphere, kbest, beam = (
                uv.detector(name, constellation=mix, **own)(y, h, NOISE, prior=prior)
                for name, own in (
                    ("ml", {}),
                    ("sphere", {}),
                    ("kbest", {"paths": 2**14}),
                    ("beam_vmbp", {"paths": 2**14, "margin": 1e9}),
                )
            )
        assert all(torch.equal(out.symbols, exact.symbols) for out in (sphere, kbest, beam))
        torch.testing.assert_close(beam.extrinsic, exact.extrinsic, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-7), (torch.complex64, 3e-3)]
)
@pytest.mark.parametrize("prior_kind", ["none", "soft", "pilots"])
@pytest.mark.parametrize(
    "listed",
    [
        ["qpsk", "256qam", "16qam"],
        ["16qam", "qpsk", "64qam"] * 6 + ["qpsk"],
        ["8psk", "bpsk", "32psk"],
        ["8psk", "64qam"] * 2,
        ["qpsk", "32apsk", CONSTELLATIONS["own circle"]],
        ["16qam"] * 3,
        [*CONSTELLATIONS.values()] * 3,
    ],
)
def test_the_kernel_matches_torch(name, dtype, tolerance, prior_kind, listed):
    mix = uv.constellation(listed)
    detector = uv.detector(name, constellation=mix, **TWINS[name])
    detector = perturbed(detector, 0.1).requires_grad_(False)

    def agreeing(seed):
        y, h, sent, prior = mixed_link(mix, 3, 5, antennas=24, seed=seed)
        if prior_kind == "pilots":
            prior[:, 0] = (2 * mix.bits_at(sent[:, 0]) - 1) * torch.inf
        prior = None if prior_kind == "none" else prior
        got, expected = both_paths(detector, y.to(dtype), h.to(dtype), NOISE, prior=prior)
        logits = (x.extrinsic_logits.log_softmax(-1).nan_to_num(neginf=0) for x in (got, expected))
        return (
            (got.symbols == expected.symbols).all(-1)
            & close(got.extrinsic, expected.extrinsic, tolerance)
            & close(*logits, tolerance)
        )

    assert_agreement(agreeing, 0, dtype)


@pytest.mark.parametrize("name", SERVED)
@pytest.mark.parametrize("compiled", [False, True])
def test_padding_is_ignored_in_the_prior_and_marked_in_the_result(name, compiled):
    mix = MIXES["any"]
    detector = uv.detector(name, constellation=mix).requires_grad_(False)
    y, h, sent, prior = mixed_link(mix, antennas=16, noise_var=1e-3)
    used, given = mix.used_bits(4), {"distortion_var": torch.tensor([0, 0.01, 0, 0.001])}
    with uv.use_compiled(compiled):
        out = detector(y, h, 1e-3, prior=prior.masked_fill(~used, -torch.inf), **given)
        plain = detector(y, h, 1e-3, prior=prior * used, **given)
        iterative = isinstance(detector, uv.IterativeDetector)
        steps = detector.trace(y, h, 1e-3, prior=prior, **given) if iterative else []
    assert torch.equal(out.symbols, sent) and torch.equal(out.llr, plain.llr)
    assert not steps or torch.equal(steps[-1].llr, out.llr)
    beyond = torch.arange(16) >= torch.tensor([[16], [4], [8], [2]])
    for each in (out, *steps):
        assert not each.llr[..., ~used].any() and not each.extrinsic[..., ~used].any()
        for logits in (each.logits, each.extrinsic_logits):
            assert logits[..., beyond].isneginf().all() and logits[..., ~beyond].isfinite().all()
    assert detector(y[:0], h[:0], 1e-3, prior=prior[:0]).llr.shape == (0, 2, 4, 4)


@pytest.mark.parametrize("name", SERVED)
def test_gradients_are_finite(name):
    detector, (y, h, sent, prior) = (
        uv.detector(name, constellation=MIXES["any"]),
        mixed_link(MIXES["any"]),
    )
    leaves = [h.requires_grad_(), prior.requires_grad_()]
    out = detector(y, h, NOISE, prior=prior)
    loss = torch.nn.functional.cross_entropy(out.logits.flatten(0, 2), sent.flatten())
    for grad in torch.autograd.grad(loss + out.llr.sum(), leaves):
        assert grad.isfinite().all() and grad.any()


@pytest.mark.parametrize("name", SERVED)
def test_a_saved_or_pickled_detector_keeps_its_list(name, tmp_path):
    mix = MIXES["any"]
    detector, (y, h, *_) = uv.detector(name, constellation=mix.description), mixed_link(mix)
    detector = perturbed(detector).requires_grad_(False)
    loaded = uv.load(uv.save(detector, tmp_path / "detector.ckpt"))
    for twin in (loaded, pickle.loads(pickle.dumps(detector))):
        assert twin.constellation == mix
        assert torch.equal(twin(y, h, NOISE).llr, detector(y, h, NOISE).llr)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_list_must_fit_the_channel_or_is_refused_with_a_detector_that_serves(name):
    cls, listed = DETECTORS[name], ["8psk", "4psk", "8psk"]
    if cls.takes_constellation_list:
        with pytest.raises(uv.InputError, match=r"lists 3 users .* K = 2"):
            uv.detector(name, constellation=listed)(torch.ones(4), torch.ones(4, 2), 1.0)
    else:
        with pytest.raises(uv.InputError, match=f"{cls.alternative_for_lists} takes one for each"):
            uv.detector(name, constellation=listed)
