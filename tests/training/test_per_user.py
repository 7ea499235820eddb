"""Training with a constellation for each user."""

import math

import numpy as np
import pytest
import torch

import unfolded_vmbp as uv
from unfolded_vmbp.channels.models.mixed_slots import MixedSlots
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.runs import keywords
from unfolded_vmbp.training.constellation_mix import ConstellationMix
from unfolded_vmbp.training.objectives import batches, slot, slots
from unfolded_vmbp.training.recipe import Recipe

MIX = ["qpsk", "64qam", "qpsk"]
SHORT = {"max_steps": 4, "val_check_interval": 4, "enable_progress_bar": False}
SMALL = {"model": "gram_vmbp", "antennas": 8, "users": 3, "trainer": SHORT, "batch_size": 32}
SMALL |= {"validation_vectors": 64, "calibration_steps": 2, "prior_share": 0.5}


def test_a_list_in_the_mix_keeps_its_least_spacing_over_the_noise_and_has_padded_priors():
    config = keywords.config("train", SMALL | {"constellation": "qpsk", "constellations": [MIX]})
    scenario, recipe = Scenario.from_config(config), Recipe.from_config(config)
    ((listed, shifted),) = ConstellationMix.from_config(config).scenarios(scenario, recipe)
    assert shifted.snr_db[0] - recipe.snr_db[0] == pytest.approx(10 * math.log10(21))
    batch = batches.training_batch(listed, shifted, 0, prior_share=1)
    assert batch.symbols[..., ::2].max() == 3 < batch.symbols[..., 1].max()
    assert batch.prior[..., :2].all() and not batch.prior[:, :, ::2, 2:].any()


def test_a_detector_trains_resumes_and_is_swept_on_its_list(tmp_path, no_plots):
    keys = SMALL | {"constellation": MIX, "constellations": [MIX, "16qam"], "output_dir": tmp_path}
    trained, last = uv.train(**keys), uv.load(tmp_path / "last.ckpt").state_dict()
    start = uv.detector("gram_vmbp", **trained.arguments).state_dict()
    assert all(value.isfinite().all() for value in trained.state_dict().values())
    assert any(not torch.equal(value, last[name]) for name, value in start.items())
    uv.train(**keys, resume=True)
    with pytest.raises(uv.InputError, match="constellations"):
        uv.train(**keys | {"constellations": [MIX[::-1][1:] + MIX[:1], "16qam"]}, resume=True)
    quick = {"snr_db": 10, "iteration_snr_db": None, "max_vectors": 8, "compiled": False}
    results = uv.sweep(checkpoint=tmp_path / "best.ckpt", **quick)
    assert {row["constellation"] for row in results.by_constellation} == {"qpsk", "64qam"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"constellation": MIX[:2]}, "lists 2 users, but users=3"),
        ({"constellations": ["qpsk", MIX * 2]}, "lists 6 users, but users=3"),
        ({"constellation": MIX, "model": "oampnet"}, "takes one for each user"),
        ({"constellations": [MIX], "model": "oampnet"}, "takes one for each user"),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, keys, message):
    with pytest.raises(uv.InputError, match=message):
        uv.train(**SMALL | keys, output_dir=tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_a_training_slot_sends_each_streams_points_and_pilots_at_their_energy(monkeypatch):
    for share in ("_STRONG_SHARE", "_DISTORTED_SHARE", "_INTERFERED_SHARE"):
        monkeypatch.setattr(slots, share, 0)
    points = uv.constellation(["qpsk", {"points": [-3, 3]}, "64qam"])
    channel = MixedSlots([8, 8], [0.1, 0.6], 0).with_users(3)
    drawn = slots.draw_slot(channel, points, np.random.default_rng(0), (15, 15), 1)
    peaks = drawn.grid.pilots.abs().amax(dim=(1, 2))
    assert (peaks / peaks[0]).tolist() == pytest.approx([1, 3, 1])
    x = torch.stack([own.points[drawn.symbols[:, k]] for k, own in enumerate(points.each)])
    noise = drawn.y[:, drawn.grid.data] - (drawn.h[..., drawn.grid.data] * x).sum(dim=1)
    assert noise.abs().square().mean() == pytest.approx(drawn.noise_var, rel=0.1)
    right = 99.0 * points.without_padding(2 * points.bits_at(drawn.symbols) - 1)
    right[:, 0] = 0
    assert slot._bit_loss(right, points, drawn.symbols) == pytest.approx(2 / 9)


def test_a_receiver_trains_on_a_list(tmp_path):
    keys = {"batch_size": 1, "validation_vectors": 1, "channel": {"antenna_range": [4, 6]}}
    keys |= {"constellation": MIX, "constellations": None, "prior_share": 0.5, "trainer": SHORT}
    uv.train(model="slot_vmbp", experiment="general", output_dir=tmp_path, **keys)
    last = uv.load(tmp_path / "last.ckpt")
    assert last.constellation == uv.constellation(MIX)
    assert last.joint_scalars.raw.isfinite().all() and last.joint_scalars.raw.any()
