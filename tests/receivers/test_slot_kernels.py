"""The kernels of slot_vmbp against their torch twins, and what a call keeps for the next."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch

import unfolded_vmbp as uv
from tests.receivers.support import comb_grid, send, shipped
from tests.support import command, gaussian
from unfolded_vmbp.constellations import Moments
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.kernels.runtime.compiling import kernel
from unfolded_vmbp.kernels.slots.access import read, write
from unfolded_vmbp.kernels.slots.eigen import decompose
from unfolded_vmbp.kernels.slots.matrices import adjoint_product, multiply
from unfolded_vmbp.models.kernel_eligibility import use_compiled
from unfolded_vmbp.receivers.slot_vmbp import compiled, noise, space, symbol_layer
from unfolded_vmbp.receivers.slot_vmbp.channel_layer import fit_channel
from unfolded_vmbp.receivers.slot_vmbp.design import Design
from unfolded_vmbp.receivers.slot_vmbp.profiles import Axis, Profiles, Update

B, T = 2, 5
SIZES = [(1, 1, 1, 1, 1), (3, 1, 2, 7, 9), (2, 2, 3, 12, 40), (1, 1, 17, 34, 7)]
"""The sub-bands S and S', the streams, the antennas, and a sub-band's subcarriers."""


def twins(function, *arguments, tolerance=1e-4):
    """Hold each result to the twin's, within a share of its largest entry, and return them."""
    found = function(*arguments)
    with use_compiled(False):
        expected = function(*arguments)
    results = (x if isinstance(x, tuple) else (x,) for x in (found, expected))
    for own, other in zip(*results, strict=True):
        bound = tolerance * other.abs().max().item()
        torch.testing.assert_close(own, other.to(own), rtol=0, atol=bound)
    return found


@pytest.mark.parametrize("sizes", SIZES)
def test_each_step_is_its_twin(sizes):
    (bands, own, streams, antennas, width), rng = sizes, np.random.default_rng(0)
    elements = T * width
    symbol, offset = torch.arange(elements) // width, torch.arange(elements) % width

    def normal(*shape):
        return torch.from_numpy(gaussian(rng, *shape)).to(torch.complex64)

    def uniform(*shape):
        return torch.from_numpy(rng.random(shape)).float()

    axes = Axis.of(T, -0.1, 0.1, normal(1)), Axis.of(width, -0.3, 0.1, normal(1))
    doppler, delay = (uniform(B, streams, len(axis.rates)) ** 4 for axis in axes)
    delay[0, -1] *= 1e-9  # a silent stream, which gets no function
    profiles = Profiles(doppler / doppler.sum(-1, keepdim=True), delay / delay.shape[-1])
    start = Profiles(*(uniform(len(axis.rates)) for axis in axes))

    def chosen():
        basis = profiles.basis(*axes, torch.tensor([0.1, 0.5]))
        functions = basis.at(symbol, offset)  # their signs are arbitrary
        return functions @ functions.mH, basis.power, basis.dropped, basis.frequency.atoms.abs()

    twins(chosen)
    basis, mean = profiles.basis(*axes, torch.tensor([0.1, 0.5])), normal(B, own, elements, streams)
    design = Design(basis, symbol, offset, mean * (uniform(*mean.shape) < 0.7))
    functions, rank, weight = design.functions, basis.power.shape[-1], 1 + uniform(B, own, elements)
    y = twins(design.times, normal(B, bands, streams, rank, 1) * normal(B, 1, streams, 1, antennas))
    y, error = y + normal(*y.shape), normal(B, own, elements, streams, 2) / 4
    twins(fit_channel, y, design, weight)
    twins(basis.at, symbol.flip(0), offset)
    # On combs: streams 0, 3, 6, … share one. Then a late element joins the last stream's to it.
    combs = mean * (offset[:, None] % 3 == torch.arange(streams) % 3)
    twins(fit_channel, y, Design(basis, symbol, offset, combs), weight)
    combs[0, 0, -1, [0, -1]] = 1
    twins(fit_channel, y, Design(basis, symbol, offset, combs), weight)
    fit = twins(fit_channel, y, design, weight, error @ error.mH)
    twins(profiles.climbed, basis, fit, uniform(B), start, Update(*uniform(8)), tolerance=1e-3)
    refined = twins(space.refine, fit, torch.tensor(1.5), torch.tensor(0.1))
    assert antennas == 1 or not torch.equal(refined.mean, fit.mean)
    twins(symbol_layer.error_variance, functions, fit.own_covariance)
    for pulled in ((None, None), (y, normal(B, bands, elements, streams))):
        twins(symbol_layer._channels, functions, fit.mean, *pulled)
    variance, c = 0.01 + uniform(B, bands) / 10, normal(*fit.mean.shape)
    twins(symbol_layer.error_correlation, basis, c, variance, symbol, offset)

    noisy = Design(basis, symbol, offset, 0.4 * normal(B, bands, elements, streams)).times(c)
    noisy = noisy + variance.sqrt()[..., None, None] * normal(*y.shape)
    doubt, sent = uniform(B, bands, elements, streams) / 50, uniform(elements, streams) < 0.9
    given = (functions, c, noisy, variance, doubt, sent, uniform(B, bands, elements))
    assert twins(noise.distortion_of, *given).any() or antennas == 1
    count, live = torch.full((B, bands), float(elements)), torch.full((B, 1), float(antennas))
    given = (noisy.mT @ noisy.conj() / elements, live, count, noise._edge(live, count), variance)
    assert twins(noise._flattened, *given)[1].any() or antennas == 1


