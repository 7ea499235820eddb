"""The parts of slot_vmbp against their equations, written with dense matrices."""

import numpy as np
import pytest
import torch

import unfolded_vmbp as uv
from tests.receivers.support import comb_grid, send
from tests.support import gaussian, perturbed
from unfolded_vmbp.receivers.slot_vmbp import profiles, space, symbol_layer
from unfolded_vmbp.receivers.slot_vmbp.channel_layer import fit_channel
from unfolded_vmbp.receivers.slot_vmbp.design import Design, channel_at
from unfolded_vmbp.receivers.slot_vmbp.profiles import Axis, Profiles, Update
from unfolded_vmbp.receivers.slot_vmbp.subbands import SubBands

T, W, K = 5, 8, 2
LIKE = torch.zeros(1, dtype=torch.complex128)
TIME, BAND = Axis.of(T, -0.1, 0.1, LIKE), Axis.of(W, -0.3, 0.1, LIKE)
SYMBOL, OFFSET = torch.arange(T * W) // W, torch.arange(T * W) % W


def random_profiles(rng):
    doppler, delay = (torch.from_numpy(rng.random((1, K, len(a.rates))) ** 4) for a in (TIME, BAND))
    return Profiles(doppler / doppler.sum(-1, keepdim=True), delay)


def along(axis, profile):
    """Σ p(ν)·b(ν)·b(ν)ᴴ."""
    b = np.exp(2j * np.pi * np.outer(np.arange(len(axis.vectors)), axis.rates))
    return (b * np.asarray(profile)) @ b.conj().T


def covariance(found, k):
    return np.kron(along(TIME, found.doppler[0, k]), along(BAND, found.delay[0, k]))


def full_basis(found):
    return found.basis(TIME, BAND, torch.tensor([1e-9], dtype=torch.float64))


def problem(seed, bands=3, antennas=3, alike=False):
    rng = np.random.default_rng(seed)
    found, shape = random_profiles(rng), (1, 1 if alike else bands, T * W)
    mean, y = gaussian(rng, *shape, K), gaussian(rng, 1, bands, T * W, antennas)
    return (
        found,
        torch.from_numpy(mean),
        torch.from_numpy(1 + rng.random(shape)),
        torch.from_numpy(y),
    )


def test_the_basis_has_the_profiles_covariance_and_accounts_for_what_it_drops():
    found = random_profiles(np.random.default_rng(0))
    whole, cut = (
        full_basis(found),
        found.basis(TIME, BAND, torch.tensor([5.0], dtype=torch.float64)),
    )
    assert cut.power.shape[-1] < whole.power.shape[-1] / 2
    for k in range(K):
        phi, part = (basis.at(SYMBOL, OFFSET)[0, k].numpy() for basis in (whole, cut))
        np.testing.assert_allclose(phi @ phi.conj().T, covariance(found, k), atol=2e-3)
        kept = (np.abs(part) ** 2).sum(axis=1).mean()
        assert kept + cut.dropped[0, k] == pytest.approx(found.power[0, k])


@pytest.mark.parametrize(("antennas", "alike"), [(3, False), (3, True), (60, False)])
def test_a_channel_layer_is_the_gaussian_posterior(antennas, alike):
    found, mean, weight, y = problem(1, antennas=antennas, alike=alike)
    basis = full_basis(found)
    design = Design(basis, SYMBOL, OFFSET, mean)
    fit = fit_channel(y, design, weight)
    h, error = (
        channel_at(design.functions, fit.mean),
        symbol_layer.error_variance(design.functions, fit.own_covariance),
    )
    torch.testing.assert_close(design.times(fit.mean), (h * mean.unsqueeze(-2)).sum(-1))
    for s in range(3):
        own = 0 if alike else s
        m, priors = mean[0, own].numpy(), [covariance(found, k) for k in range(K)]
        received = np.diag(1 / weight[0, own].numpy()) + sum(
            m[:, k, None] * priors[k] * m[:, k].conj() for k in range(K)
        )
        for k in range(K):
            gain = (priors[k] * m[:, k].conj()) @ np.linalg.inv(received)
            np.testing.assert_allclose(h[0, s, :, :, k], gain @ y[0, s].numpy(), atol=3e-3)
            left = np.diag(priors[k] - gain @ (m[:, k, None] * priors[k])).real
            np.testing.assert_allclose(error[0, own, :, k], left, atol=1e-3)


def test_the_gram_matrix_is_the_mean_over_uncertain_symbols():
    found, mean, weight, _ = problem(2)
    basis = found.basis(TIME, BAND, torch.tensor([1.0], dtype=torch.float64))
    phi, error = basis.at(SYMBOL, OFFSET)[0], problem(3)[1]
    spread = error.unsqueeze(-1) * error.conj().unsqueeze(-2)
    gram = Design(basis, SYMBOL, OFFSET, mean).gram(weight, spread)
    for s in range(3):
        expected = 0
        for x in (mean + error, mean - error):
            a = torch.cat([x[0, s, :, k, None] * phi[k] for k in range(K)], dim=1)
            expected += a.mH @ (weight[0, s, :, None] * a) / 2
        torch.testing.assert_close(gram[0, s], expected)


