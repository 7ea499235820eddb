"""Both of the paper's detectors against its equations, written as loops."""

import numpy as np
import pytest
import torch
from scipy.special import ive

import unfolded_vmbp as uv
from tests.support import assert_same_beliefs, gaussian, link, point_logits
from unfolded_vmbp.detectors.message_passing import joint_vmbp


def m1(eta):
    return ive(1, abs(eta)) / ive(0, abs(eta)) * eta / abs(eta) if eta else 0


def paper_vmbp(y, h, noise_var, iterations, damping):
    antennas, users = h.shape
    to_x = np.array(
        [[2 * np.conj(h[n, k]) * y[n] / noise_var for k in range(users)] for n in range(antennas)]
    )
    for _ in range(iterations):
        to_f = np.zeros_like(to_x)
        for n, k in np.ndindex(antennas, users):
            to_f[n, k] = sum(to_x[i, k] for i in range(antennas) if i != n)
        for n, k in np.ndindex(antennas, users):
            others = sum(m1(to_f[n, j]) * h[n, j] for j in range(users) if j != k)
            new = 2 * np.conj(h[n, k]) / noise_var * (y[n] - others)
            to_x[n, k] = damping * new + (1 - damping) * to_x[n, k]
    return to_x.sum(axis=0)


def paper_joint(y, estimate, noise_var, error_var, iterations, damping, channel_damping, start):
    length, (antennas, users) = len(y), estimate.shape
    edges = list(np.ndindex(length, antennas, users))
    to_x, to_h = np.zeros((2, length, antennas, users), complex)
    precision = 0 if start == "silent" else 1 / noise_var
    for t, n, k in edges:
        to_x[t, n, k] = 2 * np.conj(estimate[n, k]) * y[t, n] / noise_var
        to_h[t, n, k] = estimate[n, k] if start == "estimate" else 0

    def channel_mean(n, k, vectors):
        total = estimate[n, k] / error_var + sum(precision * to_h[t, n, k] for t in vectors)
        return total / (1 / error_var + precision * len(vectors))

    for _ in range(iterations):
        x, h = np.zeros_like(to_x), np.zeros_like(to_h)
        for t, n, k in edges:
            x[t, n, k] = m1(sum(to_x[t, i, k] for i in range(antennas) if i != n))
            h[t, n, k] = channel_mean(n, k, [other for other in range(length) if other != t])
        new_weight, old_weight = channel_damping / noise_var, (1 - channel_damping) * precision
        precision = new_weight + old_weight
        for t, n, k in edges:
            cleaned = y[t, n] - sum(x[t, n, j] * h[t, n, j] for j in range(users) if j != k)
            to_x[t, n, k] += damping * (
                2 * np.conj(h[t, n, k]) * cleaned / noise_var - to_x[t, n, k]
            )
            to_h[t, n, k] = (
                new_weight * np.conj(x[t, n, k]) * cleaned + old_weight * to_h[t, n, k]
            ) / precision
    channel = [[channel_mean(n, k, range(length)) for k in range(users)] for n in range(antennas)]
    return to_x.sum(axis=1), np.array(channel)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("damping", [1.0, 0.6])
@pytest.mark.parametrize(
    ("antennas", "users", "noise_var"), [(8, 3, 0.05), (4, 6, 0.5), (6, 2, 1e-4), (1, 2, 9)]
)
def test_vmbp_is_the_papers_algorithm(antennas, users, noise_var, damping, compiled):
    y, h, _ = link(1, 1, antennas, users, noise_var=noise_var)
    with torch.no_grad(), uv.use_compiled(compiled):
        out = uv.detector("vmbp", iterations=6, damping=damping)(y[0, 0], h[0, 0], noise_var)
    eta = paper_vmbp(y[0, 0].numpy(), h[0, 0].numpy(), noise_var, 6, damping)
    assert_same_beliefs(out.logits, point_logits(eta, 8), 1e-9)


