import math
import shutil
import warnings

import numpy as np
import pytest
import scipy.io
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vmbp as uv
from tests.support import FIXTURES, TRAINABLE, gaussian, link, run_sweep, run_training
from unfolded_vmbp import checkpoint
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.cli import launch
from unfolded_vmbp.training.objectives import batches as data
from unfolded_vmbp.training.objectives import cross_entropy
from unfolded_vmbp.training.objectives.calibration import bit_loss
from unfolded_vmbp.training.objectives.losses import training_loss
from unfolded_vmbp.training.objectives.pruning import pruning_loss
from unfolded_vmbp.training.recipe import Recipe

pytestmark = pytest.mark.usefixtures("no_plots")
CROWDED = ["users=12", "antennas=10", "snr_db=[14,20]"]


def weights(path):
    return torch.cat([w.flatten() for w in checkpoint.read(path)["weights"].values()])


def parts(*overrides):
    config = launch.plain(launch.compose("train", ["antennas=16", "users=4", *overrides]))
    return Scenario.from_config(config), Recipe.from_config(config)


def test_a_short_run_improves_on_its_start(tmp_path):
    link_ = ["experiment=aoa_medium", "antennas=64", "users=16"]
    short = [
        "model.iterations=8",
        "batch_size=256",
        "validation_vectors=1000",
        "trainer.max_steps=80",
    ]
    best = run_training(
        tmp_path / "a", *link_, "model=gram_vmbp", *short, "trainer.val_check_interval=40"
    )
    detectors = f"detectors=['{best}','untrained:{best}']"
    trained, untrained = run_sweep(tmp_path / "b", *link_, "snr_db=20", detectors).rows()
    assert trained["ser_high"] < untrained["ser_low"] / 2


@pytest.mark.parametrize("name", TRAINABLE)
def test_every_model_trains_and_reloads(name, tmp_path):
    imperfect = ["csi_error_var=0.003", "block_length=8"] * name.startswith("joint")
    # A search learns only on a link so crowded that it has to prune.
    own = ["model.iterations=3"] if "iterations" in uv.detector(name).arguments else CROWDED
    best = run_training(tmp_path, f"model={name}", *own, *imperfect)
    for path in (best, tmp_path / "last.ckpt"):
        assert torch.load(path, weights_only=True)["unfolded_vmbp"]["format_version"] == 2
        assert uv.load(path)(*link()[:2], 0.1).llr.isfinite().all()
    last = uv.load(tmp_path / "last.ckpt")
    start = uv.detector(name, **last.arguments).learned_values()
    assert all(not torch.equal(values, start[key]) for key, values in last.learned_values().items())


def test_a_beam_learns_its_look_ahead_and_its_soft_output(tmp_path):
    crowded = [*CROWDED, "constellations=[8psk,16qam]"]
    best = run_training(tmp_path, "model=beam_vmbp", *crowded, "prior_share=0.5")
    start, last = uv.detector("beam_vmbp"), uv.load(tmp_path / "last.ckpt")
    assert (last.layer.look_ahead.trend != start.layer.look_ahead.trend).all()
    assert uv.load(best).calibration.output.any() and uv.load(best).paths == 16
    assert "log_weight/layer_03" in EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    with warnings.catch_warnings(action="error"):
        uv.load(best, constellation="64qam")
    with pytest.raises(ValueError, match="constellations"):
        run_training(tmp_path, "model=beam_vmbp", *crowded[:3], "prior_share=0.5", "resume=true")


@pytest.mark.parametrize("switch", ["look_ahead", "way_back", "weighing"])
def test_a_beam_trains_with_a_part_turned_off(switch, tmp_path):
    best = run_training(tmp_path, "model=beam_vmbp", f"model.{switch}=false", "trainer.max_steps=2")
    assert uv.load(best).arguments[switch] is False