@pytest.mark.parametrize("names", ["8psk", "256qam", "16apsk", ["qpsk", "64qam", "8psk"]])
def test_the_symbols_moments_are_their_twins(names):
    points = uv.receiver("slot_vmbp", constellation=names).sent_constellation
    llr = 6 * torch.randn(2, 1, 19, 3, points.bits, generator=torch.Generator().manual_seed(0))
    llr[0, 0, 0], llr[1, 0, 1, :, 0] = torch.inf, -torch.inf
    twins(symbol_layer.symbol_moments, points, llr, tolerance=1e-5)


def test_a_constellations_own_moments_are_used():
    class Shifted(PSK):
        def prior_moments(self, like, prior=None):
            return Moments(like + 5, like.real)

    found = symbol_layer.symbol_moments(Shifted(8), torch.zeros(1, 1, 2, 3, 3))
    assert (found.mean == 5).all()


def test_no_kernel_leaves_its_memory_on_a_processor_without_avx512():
    script = f"""
from {__name__} import SIZES, test_each_step_is_its_twin
for sizes in SIZES:
    test_each_step_is_its_twin(sizes)
"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_OPT": "0"}
    command("-c", script, env=os.environ | plain | {"VMBP_CHECK_KERNELS": "1"})


@kernel
def eigen(matrix, values, vectors, work):
    decompose(matrix, values, vectors, work)
    return True


@pytest.mark.parametrize(
    "spectrum", [[0, 0, 0], [2] * 17, [5, 5, 1, 0, 0, -1], np.logspace(0, -30, 40), [1e-60, 1e-61]]
)
def test_eigenvectors_of_repeated_and_vanishing_eigenvalues(spectrum):
    size, bound = len(spectrum), 1e-14 * spectrum[0]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size))).Q
    for matrix in (turn * spectrum @ turn.T, np.diag(np.array(spectrum[::-1], float))):
        values, vectors = np.empty((2, size)), np.empty((size, size))
        eigen(matrix.copy(), values, vectors, np.empty((2, size)))
        np.testing.assert_allclose(values[0], spectrum, rtol=0, atol=bound)
        np.testing.assert_allclose(vectors @ vectors.T, np.eye(size), atol=1e-14)
        np.testing.assert_allclose(vectors.T * values[0] @ vectors, matrix, rtol=0, atol=bound)


@numba.njit
def both_products(out, a, b, square):
    multiply(out, a, b)
    adjoint_product(square, a, out, -1)


@pytest.mark.parametrize("dtype", ["f8", "c8"])
def test_products_of_slices_are_numpys(dtype):
    rng = np.random.default_rng(0)
    for rows, terms, columns in [(1, 1, 1), (2, 5, 7), (3, 2, 8), (4, 9, 9), (11, 3, 35)]:
        whole = gaussian(rng, 4, 12, 40)
        whole = (whole if "c" in dtype else whole.real).astype(dtype)
        expected, shapes = whole.copy(), [(rows, columns), (rows, terms), *[(terms, columns)] * 2]
        (out, a, b, square), given = (
            [x[1 : 1 + m, 2 : 2 + n] for x, (m, n) in zip(each, shapes, strict=True)]
            for each in (expected, whole)
        )
        out[:] = a @ b
        square -= a.conj().T @ out
        both_products(*given)
        np.testing.assert_allclose(whole, expected, atol=1e-4)


@numba.njit
def copy_first_row(source, out):
    write(out, 0, 0, read(source, 0, 0))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_a_write_stops_at_the_end_of_its_row(dtype):
    source = (np.arange(1, 21) * (1 + 2j if "c" in dtype else 1)).astype(dtype)[None]
    for length in range(1, 20):
        out, expected = np.zeros((2, 2, 24), dtype)
        copy_first_row(source, out[:, 3 : 3 + length])
        expected[0, 3 : 3 + min(length, 16)] = source[0, : min(length, 16)]
        np.testing.assert_array_equal(out, expected)


def test_a_slot_takes_every_kernel_and_gets_the_llrs_of_torch(monkeypatch):
    grid = comb_grid(np.random.default_rng(0), 3, subcarriers=50)
    sent = send(2, 6, snr_db=18, grid=grid, distortion=0.02, interferers=1, sector=0.3)
    rx, ran, run = shipped(subband=20), set(), compiled.run
    monkeypatch.setattr(compiled, "run", lambda *given: (ran.add(given[0]), run(*given)))
    with use_compiled(False):
        expected = rx(sent.y, grid)
    assert not ran
    found = rx(sent.y, grid)
    assert len(ran) == 13 and expected.distortion_var.any()
    torch.testing.assert_close(found.distortion_var, expected.distortion_var, rtol=1e-3, atol=0)
    assert (found.llr - expected.llr).abs().mean() < 1e-3
    torch.testing.assert_close(found.channel, expected.channel, rtol=0, atol=1e-3)


def test_threads_that_share_a_receiver_get_their_own_results():
    rx, sent = shipped(), send(4)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(torch.no_grad()(lambda y: rx(y, sent.grid).llr), sent.y))
    assert all(torch.equal(own, rx(y, sent.grid).llr) for own, y in zip(found, sent.y, strict=True))


def test_a_call_without_gradients_leaves_tensors_that_serve_gradients():
    sent, seen = send(1, distortion=0.02, snr_db=25), []
    rx = uv.receiver("slot_vmbp", constellation="16qam", iterations=1)
    with torch.inference_mode():
        rx(sent.y, sent.grid)
    with torch.no_grad():
        out = rx(sent.y, sent.grid)
        with rx.beam.register_forward_pre_hook(lambda _, given: seen.extend(given)):
            rx(sent.y, sent.grid)
    seen += [out.llr, out.symbols, out.channel, out.noise_var, out.distortion_var]
    assert not any(x.is_inference() for x in seen)
    y = sent.y.requires_grad_()
    rx(y, sent.grid).llr.square().sum().backward()
    assert y.grad.any()


def test_a_transform_of_torch_gets_the_gradient_of_backward():
    sent, rx = send(1, distortion=0.02, snr_db=12), shipped()

    def loss(y):
        return rx(y, sent.grid).llr.tanh().square().sum()

    y = sent.y.clone().requires_grad_()
    loss(y).backward()
    torch.testing.assert_close(
        torch.func.grad(loss)(sent.y), y.grad, rtol=0, atol=0.01 * y.grad.abs().max().item()
    )