def test_the_profiles_update_is_mackays():
    found, mean, weight, y = problem(3, bands=1)
    basis = full_basis(found)
    fit = fit_channel(y, Design(basis, SYMBOL, OFFSET, mean), weight)
    plain = Update(*torch.tensor([1, 1, 1e9, 0, 0, 0, 0, 0], dtype=torch.float64))
    updated = found.updated(basis, *fit.moments(), torch.ones(1, dtype=torch.float64), plain)
    m, k = mean[0, 0].numpy(), 1

    def received(j, prior):
        return m[:, j, None] * prior * m[:, j].conj()

    inverse = np.linalg.inv(
        np.diag(1 / weight[0, 0].numpy()) + sum(received(j, covariance(found, j)) for j in range(K))
    )
    q, ratios = inverse @ y[0, 0].numpy(), []
    for tap in np.eye(len(BAND.rates)):
        b = received(k, np.kron(along(TIME, found.doppler[0, k]), along(BAND, tap)))
        ratios.append((q.conj() * (b @ q)).sum(axis=0).real.mean() / np.trace(inverse @ b).real)
    np.testing.assert_allclose(updated.delay[0, k] / found.delay[0, k], ratios, rtol=2e-2)


def test_an_elements_own_pull_is_taken_out_exactly_for_one_stream():
    found, mean, weight, y = problem(4, bands=1)
    basis = full_basis(Profiles(*(x[:, :1] for x in found)))
    design = Design(basis, SYMBOL, OFFSET, mean[..., :1])
    fit = fit_channel(y, design, weight)
    error = symbol_layer.error_variance(design.functions, fit.own_covariance)
    pull = symbol_layer.own_pull(error, design.mean, weight)
    h = channel_at(design.functions, fit.mean)[..., 0] - (y - design.times(fit.mean)) * pull
    for element in (9, 20):
        without = fit_channel(y, design, weight * (torch.arange(T * W) != element))
        expected = channel_at(design.functions, without.mean)[0, 0, element, :, 0]
        torch.testing.assert_close(h[0, 0, element], expected)


def test_conjugate_gradients_reach_the_dense_solution(monkeypatch):
    monkeypatch.setattr(space, "_STEPS", 40)
    found, mean, weight, y = problem(5, bands=2)
    design = Design(
        found.basis(TIME, BAND, torch.tensor([9.0], dtype=torch.float64)), SYMBOL, OFFSET, mean
    )
    fit, root = fit_channel(y, design, weight), gaussian(np.random.default_rng(0), 1, K, 3, 5)
    inverse = torch.from_numpy(root @ root.conj().swapaxes(-1, -2))
    solved, size = space._conjugate_gradients(fit, inverse), fit.mean.shape[3]
    gram, matched = design.gram(weight, None), design.adjoint(y * weight.unsqueeze(-1))
    prior = torch.block_diag(*(torch.kron(torch.eye(size), inverse[0, k]) for k in range(K)))
    for s in range(2):
        dense = torch.kron(gram[0, s].contiguous(), torch.eye(3)) + prior
        torch.testing.assert_close(
            solved[0, s].flatten(), torch.linalg.solve(dense, matched[0, s].flatten())
        )


@pytest.mark.parametrize(("subcarriers", "width"), [(276, None), (53, 20), (36, 12), (7, 1)])
def test_sub_bands_cover_the_grid_and_keep_the_order_of_the_data(subcarriers, width):
    rng = np.random.default_rng(0)
    comb = comb_grid(rng, 3, subcarriers=subcarriers)
    grid = uv.Grid(comb.pilots, comb.data & torch.from_numpy(rng.random(comb.shape) < 0.8))
    y = torch.from_numpy(gaussian(rng, 2, 3, *grid.shape))
    bands = SubBands.of(grid, width, y)
    data = bands.elements(y)[:, :, bands.pilot_count :]
    assert len(bands.subcarriers) > 1
    assert torch.equal(bands.by_element(data), y[..., grid.data].mT)
    assert torch.equal(bands.by_element(bands.by_band(y[..., grid.data].mT)), y[..., grid.data].mT)
    assert bands.subcarriers.flatten()[bands.subcarrier_source].tolist() == list(range(subcarriers))


def test_gradients_are_the_finite_differences(monkeypatch):
    monkeypatch.setattr(profiles, "_LEAST_SNR", 0)  # dropping a function is a step
    grid = comb_grid(np.random.default_rng(0), 2, symbols=4, subcarriers=6, pilot_symbols=(0, 3))
    sent = send(1, 8, snr_db=0, points="qpsk", grid=grid, sector=0.1)
    rx = uv.receiver("slot_vmbp", constellation="qpsk", iterations=1, pilot_iterations=2)
    rx, y = perturbed(rx, 0.05).double(), sent.y.to(torch.complex128).requires_grad_()
    inputs = [y, *(p for name, p in rx.named_parameters() if not name.startswith("beam."))]

    def loss():
        return rx(y, grid).llr.div(20).square().sum()

    for x, gradient in zip(inputs, torch.autograd.grad(loss(), inputs), strict=True):
        step, values = 1e-5 * gradient / gradient.norm(), []
        for sign in (1, -2, 1):
            x.data += sign * step
            values.append(loss().item())
        assert (values[0] - values[1]) / 2e-5 == pytest.approx(gradient.norm().item(), rel=0.01)