def test_vmbp_has_a_finite_gradient_with_a_silent_user():
    y, h, _ = link()
    h[..., 0] = 0
    detector = uv.detector("vmbp", noise_floor=0.01)
    detector(y, h, 0.05).llr.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad[1:].all() for p in detector.parameters())


def test_each_vector_stops_when_it_has_converged():
    y, h, _ = link(blocks=20, antennas=32)
    stopping = uv.detector("vmbp", iterations=40, tolerance=1e-3)
    calls = []
    for layer in stopping.layers:
        layer.register_forward_hook(lambda *_: calls.append(1))
    out = stopping(y, h, 0.05)
    assert 2 < len(calls) < 20
    assert_same_beliefs(out.logits, uv.detector("vmbp", iterations=40)(y, h, 0.05).logits, 1e-3)
    assert_same_beliefs(out.logits[:1], stopping(y[:1], h[:1], 0.05).logits)


def joint_case(length, antennas=6, users=2, error_var=0.02, blocks=1):
    y, h, sent = link(blocks, length, antennas, users)
    return (
        y,
        h + np.sqrt(error_var) * torch.from_numpy(gaussian(np.random.default_rng(5), *h.shape)),
        h,
        sent,
    )


def assert_joint_matches_loops(length, start):
    y, estimate, _, _ = joint_case(length)
    detector = uv.detector(
        "joint_vmbp", iterations=4, damping=0.6, channel_damping=0.4, start=start
    )
    out = detector(y, estimate, 0.05, csi_error_var=0.02)
    eta, channel = paper_joint(y[0].numpy(), estimate[0, 0].numpy(), 0.05, 0.02, 4, 0.6, 0.4, start)
    assert_same_beliefs(out.logits[0], point_logits(eta, 8))
    np.testing.assert_allclose(out.channel[0, 0].detach(), channel, atol=1e-9)


@pytest.mark.parametrize("start", ["silent", "estimate", "zero"])
@pytest.mark.parametrize("length", [1, 2, 5])
def test_joint_vmbp_is_the_corrected_algorithm(length, start):
    assert_joint_matches_loops(length, start)


def test_the_printed_conjugate_is_caught_and_ruins_the_channel(monkeypatch):
    y, estimate, h, _ = joint_case(40, antennas=16)

    def channel_error():
        return (uv.detector("joint_vmbp")(y, estimate, 0.05, 0.02).channel - h).norm()

    assert channel_error() < 0.4 * (estimate - h).norm()
    monkeypatch.setattr(joint_vmbp, "channel_message", lambda mean, cleaned: mean * cleaned.conj())
    assert channel_error() > (estimate - h).norm()
    with pytest.raises(AssertionError):
        assert_joint_matches_loops(5, "silent")


@pytest.mark.parametrize(("length", "error_var"), [(7, 0.0), (1, 0.3)])
def test_joint_vmbp_reduces_to_vmbp(length, error_var):
    y, h, _ = link(length=length)
    joint = uv.detector("joint_vmbp", iterations=8, damping=0.7)(y, h, 0.05, error_var)
    assert_same_beliefs(
        joint.logits, uv.detector("vmbp", iterations=8, damping=0.7)(y, h, 0.05).logits.detach()
    )
    assert torch.equal(joint.channel, h) == (error_var == 0)


def test_divergence_is_reported_and_spares_the_other_blocks():
    y, estimate, _, _ = joint_case(6, antennas=32, users=16, blocks=2, error_var=0.002)
    error_var = torch.tensor([[0.5], [1e-4]], dtype=torch.float64)
    detector = uv.detector("joint_vmbp", damping=1.0)
    with pytest.warns(uv.DivergenceWarning, match="Set error_share=1"):
        out = detector(y, estimate, 0.05, error_var)
    assert out.diverged.tolist() == [[True] * 6, [False] * 6]
    assert out.logits.isfinite().all() and torch.equal(out.channel[0], estimate[0])
    assert_same_beliefs(out.logits[1], detector(y[1], estimate[1], 0.05, 1e-4).logits)
    remedy = uv.detector("joint_vmbp", error_share=1)(y, estimate, 0.05, error_var)
    assert not remedy.diverged.any()
