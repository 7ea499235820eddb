"""Which axis the split cuts, and stored runs on channel files."""

import logging

import numpy as np
import pytest
import scipy.io
from omegaconf import OmegaConf

from tests.support import SMALL_SWEEP, SMALL_TRAINING, counts, gaussian
from unfolded_vmbp import InputError, checkpoint
from unfolded_vmbp.channels.files.file import FileChannels
from unfolded_vmbp.cli import launch
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.cli.train import train
from unfolded_vmbp.runs import inherit

RNG = np.random.default_rng(0)
# H(antenna, user, subcarrier, drop): over the subcarriers, a user's channel only turns.
H = gaussian(RNG, 16, 4, 1, 10) * np.exp(2j * np.pi * RNG.random((4, 7, 10)))
H = H + 0.1 * gaussian(RNG, *H.shape)
LATER_KEYS = ("shape", "dtype", "select", "split_axis")


@pytest.fixture
def path(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": H})
    return str(tmp_path / "h.mat")


def drops(channel):
    """The drops in each part, found by their values."""
    first = (channel.channels[part, 0, 0] for part in channel.parts.values())
    return [set(np.nonzero(np.isin(H[0, 0], values))[1].tolist()) for values in first]


def test_the_default_split_says_that_it_leaks(path, caplog):
    with caplog.at_level(logging.INFO):
        channel = FileChannels(None, None, path, axes="nkrr")
    assert channel.parts["train"].tolist() == list(range(42))
    assert "cut along axis 2 (of length 7) and not axis 3" in caplog.text
    assert "100% of the evaluation" in caplog.text and "If axis 3 holds" in caplog.text


@pytest.mark.parametrize("shuffle", [False, True])
def test_split_axis_keeps_each_drop_in_one_part(path, shuffle, caplog):
    with caplog.at_level(logging.INFO):
        parts = drops(FileChannels(None, None, path, axes="nkrr", split_axis=3, shuffle=shuffle))
    assert [len(part) for part in parts] == [6, 1, 3] and len(set.union(*parts)) == 10
    assert (parts[2] == {7, 8, 9}) != shuffle
    assert "cut along axis 3" in caplog.text and "leaks" not in caplog.text


def test_split_axis_over_files_with_skipped_realisations(tmp_path):
    padded = H.copy()
    padded[1, 1, :3, 0] = np.nan
    np.save(tmp_path / "h1.npy", padded[:, :, :2]), np.save(tmp_path / "h2.npy", padded[:, :, 2:])
    channel = FileChannels(None, None, str(tmp_path / "h*.npy"), axes="nkrr", split_axis=3)
    assert drops(channel) == [set(range(6)), {6}, {7, 8, 9}]
    assert len(channel.parts["train"]) == 39


@pytest.mark.parametrize("axis", [1, 4])
def test_split_axis_must_be_an_axis_of_realisations(path, axis):
    with pytest.raises(InputError, match="Choose from: 2, 3, null"):
        FileChannels(None, None, path, axes="nkrr", split_axis=axis)


def config(command, path, folder, *overrides, released=False):
    """A command's config, or with ``released`` one that lacks the later keys, as stored ones do."""
    small = {
        "train": [*SMALL_TRAINING, "model=oampnet"],
        "evaluate": [*SMALL_SWEEP, "detectors=[lmmse]", "compiled=false"],
    }
    file = ["channel=file", f"channel.path='{path}'", "channel.axes=nkrr", f"output_dir='{folder}'"]
    composed = launch.plain(launch.compose(command, [*small[command], *file, *overrides]))
    for key in LATER_KEYS if released else ():
        del composed["channel"][key]
    return composed


def add_a_rival(path):
    """With these beside it, H is only taken unasked by a stored run."""
    scipy.io.savemat(path, {"H": H, "tx": np.ones((3, 10)), "rx": np.ones((3, 10))})


def test_a_stored_sweep_resumes_on_its_split(path, tmp_path, no_plots):
    folder = tmp_path / "sweep"
    first = evaluate(config("evaluate", path, folder, released=True))
    with pytest.raises(InputError, match=r"channel.split_axis: None vs 3"):
        evaluate(config("evaluate", path, folder, "resume=true", "channel.split_axis=3"))
    for file in set(folder.iterdir()) - {folder / "config.yaml"}:
        file.unlink()  # as if stopped before any count
    assert "select" not in OmegaConf.load(folder / "config.yaml").channel
    add_a_rival(path)
    again = evaluate(config("evaluate", path, folder, "resume=true"))
    assert counts(again) == counts(first) and not first.conflicts(again)
    with pytest.raises(InputError, match="Cannot tell which variable"):
        evaluate(config("evaluate", path, tmp_path / "new", "resume=true"))


def test_a_stored_sweep_goes_on_across_a_gap_in_its_text(tmp_path, no_plots):
    np.savetxt(path := tmp_path / "h.txt", H[:, :, 0, 0])
    arguments = ("evaluate", path, tmp_path / "sweep", "channel.axes=nk")
    first = evaluate(config(*arguments, released=True))
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:8], "", *lines[8:]]))
    assert counts(evaluate(config(*arguments, "resume=true"))) == counts(first)


def test_a_stored_run_resumes_and_sweeps_on_its_split(path, tmp_path, no_plots):
    folder = tmp_path / "run"
    best = train(config("train", path, folder, released=True))
    add_a_rival(path)
    overrides = [f"checkpoint='{best}'", "detectors=[]", "max_vectors=100", "compiled=false"]
    overrides += ["iteration_snr_db=null", f"output_dir='{tmp_path / 'sweep'}'"]
    swept = evaluate(
        inherit.from_checkpoint(launch.plain(launch.compose("evaluate", overrides)), overrides)
    )
    trained = checkpoint.read(best)["scenario"]
    assert swept.scenario["file_fingerprint"] == trained["file_fingerprint"]
    with pytest.raises(InputError, match=r"channel.split_axis: None vs 3"):
        train(config("train", path, folder, "resume=true", "channel.split_axis=3"))
    train(config("train", path, folder, "resume=true", "trainer.max_steps=9"))
    assert checkpoint.read(folder / "last.ckpt")["training"]["step"] == 9
