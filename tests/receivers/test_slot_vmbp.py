"""The shipped receiver, on channels that it was not trained on."""

import numpy as np
import pytest
import torch

import unfolded_vmbp as uv
from tests.receivers.support import comb_grid, send, shipped


def gmi(sent, **arguments):
    return sent.gmi(shipped(sent.points, **arguments)(sent.y, sent.grid).llr)


@pytest.mark.parametrize(
    "case",
    [
        {"antennas": 4, "streams": 2, "snr_db": 6},
        {"antennas": 16, "streams": 4, "snr_db": 4, "points": "64qam"},
        {"antennas": 2, "streams": 1, "snr_db": 0, "points": "qpsk"},
        {"antennas": 5, "streams": 3, "snr_db": 6, "points": "8psk", "doppler": 0.015},
        {"antennas": 4, "streams": 2, "snr_db": 6, "delay": 0.2},
    ],
)
def test_it_is_near_perfect_csi_and_measures_the_noise(case):
    sent = send(4, **case)
    out = shipped(sent.points)(sent.y, sent.grid)
    assert 0 < sent.gmi(sent.with_perfect_csi().llr) - sent.gmi(out.llr) < 0.04
    assert out.noise_var.mean().item() == pytest.approx(sent.noise_var, rel=0.12)
    assert (out.channel - sent.h).abs().square().mean() < 0.06 * sent.noise_var


def test_a_wide_band_in_overlapping_sub_bands():
    sent = send(1, snr_db=6, grid=comb_grid(np.random.default_rng(0), 2, subcarriers=409))
    assert sent.gmi(sent.with_perfect_csi().llr) - gmi(sent) < 0.025


@pytest.mark.parametrize("snr_db", [30, 50, 300])
def test_there_is_no_floor(snr_db):
    sent = send(3, 8, 4, snr_db, "64qam", delay=0.1)
    assert torch.equal(shipped("64qam")(sent.y, sent.grid).symbols, sent.symbols)


def test_a_preamble_and_pilot_tones_follow_a_frequency_offset():
    pilots, data = np.zeros((2, 40, 53)), np.ones((40, 53), bool)
    pilots[0, :2], pilots[1, 2:4], pilots[:, 4:, 5::14] = 1, 1, 1
    data[:4], data[:, 5::14] = False, False
    sent = send(3, 6, snr_db=20, grid=uv.Grid(pilots, data), doppler=0)
    turn = torch.exp(2j * torch.pi * 0.01 * torch.arange(40))[:, None]
    assert torch.equal(shipped()(sent.y * turn, sent.grid).symbols, sent.symbols)


@pytest.mark.parametrize(
    ("part", "case", "gain"),
    [
        ({"profiles": False}, {"snr_db": 2, "antennas": 8, "streams": 4, "delay": 0.005}, 0.005),
        ({"space": False}, {"snr_db": -9, "antennas": 64, "streams": 4, "sector": 0.1}, 0.01),
        ({"interference": False}, {"snr_db": 6, "antennas": 8, "interferers": 2}, 0.3),
        ({"distortion": False, "interference": False}, {"snr_db": 35, "distortion": 0.04}, 0.02),
        (
            {"leave_one_out": False},
            {"snr_db": -9, "antennas": 64, "streams": 4, "delay": 0.15},
            0.005,
        ),
    ],
)
def test_each_part_gains_where_it_is_meant_to(part, case, gain):
    sent = send(4, **case)
    assert gmi(sent) > gmi(sent, **part) + gain


def test_the_joint_layers_gain_on_a_fast_channel():
    sent, found = send(4, 8, 4, 3, doppler=0.02), []
    for iterations in (0, 2):
        rx = uv.receiver("slot_vmbp", constellation="16qam", iterations=iterations)
        found.append(sent.gmi(rx.requires_grad_(False)(sent.y, sent.grid).llr))
    assert found[1] > found[0] + 0.01


def test_distortion_is_measured_for_each_stream_and_not_taken_for_interference():
    sent = send(4, 8, 3, 30, distortion=[0.02, 0, 0.005], delay=0.1)
    out = shipped()(sent.y, sent.grid)
    np.testing.assert_allclose(out.distortion_var.mean(0), [0.02, 0, 0.005], rtol=0.15, atol=3e-4)
    assert out.noise_var.mean() < 2 * sent.noise_var


@pytest.mark.parametrize("snr_db", [50, 80])
def test_distortion_far_above_the_noise_is_not_whitened_away(snr_db):
    grid = comb_grid(np.random.default_rng(0), 1, pilot_symbols=(2,))
    sent = send(12, 16, 1, snr_db, grid=grid, distortion=0.02)
    out, plain = (shipped(interference=x)(sent.y, grid) for x in (True, False))
    assert sent.gmi(out.llr) > sent.gmi(plain.llr) - 0.002 and out.noise_var.max() < 0.01


