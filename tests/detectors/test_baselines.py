"""Each baseline against its textbook form, with explicit inverses and loops, or brute force."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

import unfolded_vmbp as uv
from tests.support import assert_same_beliefs, link, perturbed, points

ORDER, NOISE = 8, 0.2
POINTS = points(ORDER)


def one_vector(antennas=6, users=3, seed=0):
    y, h, _ = link(1, 1, antennas, users, ORDER, NOISE, seed)
    return y[0, 0].numpy(), h[0, 0].numpy()


def likelihood(mean, variance):
    return -(np.abs(POINTS - np.asarray(mean)[..., None]) ** 2) / np.asarray(variance)[..., None]


def moments(logits):
    probabilities = softmax(logits, axis=-1)
    mean = probabilities @ POINTS
    return mean, (probabilities * np.abs(POINTS - mean[..., None]) ** 2).sum(-1)


@pytest.mark.parametrize("users", [3, 9])
def test_lmmse_matches_the_antenna_domain_form(users):
    y, h = one_vector(users=users)
    weights = h.conj().T @ np.linalg.inv(h @ h.conj().T + NOISE * np.eye(6))
    gain = np.diag(weights @ h).real
    expected = likelihood(weights @ y / gain, 1 / gain - 1)
    assert_same_beliefs(uv.detector("lmmse")(y, h, NOISE).logits, expected)


def test_zf_matches_the_pseudo_inverse():
    y, h = one_vector()
    inverse = np.linalg.pinv(h)
    expected = likelihood(inverse @ y, NOISE * (np.abs(inverse) ** 2).sum(axis=1))
    assert_same_beliefs(uv.detector("zf")(y, h, NOISE).logits, expected)


def test_robust_lmmse_is_calibrated_where_the_mismatched_one_is_not():
    y, h, sent = link(2000, 1, 32, 8, noise_var=0.02)
    estimate = h + 0.07 * torch.randn(
        h.shape, dtype=h.dtype, generator=torch.Generator().manual_seed(0)
    )

    def overconfidence(name):
        out = uv.detector(name)(y, estimate, 0.02, 0.07**2)
        return out.logits.softmax(-1).amax(-1).mean() - (out.symbols == sent).double().mean()

    assert abs(overconfidence("robust_lmmse")) < 0.01 < 0.04 < overconfidence("lmmse")


@pytest.mark.parametrize("damping", [1.0, 0.6])
def test_ep_matches_loops_over_means_and_variances(damping):
    y, h = one_vector()
    mean, variance = np.zeros((6, 3), complex), np.ones((6, 3))
    shift, precision = np.zeros((6, 3), complex), np.zeros((6, 3))
    for t in range(5):
        weight = damping if t else 1
        for n, k in np.ndindex(6, 3):
            others = [j for j in range(3) if j != k]
            centre = (y[n] - sum(h[n, j] * mean[n, j] for j in others)) / h[n, k]
            width = (NOISE + sum(abs(h[n, j]) ** 2 * variance[n, j] for j in others)) / abs(
                h[n, k]
            ) ** 2
            shift[n, k] += weight * (centre / width - shift[n, k])
            precision[n, k] += weight * (1 / width - precision[n, k])
        logits = sum(likelihood(shift[n] / precision[n], 1 / precision[n]) for n in range(6))
        belief_mean, belief_var = moments(logits)
        for n, k in np.ndindex(6, 3):
            variance[n, k] = 1 / (1 / belief_var[k] - precision[n, k])
            mean[n, k] = variance[n, k] * (belief_mean[k] / belief_var[k] - shift[n, k])
    assert_same_beliefs(
        uv.detector("ep", iterations=4, damping=damping)(y, h, NOISE).logits, logits
    )


def test_gamp_matches_loops():
    y, h = one_vector()
    mean, variance, score = np.zeros(3, complex), np.ones(3), np.zeros(6, complex)
    for _ in range(5):
        weight = np.zeros(6)
        for n in range(6):
            spread = sum(abs(h[n, k]) ** 2 * variance[k] for k in range(3))
            predicted = sum(h[n, k] * mean[k] for k in range(3)) - spread * score[n]
            score[n], weight[n] = (y[n] - predicted) / (spread + NOISE), 1 / (spread + NOISE)
        width = np.array(
            [1 / sum(abs(h[n, k]) ** 2 * weight[n] for n in range(6)) for k in range(3)]
        )
        centre = [
            mean[k] + width[k] * sum(np.conj(h[n, k]) * score[n] for n in range(6))
            for k in range(3)
        ]
        logits = likelihood(centre, width)
        mean, variance = moments(logits)
    assert_same_beliefs(uv.detector("gamp", iterations=4)(y, h, NOISE).logits, logits)


@pytest.mark.parametrize("users", [3, 8])
@pytest.mark.parametrize("update", ["skip", "belief", "moments"])
def test_vep_matches_explicit_gaussian_division(users, update):
    y, h = one_vector(users=users)
    shift, precision = np.zeros(users, complex), np.ones(users)
    for _ in range(5):
        covariance = np.linalg.inv(h.conj().T @ h / NOISE + np.diag(precision))
        centre, own = covariance @ (h.conj().T @ y / NOISE + shift), np.diag(covariance).real
        cavity_var = 1 / (1 / own - precision)
        cavity_mean = cavity_var * (centre / own - shift)
        logits = likelihood(cavity_mean, cavity_var)
        mean, variance = moments(logits)
        for k in range(users):
            site_var, site_mean = max(variance[k], 1e-6 * np.sin(np.pi / 8) ** 2), mean[k]
            if site_var < cavity_var[k]:
                site_var, belief_var = 1 / (1 / site_var - 1 / cavity_var[k]), site_var
                site_mean = site_var * (mean[k] / belief_var - cavity_mean[k] / cavity_var[k])
            elif update == "skip":
                continue
            if update == "moments":
                site_mean = 0.3 * site_mean + 0.7 * shift[k] / precision[k]
                precision[k] = 1 / (0.3 * site_var + 0.7 / precision[k])
                shift[k] = site_mean * precision[k]
            else:
                shift[k] += 0.3 * (site_mean / site_var - shift[k])
                precision[k] += 0.3 * (1 / site_var - precision[k])
    detector = uv.detector("vep", iterations=4, damping=0.3, update=update)
    assert_same_beliefs(detector(y, h, NOISE).logits, logits, 1e-8)


def unit_power():
    y, h = one_vector()
    return y, h * np.sqrt(3) / np.linalg.norm(h)


def test_oampnet_matches_its_matrix_equations():
    (y, h), detector, x = (
        unit_power(),
        perturbed(uv.detector("oampnet", iterations=3), 0.1),
        np.zeros(3),
    )
    for gamma, theta, phi, xi in detector.raw.tolist():
        v2 = max((np.linalg.norm(y - h @ x) ** 2 - 6 * NOISE) / np.linalg.norm(h) ** 2, 1e-3)
        w = v2 * h.conj().T @ np.linalg.inv(v2 * h @ h.conj().T + NOISE * np.eye(6))
        w *= 3 / np.trace(w @ h)
        r = x + gamma * w @ (y - h @ x)
        tau2 = (
            np.linalg.norm(np.eye(3) - theta * w @ h) ** 2 * v2
            + theta**2 * np.linalg.norm(w) ** 2 * NOISE
        ) / 3
        logits = likelihood(r, tau2)
        x = phi * (moments(logits)[0] - xi * r)
    assert_same_beliefs(detector(y, h, NOISE).logits, logits)


def test_mmnet_matches_its_matrix_equations():
    (y, h), detector, x = unit_power(), perturbed(uv.detector("mmnet", iterations=3)), np.zeros(3)
    for step, scale in np.exp(detector.raw.tolist()):
        a = step * h.conj().T
        excess = max(np.linalg.norm(y - h @ x) ** 2 - 6 * NOISE, 0) / np.linalg.norm(h) ** 2
        tau2 = (
            scale
            / 3
            * (np.linalg.norm(np.eye(3) - a @ h) ** 2 * excess + np.linalg.norm(a) ** 2 * NOISE)
        )
        logits = likelihood(x + a @ (y - h @ x), tau2)
        x = moments(logits)[0]
    assert_same_beliefs(detector(y, h, NOISE).logits, logits)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("name", "arguments"), [("ml", {}), ("kbest", {"paths": ORDER**3})])
@pytest.mark.parametrize("antennas", [6, 2])
def test_full_searches_match_brute_force(name, arguments, antennas, compiled):
    candidates = np.array(list(itertools.product(range(ORDER), repeat=3)))
    for seed in range(5):
        y, h = one_vector(antennas, seed=seed)
        if seed == 0:
            h[:, 2] = 0.7 * h[:, 0] + 0.4j * h[:, 1]
        scores = np.array([-(np.linalg.norm(y - h @ POINTS[x]) ** 2) / NOISE for x in candidates])
        expected = [
            [logsumexp(scores[candidates[:, k] == m]) for m in range(ORDER)] for k in range(3)
        ]
        with uv.use_compiled(compiled):
            out = uv.detector(name, **arguments)(y, h, NOISE)
        assert out.symbols.tolist() == candidates[scores.argmax()].tolist()
        assert_same_beliefs(out.logits, np.array(expected))


def test_one_path_is_ordered_successive_cancellation():
    for seed in range(20):
        y, h = one_vector(users=5, seed=seed)
        expected, left, rest = np.zeros(5, int), list(range(5)), y
        while left:
            inverse = np.linalg.inv(h[:, left].conj().T @ h[:, left] + NOISE * np.eye(len(left)))
            i = np.diag(inverse).real.argmin()
            point = np.abs(POINTS - (inverse @ h[:, left].conj().T @ rest)[i]).argmin()
            user = left.pop(i)
            expected[user], rest = point, rest - h[:, user] * POINTS[point]
        assert uv.detector("kbest", paths=1)(y, h, NOISE).symbols.tolist() == expected.tolist()


def test_ml_refuses_a_large_system():
    with pytest.raises(ValueError, match=r"8\^16 vectors.*1,048,576.*kbest"):
        uv.detector("ml")(*one_vector(64, 16), NOISE)