def test_tensorboard_shows_the_run(tmp_path):
    run_training(tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    for name in ("trained", "untrained", "lmmse"):
        assert [event.step for event in events.Scalars(f"validation/ser_{name}")] == [0, 3, 6]
    assert len({event.value for event in events.Scalars("validation/ser_lmmse")}) == 1
    assert len(events.Scalars("train/loss")) == 6
    assert {"damping/layer_04", "noise_scale/layer_00"} < set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["validation/ser_by_snr"]
    assert events.PluginTagToContent("hparams")


def test_the_seed_decides_the_run_and_zero_is_a_seed(tmp_path):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        run_training(tmp_path / name, f"seed={seed}")
    a, b, c = (weights(tmp_path / name / "last.ckpt") for name in "abc")
    assert torch.equal(a, b) and not torch.equal(a, c)


def fail_at(monkeypatch, steps, failure):
    calls = iter(range(999))

    def loss(*arguments):
        value = training_loss(*arguments)
        return failure(value) if next(calls) in steps else value

    monkeypatch.setattr(cross_entropy, "training_loss", loss)


@pytest.mark.parametrize("crash_at", [1, 4])
def test_a_resumed_run_ends_as_an_unbroken_one(crash_at, tmp_path, monkeypatch):
    model = ["model=gram_vmbp", "hard_mining=2"]
    run_training(tmp_path / "whole", *model)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        fail_at(patch, [crash_at], lambda _: 1 / 0)
        run_training(tmp_path / "broken", *model)
    for _ in range(2):  # resuming a finished run changes nothing
        run_training(tmp_path / "broken", *model, "resume=true")
        for name in ("last.ckpt", "best.ckpt"):
            assert torch.equal(
                weights(tmp_path / "whole" / name), weights(tmp_path / "broken" / name)
            )


def test_a_version_1_run_resumes(tmp_path):
    old = shutil.copytree(FIXTURES / "run_v1", tmp_path / "old")
    run_training(old, "model=gram_vmbp", "resume=true", "trainer.max_steps=8")
    assert checkpoint.read(old / "last.ckpt")["training"]["step"] == 8


def test_a_used_folder_is_refused(tmp_path):
    stored = run_training(tmp_path).read_bytes()
    for overrides, message in [
        ([], "already holds a run"),
        (["resume=true", "users=3"], "users: 4 vs 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            run_training(tmp_path, *overrides)
    with pytest.raises(ValueError, match="already holds a run"):
        run_sweep(tmp_path, "resume=true")
    assert (tmp_path / "best.ckpt").read_bytes() == stored


@pytest.mark.parametrize("spoil", [lambda loss: loss * math.nan, lambda loss: loss + math.inf])
def test_a_non_finite_loss_never_reaches_a_checkpoint(spoil, tmp_path, monkeypatch):
    fail_at(monkeypatch, [2], spoil)
    run_training(tmp_path / "once")
    assert weights(tmp_path / "once" / "last.ckpt").isfinite().all()
    fail_at(monkeypatch, range(99), spoil)
    with pytest.raises(ValueError, match="not finite 6 times"):
        run_training(tmp_path / "always")
    assert not weights(tmp_path / "always" / "best.ckpt").any()


def test_fine_tuning_starts_from_the_checkpoint(tmp_path):
    best = run_training(
        tmp_path, "init_from=aoa_medium/vmbp", "learning_rate=0", "calibration_steps=0"
    )
    assert torch.equal(weights(best), weights(checkpoint.locate("aoa_medium/vmbp")))


@pytest.mark.parametrize("name", ["vmbp", "mmnet"])
def test_fitting_the_soft_output_alone_gives_what_a_whole_run_gives(name, tmp_path):
    whole = run_training(tmp_path / "whole", f"model={name}")
    bare = run_training(tmp_path / "bare", f"model={name}", "calibration_steps=0")
    fitted = run_training(
        tmp_path / "c", f"model={name}", f"init_from={bare}", "trainer.max_steps=0"
    )
    assert torch.equal(weights(fitted), weights(whole))
    before, after = (uv.load(path)(*link(50)[:2], 0.3) for path in (bare, fitted))
    assert torch.equal(before.symbols, after.symbols) and not torch.equal(before.llr, after.llr)
    # So its decisions still add to a sweep from before, and its LLRs do not.
    for gmi in ("false", "true"):
        run_sweep(tmp_path / gmi, f"detectors=[{{name:'{bare}',label:a}}]", f"gmi={gmi}")
    again = [f"detectors=[{{name:'{fitted}',label:a}}]", "resume=true"]
    run_sweep(tmp_path / "false", *again)
    with pytest.raises(ValueError, match="readout"):
        run_sweep(tmp_path / "true", *again, "gmi=true")


def test_precision_is_full_or_refused(tmp_path):
    full = weights(run_training(tmp_path / "a"))
    assert torch.equal(weights(run_training(tmp_path / "b", "trainer.precision=bf16-mixed")), full)
    double = weights(run_training(tmp_path / "c", "trainer.precision=64"))
    torch.testing.assert_close(double, full.to(double), atol=1e-2, rtol=0)
    with pytest.raises(ValueError, match="bf16-true is not supported"):
        run_training(tmp_path / "d", "trainer.precision=bf16-true")


def test_a_file_trains_and_evaluates_with_imperfect_csi(tmp_path):
    scipy.io.savemat(
        tmp_path / "pool.mat", {"H": 1e-5 * gaussian(np.random.default_rng(0), 16, 100)}
    )
    file = [
        "channel=file",
        f"channel.path={tmp_path}/pool.mat",
        "channel.axes=nr",
        "csi_error_var=0.005",
        "block_length=20",
    ]
    best = run_training(tmp_path / "a", *file, "model=joint_gram_vmbp")
    joint, plain = run_sweep(
        tmp_path / "b", *file, f"detectors=['{best}',lmmse]", "snr_db=18"
    ).rows()
    assert joint["channel_nmse"] < plain["channel_nmse"] / 3


def test_mining_keeps_the_wrong_vectors():
    scenario, recipe = parts("snr_db=14", "block_length=8")
    detector, pool = uv.detector("lmmse"), data.training_batch(scenario, recipe, 0, surplus=4)
    kept = data.hardest(pool, detector, 4)
    before, after = ((detector(*b.given).symbols != b.symbols).any(-1).sum(1) for b in (pool, kept))
    assert kept.y.shape[1] == 8 and before.sum() > 0
    assert torch.equal(after, before.clamp_max(8))


@pytest.mark.parametrize("name", TRAINABLE)
def test_a_step_stays_on_its_device(name):
    scenario, recipe = parts("csi_error_var=0.01")
    batch = data.training_batch(scenario, recipe, 0).to("meta")
    if name == "beam_vmbp":
        detector = uv.detector(name).to("meta")
        loss = pruning_loss(detector, batch) + bit_loss(
            detector(*batch.given), scenario.constellation, batch.symbols
        )
    else:
        detector = uv.detector(name, iterations=3).to("meta")
        loss = training_loss(detector, batch, recipe, 0)
    loss.backward()
    assert all(parameter.grad.is_meta for parameter in detector.parameters())