def test_interference_counts_in_the_noise_and_is_not_taken_for_distortion():
    sent = send(4, 8, 2, 15, interferers=2)
    out = shipped()(sent.y, sent.grid)
    assert out.noise_var.mean().item() == pytest.approx(21 * sent.noise_var, rel=0.15)
    assert out.distortion_var.max() < 0.003


@pytest.mark.parametrize("noise_var", [0, 1e-4])
def test_an_understated_noise_does_no_harm(noise_var):
    sent = send(4, snr_db=6)
    assert sent.gmi(shipped()(sent.y, sent.grid, noise_var).llr) > gmi(sent) - 0.01


def test_a_silent_user_harms_no_other():
    sent = send(4, 8, 3, 3, gains=[1, 0, 1])
    out = shipped()(sent.y, sent.grid)
    assert out.llr.isfinite().all() and sent.gmi(out.llr, 1) > -0.02
    assert sent.gmi(out.llr, [0, 2]) > sent.gmi(sent.with_perfect_csi().llr, [0, 2]) - 0.03


@pytest.mark.parametrize("sector", [None, 0.5])
def test_a_dead_antenna_is_as_none(sector):
    sent = send(4, 8, 2, 3, sector=sector)
    y = sent.y.clone()
    y[:, -1] = 0
    out, fewer = (shipped()(x, sent.grid) for x in (y, y[:, :-1]))
    assert not out.channel[:, -1].any() and sent.gmi(out.llr) > sent.gmi(fewer.llr) - 0.005


def test_guard_bands_and_unused_resource_blocks_do_no_harm():
    full, used = (
        comb_grid(np.random.default_rng(0), 2, subcarriers=480),
        torch.arange(480) // 160 == 1,
    )
    sent = send(1, snr_db=8, grid=uv.Grid(full.pilots * used, full.data & used))
    assert sent.gmi(sent.with_perfect_csi().llr) - gmi(sent) < 0.03


@pytest.mark.parametrize(
    "gains_db", [[0, 0, 0, -20], np.linspace(-3, 3, 8), np.linspace(-10, 10, 16)]
)
def test_antennas_with_unequal_gains(gains_db):
    gains = 10 ** (torch.tensor(gains_db, dtype=torch.float32)[:, None, None] / 20)
    sent = send(4, len(gains), snr_db=14 - 10 * np.log10(len(gains)))
    out = shipped()(sent.y * gains, sent.grid)
    assert sent.gmi(out.llr) > gmi(sent) - 0.012 and not out.distortion_var.any()
    assert out.noise_var.mean().item() == pytest.approx(
        sent.noise_var * gains.square().mean().item(), rel=0.15
    )
    assert (out.channel / gains[:, None] - sent.h).abs().square().mean() < 0.06 * sent.noise_var


def test_block_fading_with_as_few_pilots_as_streams():
    pilots, data = np.zeros((4, 104, 1), complex), np.arange(104)[:, None] > 3
    pilots[:, :4, 0] = np.fft.fft(np.eye(4))
    sent = send(16, 8, snr_db=14, grid=uv.Grid(pilots, data), doppler=0)
    assert (shipped()(sent.y, sent.grid).symbols != sent.symbols).float().mean() < 0.003


def test_points_and_pilots_in_fixed_point_units():
    sent, qam = send(distortion=0.01, snr_db=30), uv.constellation("16qam")
    large = uv.constellation(1000 * qam.points, qam.labels)
    usual = shipped()(sent.y, sent.grid)
    out = shipped(large)(sent.y, uv.Grid(1000 * sent.grid.pilots, sent.grid.data))
    assert (out.symbols != usual.symbols).float().mean() < 0.002 and usual.distortion_var.all()
    torch.testing.assert_close(out.channel * 1000, usual.channel, rtol=0, atol=5e-3)
    torch.testing.assert_close(out.distortion_var / 1e6, usual.distortion_var, rtol=0.05, atol=0)


def test_a_weak_stream_under_the_cover_code_of_one_40_db_stronger():
    pilots, data = np.zeros((2, 14, 48)), np.ones((14, 48), bool)
    pilots[:, [2, 11]], data[[2, 11]] = 1, False
    pilots[1, :, 1::2] *= -1
    sent = send(4, snr_db=12, grid=uv.Grid(pilots, data), gains=[100, 1])
    assert (
        sent.gmi(shipped()(sent.y, sent.grid).llr, 1)
        > sent.gmi(sent.with_perfect_csi().llr, 1) - 0.03
    )


def test_interference_where_the_last_subcarriers_have_no_data():
    full = comb_grid(np.random.default_rng(0), 2, subcarriers=49)
    sent = send(1, 8, grid=uv.Grid(full.pilots, full.data & (torch.arange(49) < 48)), interferers=1)
    assert gmi(sent) > 0.95
