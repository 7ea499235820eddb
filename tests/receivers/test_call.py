"""The receiver's call: its arguments, its result, and the input that it refuses."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfolded_vmbp as uv
from tests.receivers.support import comb_grid, send, shipped
from tests.support import command, decoder_prior, known

SENT = send(slots=6)
PILOTS, DATA = SENT.grid.pilots, SENT.grid.data


def changed(x, index, value):
    x = x.clone()
    x[index] = value
    return x


@pytest.mark.parametrize(
    ("pilots", "data", "message"),
    [
        (PILOTS[0], DATA, r"pilots must hold the values sent, as \[K, T, F\]"),
        (PILOTS != 0, DATA, "pilots must hold the values sent"),
        (PILOTS, DATA.T, r"data must have the shape \[T, F\] = \[14, 48\]"),
        (PILOTS, DATA * 3, "data must be a mask"),
        (changed(PILOTS, 1, 0), DATA, "Stream 1 has no pilots"),
        (changed(PILOTS, (0, 2, 0), torch.nan), DATA, "pilots must be finite, got 1"),
        (
            PILOTS,
            changed(DATA, (2, 5), True),
            "both data and a pilot, the first at symbol 2 and su",
        ),
    ],
)
def test_a_bad_grid_is_refused_by_name(pilots, data, message):
    with pytest.raises(uv.InputError, match=message):
        uv.Grid(pilots, data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": SENT.y.mT}, r"y must have shape \[..., N, T, F\] = \[..., N, 14, 48\]"),
        ({"y": SENT.y[0, 0]}, "y must have shape"),
        ({"y": changed(SENT.y, (0, 0, 0, 0), torch.inf)}, "y must be finite, got 1"),
        ({"grid": SENT.h}, "grid must be a uv.Grid"),
        ({"noise_var": -1}, "noise_var must be finite and not negative"),
        ({"noise_var": [1, 2]}, r"noise_var must broadcast to \[6\]"),
        ({"distortion_var": torch.nan}, "distortion_var must be finite"),
        ({"prior": torch.zeros(576, 2, 2)}, r"prior must have shape .* 576, 2, 4\]"),
        ({"prior": torch.full((576, 2, 4), torch.nan)}, "prior must not be NaN"),
    ],
)
def test_a_bad_call_is_refused_by_name(arguments, message):
    with pytest.raises(uv.InputError, match=message):
        shipped()(**{"y": SENT.y, "grid": SENT.grid} | arguments)


def test_a_receiver_and_a_detector_are_not_taken_for_each_other():
    with pytest.raises(uv.InputError, match=r"use uv\.receiver"):
        uv.detector("slot_vmbp")
    with pytest.raises(uv.InputError, match=r"use uv\.detector"):
        uv.receiver("lmmse")


@pytest.mark.parametrize("leading", [(), (6,), (2, 3), (0,)])
def test_the_result_has_the_callers_leading_axes(leading):
    y = SENT.y[: int(np.prod(leading))].reshape(*leading, 4, 14, 48)
    out = shipped()(y.numpy(), uv.Grid(PILOTS.numpy(), DATA.numpy().astype(np.uint8)))
    assert out.symbols.shape == (*leading, 576, 2) and out.symbols.dtype == torch.int64
    assert out.llr.shape == out.extrinsic.shape == (*leading, 576, 2, 4)
    assert out.channel.shape == (*leading, 4, 2, 14, 48)
    assert (out.noise_var.shape, out.distortion_var.shape) == (leading, (*leading, 2))


def assert_alike(llr, expected):
    """Rounding can tip a search, so a few vectors may differ."""
    assert ((llr - expected).abs() < 0.05).float().mean() > 0.995


def test_a_slots_result_depends_on_no_other_slot_nor_on_scale_or_precision():
    mixed = torch.cat([SENT.y[:1], 1e3 * send(1, snr_db=45, delay=0.2, interferers=1).y])
    rx = shipped()
    alone = rx(SENT.y[:1], SENT.grid)
    assert_alike(rx(mixed, SENT.grid).llr[:1], alone.llr)
    for scale in (1e-18, 1e15):
        out = rx(scale * SENT.y[:1], SENT.grid)
        assert_alike(out.llr, alone.llr)
        torch.testing.assert_close(out.channel / scale, alone.channel, rtol=0, atol=2e-3)
        torch.testing.assert_close(
            out.noise_var / scale / scale, alone.noise_var, rtol=1e-2, atol=0
        )
    double = rx(SENT.y[:1].to(torch.complex128), SENT.grid)
    assert (double.llr.dtype, double.channel.dtype) == (torch.float64, torch.complex128)
    assert_alike(double.llr, alone.llr)
    with torch.autocast("cpu"), torch.inference_mode():
        assert torch.equal(rx(SENT.y[:1], SENT.grid).llr, alone.llr)


def test_an_element_with_neither_data_nor_a_pilot_is_not_read():
    grid = uv.Grid(changed(PILOTS, (..., 24), 0), changed(DATA, (..., 24), False))
    y = send(grid=grid).y
    assert torch.equal(shipped()(changed(y, (..., 24), 1e6), grid).llr, shipped()(y, grid).llr)


def test_priors():
    rx, (y, grid, symbols, h, points, _) = shipped(), send(snr_db=4)
    plain = rx(y, grid)
    assert_alike(rx(y, grid, prior=torch.zeros(576, 2, 4)).llr, plain.llr)
    prior = decoder_prior(points, symbols, 4).float()
    helped = rx(y, grid, prior=prior)
    torch.testing.assert_close(helped.llr, helped.extrinsic + prior)
    sure = rx(y, grid, prior=known(points, symbols))
    assert torch.equal(sure.symbols, symbols) and sure.extrinsic.isfinite().all()
    errors = [(out.channel - h).abs().square().mean() for out in (sure, helped, plain)]
    assert errors[0] < errors[1] < errors[2]


def test_what_is_given_is_returned():
    out = shipped()(SENT.y, SENT.grid, noise_var=0.06, distortion_var=[0.001, 0])
    assert torch.equal(out.noise_var, torch.full((6,), 0.06))
    assert torch.equal(out.distortion_var, torch.tensor([0.001, 0]).expand(6, 2))


def test_the_grid_keeps_copies_and_the_result_can_be_pickled():
    pilots, data = PILOTS.clone(), DATA.clone()
    grid = uv.Grid(pilots, data)
    pilots.zero_(), data.zero_()
    out, expected = (
        pickle.loads(pickle.dumps(shipped()(SENT.y, grid))),
        shipped()(SENT.y, SENT.grid),
    )
    assert torch.equal(out.llr, expected.llr) and torch.equal(out.channel, expected.channel)


def test_threads_share_a_receiver():
    rx = shipped()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda y: rx(y, SENT.grid).llr, SENT.y))
    assert all(torch.equal(a, rx(y, SENT.grid).llr) for a, y in zip(together, SENT.y, strict=True))


def test_it_saves_and_loads_and_needs_no_sionna(tmp_path):
    path = uv.save(shipped("qpsk", space=False), tmp_path / "rx.ckpt")
    script = (
        f"import sys, torch, unfolded_vmbp as uv; rx = uv.load({str(path)!r});"
        "rx.example_output('cpu'); print(rx.switches.space, rx.order, 'sionna' in sys.modules)"
    )
    assert command("-c", script).stdout.split() == ["False", "4", "False"]


@settings(max_examples=25)
@given(
    antennas=st.integers(1, 9),
    streams=st.integers(1, 4),
    symbols=st.integers(1, 20),
    subcarriers=st.sampled_from([1, 2, 5, 12, 31, 64, 210]),
    snr_db=st.sampled_from([-20, 5, 30, 200]),
    points=st.sampled_from(["bpsk", "8psk", "64qam", "16apsk"]),
    seed=st.integers(0, 99),
)
def test_any_grid_gives_finite_results(
    antennas, streams, symbols, subcarriers, snr_db, points, seed
):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(3, size=(symbols, subcarriers), p=[0.25, 0.65, 0.1])
    pilots = np.exp(6j * rng.random((streams, *kinds.shape))) * (kinds == 0)
    pilots *= rng.random(pilots.shape) < 0.6
    pilots[:, 0, 0], kinds[0, 0] = 1, 0
    sent = send(1, antennas, snr_db=snr_db, points=points, grid=uv.Grid(pilots, kinds == 1))
    out = shipped(points)(sent.y, sent.grid)
    for value in (out.llr, out.channel, out.noise_var, out.distortion_var):
        assert value.isfinite().all()


def test_silence_gives_no_information():
    out = shipped()(torch.zeros(4, 14, 48), comb_grid(np.random.default_rng(0), 2))
    assert out.llr.abs().max() < 0.1 and not out.channel.any()
