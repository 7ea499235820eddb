"""The 3GPP channels, and what follows from their coming in drops."""

import numpy as np
import pytest
import torch
from sionna.phy import config

import unfolded_vmbp as uv
from tests.support import counts, gaussian, run_sweep, run_training
from unfolded_vmbp.channels import scenario
from unfolded_vmbp.channels.base import SPLITS
from unfolded_vmbp.channels.models.drops import Drops
from unfolded_vmbp.channels.models.tr38901 import CDL, UMa, UMi
from unfolded_vmbp.evaluation.results import merge

pytestmark = pytest.mark.usefixtures("no_plots")
SMALL = {"antennas": 8, "users": 2, "drops": 8}


@pytest.mark.parametrize("model", [UMa, UMi, CDL])
def test_drops_are_seeded_shared_by_no_split_and_leave_the_generators_alone(model):
    before = torch.get_rng_state(), config.torch_rng("cpu").get_state()
    one, same, other = (model(**SMALL, seed=seed, cache=False) for seed in (0, 0, 1))
    pools = [*map(one.pool, SPLITS), other.pool("train")]
    assert np.array_equal(same.pool("validation"), pools[1]) and pools[0].shape == (8, 12, 8, 2)
    assert len(np.unique(np.concatenate(pools)[:, 0, 0, 0])) == 32
    np.testing.assert_allclose(np.linalg.norm(pools[0], axis=2), 1, rtol=1e-5)
    assert torch.equal(before[0], torch.get_rng_state())
    assert torch.equal(before[1], config.torch_rng("cpu").get_state())


def test_the_cache_serves_only_the_same_drops_and_mends_itself(tmp_path, monkeypatch):
    def pool(**keys):
        return UMa(**SMALL, cache=str(tmp_path), **keys).pool("train")

    first = pool()
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-50])
    assert np.array_equal(pool(), first)
    assert not np.allclose(pool(carrier_frequency=28e9), first)
    monkeypatch.setattr(UMa, "make", None)
    assert np.array_equal(pool(), first)
    power = np.linalg.norm(pool(normalize="user"), axis=2) ** 2
    assert np.allclose(power.mean(axis=1), 1) and power.std() > 0.05


def test_a_subclass_has_drops_of_its_own(tmp_path):
    class Scaled(UMa):
        gain = 2

        def make(self, count, seed):
            return self.gain * super().make(count, seed)

    class Stated(Scaled):
        recipe = property(lambda self: super().recipe)

    def pool(model):
        return model(**SMALL, normalize="none", cache=str(tmp_path)).pool("train")

    stock = pool(UMa)
    for Scaled.gain in (2, 4):
        assert np.array_equal(pool(Scaled), Scaled.gain * stock)
    assert np.array_equal(pool(Stated), 4 * stock)
    assert np.array_equal(pool(UMa), stock) and len(list(tmp_path.iterdir())) == 2


def test_a_line_of_sight_comes_from_its_angle():
    line = {"model": "D", "rows": 1, "polarization": "single", "pattern": "omni", "cache": False}
    h = CDL(**SMALL, **line, angles=[25, 25]).pool("train")
    step = np.angle((h[:, :, 1:] * h[:, :, :-1].conj()).sum())
    assert np.degrees(np.arcsin(step / np.pi)) == pytest.approx(25, abs=1.5)


def test_subcarriers_are_alike_over_a_narrow_band_and_path_loss_shows():
    def likeness(bandwidth):
        h = UMi(**SMALL, bandwidth=bandwidth, cache=False).pool("train")
        return np.abs((h[:, 0] * h[:, -1].conj()).sum(axis=1)).mean()

    assert likeness(1e4) > 0.99 and likeness(1e8) < 0.8
    assert UMa(**SMALL, path_loss=True, normalize="none", cache=False).column_power < 1e-6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["antennas=7"], "polarization=single"),
        (["channel.rows=3"], "does not divide"),
        (["channel.drops=[1,2]"], "three for training"),
        (["channel.carrier_frequency=3.5"], "carrier_frequency"),
        (["channel.indor_share=0"], "channel argument 'indor_share'.*indoor_share"),
    ],
)
def test_mistakes_are_named(keys, message, tmp_path):
    with pytest.raises(uv.InputError, match=message):
        run_sweep(tmp_path, "channel=uma", *keys)


def test_a_detector_trains_and_a_coded_link_runs_on_them(tmp_path):
    link = ["channel=cdl", "channel.drops=8", f"channel.cache='{tmp_path}'", "constellation=qpsk"]
    best = run_training(tmp_path / "a", *link, "model=gram_vmbp", "model.iterations=2")
    coded = ["link=coded", "code.length=96", f"detectors=['{best}']", "snr_db=[-5,25]"]
    results = run_sweep(tmp_path / "b", *link, *coded)
    assert [round(row["bler"]) for row in results.rows()] == [1, 0]
    assert all(tally.units <= 8 for (tally,) in results.counts.values())


class Alike(Drops):
    """All subcarriers of a drop are one channel: the worst case for an interval."""

    def __init__(self, antennas, users, seed, normalize="none"):
        super().__init__(antennas, users, 40, 4, normalize, seed, False)

    def make(self, count, seed):
        return gaussian(np.random.default_rng(seed), count, 1, 1, 1).repeat(4, axis=1)


def test_intervals_allow_for_a_drop_coming_up_again(tmp_path, monkeypatch):
    monkeypatch.setitem(scenario.CHANNELS, "rayleigh", Alike)
    keys = {"antennas": 1, "users": 1, "order": 2, "detectors": ["zf"], "snr_db": 0}
    keys |= {"min_errors": 1e9, "max_vectors": 8000, "iteration_snr_db": None}
    rows = [
        uv.sweep(channel={"name": "rayleigh", "seed": seed, "normalize": "none"}, **keys).rows[0]
        for seed in range(25)
    ]
    exact = (1 - 0.5**0.5) / 2  # BPSK in Rayleigh fading at 0 dB
    assert sum(row["ser_low"] < exact < row["ser_high"] for row in rows) >= 23
    assert sum(abs(row["ser"] - exact) < 2 * (exact / 8000) ** 0.5 for row in rows) < 15
    one = ["antennas=1", "users=1", "channel.seed=0", "min_errors=1e9", "block_length=3"]
    whole = counts(run_sweep(tmp_path / "whole", *one))
    run_sweep(tmp_path, *one, "shard=0", "max_vectors=100")
    assert counts(run_sweep(tmp_path, *one, "shard=0", "resume=true")) == whole
    run_sweep(tmp_path, *one, "shard=1")
    merged = merge([tmp_path / "shard-0", tmp_path / "shard-1"])
    assert {tally.units for (tally,) in merged.counts.values()} == {40}
