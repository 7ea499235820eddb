import numpy as np
import pytest
import torch
from scipy import linalg, stats

import unfolded_vmbp as uv
from tests.support import gaussian, points
from unfolded_vmbp.channels.base import SPLITS, stream
from unfolded_vmbp.channels.files.file import FileChannels
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.cli import launch
from unfolded_vmbp.links.draws import draw_blocks


def channel_of(experiment, *overrides):
    return Scenario.from_config(
        launch.plain(launch.compose("evaluate", [f"experiment={experiment}", *overrides]))
    ).channel


def power(h):
    return (np.abs(h) ** 2).sum(axis=-2)


@pytest.mark.parametrize(
    ("name", "condition"), [("aoa_low", 1.216), ("aoa_medium", 201.7), ("aoa_high", 4.68e4)]
)
def test_condition_numbers_are_the_papers(name, condition):
    (h,) = channel_of(name).draw(stream(0, "train"), 1, "train")
    assert np.linalg.cond(h.astype(complex)) == pytest.approx(condition, rel=2e-3)


@pytest.mark.parametrize("name", ["rayleigh", "aoa_random", "aoa_high", "overloaded"])
def test_columns_have_unit_norm(name):
    channel = channel_of(name)
    assert channel.unit_norm
    np.testing.assert_allclose(power(channel.draw(stream(0, "train"), 5, "train")), 1, rtol=1e-5)


def test_random_angles_and_phases_are_uniform():
    h = channel_of("aoa_random").draw(stream(0, "train"), 1000, "train")
    degrees = np.degrees(np.arcsin(np.angle(h[:, 1] / h[:, 0]) / np.pi))
    np.testing.assert_allclose(np.quantile(degrees, [0, 0.25, 0.5, 1]), [-60, -30, 0, 60], atol=1.5)
    assert abs(h[:, 0].mean()) * 8 < 0.03


def test_the_mix_covers_its_ranges():
    channel = channel_of("general")
    draws = [channel.draw(stream(0, "train", i), 2, "train") for i in range(150)]
    antennas, users = np.transpose([h.shape[1:] for h in draws])
    spread = np.concatenate([10 * np.log10(power(h).max(-1) / power(h).min(-1)) for h in draws])
    assert 16 <= antennas.min() < 20 and 220 < antennas.max() <= 256
    assert 0.45 < (users / antennas).max() <= 0.5
    assert spread.min() < 0.01 and 18 < spread.max() <= 20.01


def test_noise_and_estimation_error_have_the_stated_variances():
    draw = draw_blocks(channel_of("imperfect_csi"), 8, stream(0, "train"), "train", 100, 10, True)
    clean = (draw.h.numpy() @ points(8)[draw.symbols.numpy()][..., None])[..., 0]
    assert np.var(draw.received(0.3).numpy() - clean) == pytest.approx(0.3, rel=0.02)
    assert torch.var(draw.estimate(0.2) - draw.h) == pytest.approx(0.2, rel=0.02)
    assert torch.var(draw.h) == pytest.approx(1, rel=0.02)


def sample(*overrides, count=4000):
    channel = channel_of("rayleigh", "antennas=4", "users=3", *overrides)
    return channel, channel.draw(stream(0, "train"), count, "train")


@pytest.mark.parametrize("correlation", [0, 0.7, 1])
def test_kronecker_has_the_product_covariance(correlation):
    _, h = sample("channel=kronecker", f"channel.correlation={correlation}", count=40_000)
    sides = [linalg.toeplitz(float(correlation) ** np.arange(size)) for size in (4, 3)]
    flat = h.reshape(len(h), -1)
    np.testing.assert_allclose(4 * flat.T @ flat.conj() / len(h), np.kron(*sides), atol=0.025)
    np.testing.assert_allclose(4 * flat.T @ flat / len(h), 0, atol=0.025)


def test_iid_columns_are_not_normalised():
    channel, h = sample("channel=iid")
    assert not channel.unit_norm
    assert stats.kstest(power(h).ravel(), stats.gamma(4, scale=1 / 4).cdf).pvalue > 0.01


def test_rician_has_its_k_factor_and_its_angle():
    _, h = sample("channel=rician", "channel.k_factor=3", "channel.angles=30")
    law = stats.rice(6**0.5, scale=8**-0.5)
    assert stats.kstest(2 * np.abs(h[:, 1]).ravel(), law.cdf).pvalue > 0.01
    # At 30° the direct path, 3/4 of the power, turns by 90° from one antenna to the next.
    assert 4 * (h[:, 1:] * h[:, :-1].conj()).mean() == pytest.approx(0.75j, abs=0.02)


