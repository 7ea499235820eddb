"""``slot_vmbp`` with a constellation for each stream."""

import pytest
import torch

import unfolded_vmbp as uv
from tests.receivers.support import send, shipped

MIX = ["64qam", "qpsk", "16qam"]


def test_it_is_near_perfect_csi_for_every_stream_and_pads_with_zeros():
    sent = send(antennas=8, streams=3, snr_db=6, points=MIX)
    out, perfect = shipped(MIX)(sent.y, sent.grid), sent.with_perfect_csi().llr
    for k, own in enumerate(sent.points.each):
        assert sent.gmi(out.llr, k) > sent.gmi(perfect, k) - 0.04
        assert not out.llr[:, :, k, own.bits :].any() and out.symbols[:, :, k].max() < own.order


def test_a_prior_helps_and_its_padding_is_ignored():
    sent, rx = send(antennas=3, streams=3, snr_db=12, points=MIX), shipped(MIX)
    prior = torch.where(sent.points.bits_at(sent.symbols) == 1, torch.inf, -torch.inf)
    prior[:, :, 0] = 0
    out, clean = (
        rx(sent.y, sent.grid, prior=x) for x in (prior, sent.points.without_padding(prior))
    )
    assert torch.equal(out.llr, clean.llr) and not out.llr[:, :, 1, 2:].any()
    assert torch.equal(out.symbols[..., 1:], sent.symbols[..., 1:])
    assert sent.gmi(out.llr, 0) > sent.gmi(rx(sent.y, sent.grid).llr, 0) + 0.03


def test_a_stream_of_louder_points_on_a_weaker_channel_is_received_alike():
    sent = send(antennas=8, streams=3, snr_db=25, points=MIX, distortion=0.02)
    gains = torch.tensor([0.5, 4.0, 1.0])
    pairs = zip(sent.points.each, gains, strict=True)
    scaled = [uv.constellation(own.points * gain, own.labels) for own, gain in pairs]
    grid = uv.Grid(sent.grid.pilots * gains[:, None, None], sent.grid.data)
    usual, out = shipped(MIX)(sent.y, sent.grid), shipped(scaled)(sent.y, grid)
    assert sent.gmi(out.llr) == pytest.approx(sent.gmi(usual.llr), abs=0.003)
    assert usual.distortion_var.all()
    torch.testing.assert_close(
        out.distortion_var / gains**2, usual.distortion_var, rtol=0.1, atol=0
    )
    error = out.channel * gains[:, None, None] - usual.channel
    assert error.abs().square().mean() < 1e-4


def test_it_is_saved_and_takes_only_a_grid_of_as_many_streams(tmp_path):
    uv.save(shipped(MIX), tmp_path / "mine.ckpt")
    rx, sent = uv.load(tmp_path / "mine.ckpt"), send(streams=2)
    assert rx.constellation == uv.constellation(MIX)
    with pytest.raises(uv.InputError, match=r"lists 3 users.*K = 2"):
        rx(sent.y, sent.grid)