@pytest.mark.parametrize("normalize", ["unit", "relative", "none"])
@pytest.mark.parametrize("name", ["rayleigh", "iid", "kronecker", "rician"])
def test_the_column_power_is_as_stated(name, normalize):
    channel, h = sample(f"channel={name}", f"channel.normalize={normalize}")
    assert h.dtype == np.complex64
    assert power(h).mean() == pytest.approx(channel.column_power, rel=0.02)
    assert np.allclose(power(h), 1) == channel.unit_norm == (normalize == "unit")
    assert np.allclose(power(h).mean(axis=-1), 1) == (normalize != "none")


def test_own_points_are_sent_as_given_and_equally_often():
    own = np.array([3, 1j, -2, 1 - 1j])
    channel = channel_of("rayleigh", "users=2")
    draw = draw_blocks(channel, uv.constellation(own), stream(0, "train"), "train", 100, 20)
    sent = (np.linalg.pinv(draw.h.numpy()) @ draw.received(0).numpy()[..., None])[..., 0]
    np.testing.assert_allclose(sent, own[draw.symbols], atol=1e-5)
    assert draw.order == 4 and stats.chisquare(np.bincount(draw.symbols.ravel())).pvalue > 0.01


def test_streams_repeat_and_never_meet():
    places = [
        (seed, split, i, j) for seed in (0, 1) for split in SPLITS for i in (0, 1) for j in (0, 1)
    ]
    values = [stream(*place).integers(2**62, size=50) for place in places]
    assert len(np.unique(values)) == 50 * len(places)
    assert (stream(*places[0]).integers(2**62, size=50) == values[0]).all()


def from_file(tmp_path, h, users=None, **options):
    np.save(tmp_path / "h.npy", h)
    return FileChannels(None, users, str(tmp_path / "h.npy"), axes="rnk", **options)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("stored_users", [1, 6])
def test_parts_are_disjoint_and_users_distinct(tmp_path, stored_users, shuffle):
    numbered = np.arange(1, 50 * stored_users + 1).reshape(50, 1, stored_users) * np.ones(
        (4, 1), complex
    )
    channel = from_file(tmp_path, numbered, users=4, normalize="none", shuffle=shuffle)
    seen = []
    for split in SPLITS:
        drawn = channel.draw(stream(0, split), 400, split)[:, 0].real.astype(int) - 1
        assert all(len(set(users)) == 4 for users in drawn)
        seen.append(set((drawn // stored_users).flat))
    assert [len(part) for part in seen] == [30, 5, 15]
    assert len(set.union(*seen)) == 50


def test_normalisations(tmp_path):
    h = gaussian(np.random.default_rng(0), 1, 8, 3) * [1e-5, 1e-6, 3e-5]
    expected = {"unit": np.ones(3), "relative": power(h)[0] / power(h).mean(), "none": power(h)[0]}
    for mode, powers in expected.items():
        (drawn,) = from_file(tmp_path, h, normalize=mode).draw(stream(0, "train"), 1, "evaluation")
        np.testing.assert_allclose(power(drawn), powers, rtol=1e-5)


def test_padding_and_dead_users_are_skipped_and_counted(tmp_path, caplog):
    h = gaussian(np.random.default_rng(0), 10, 4, 2)
    h[:2, 3], h[5, :, 1] = np.nan, 0
    channel = from_file(tmp_path, h, split=None)
    assert (
        "Skipped 3 of 10" in caplog.text
        and "2 with NaN" in caplog.text
        and "1 with a dead" in caplog.text
    )
    assert np.isfinite(channel.draw(stream(0, "train"), 200, "train")).all()
    with pytest.raises(ValueError, match="None of the 2 realisations"):
        from_file(tmp_path, h[:2])


def test_a_file_that_is_too_small_says_what_to_do(tmp_path):
    h = gaussian(np.random.default_rng(0), 20, 4, 2)
    with pytest.raises(ValueError, match=r"users=3, but .* only 2"):
        from_file(tmp_path, h, users=3)
    with pytest.raises(ValueError, match=r"validation part .* has 2 .*channel.split=null"):
        from_file(tmp_path, h[..., :1], users=3).draw(stream(0, "train"), 1, "validation")
