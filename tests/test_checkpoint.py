import json
import sys

import pytest
import torch

import unfolded_vmbp as uv
from tests.support import FIXTURES, assert_same_beliefs, command, link
from unfolded_vmbp import checkpoint, storage

VERSION_1 = FIXTURES / "run_v1" / "best.ckpt"


def edited(tmp_path, **changes):
    torch.save({checkpoint.KEY: checkpoint.read(VERSION_1) | changes}, tmp_path / "edited.ckpt")
    return tmp_path / "edited.ckpt"


@pytest.mark.parametrize("name", json.loads((FIXTURES / "logits_v1.json").read_text()))
def test_version_1_checkpoints_still_give_the_same_beliefs(name):
    expected = json.loads((FIXTURES / "logits_v1.json").read_text())[name]
    y, h, _ = link(1, 2, antennas=8, users=2)
    out = uv.load(FIXTURES / "checkpoints_v1" / f"{name}.ckpt")(y, h, 0.05, 0.005)
    assert_same_beliefs(out.logits, torch.tensor(expected, dtype=torch.float64), 1e-6)


def test_loading_is_light_and_ready_to_use():
    script = (
        "import sys, unfolded_vmbp as uv; d = uv.load('rayleigh/cascade');"
        "print(d.training, any(p.requires_grad for p in d.parameters()),"
        " {'lightning', 'hydra', 'omegaconf', 'matplotlib'} & set(sys.modules))"
    )
    assert command("-c", script).stdout.split() == ["False", "False", "set()"]


def test_damaged_files_are_explained(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "bad.ckpt"
    inside = whole.index(checkpoint.read(VERSION_1)["weights"]["trend"].numpy().tobytes())
    flipped = whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]
    for content in (b"", b"text", whole[:-100], flipped):
        path.write_bytes(content)
        with pytest.raises(uv.CheckpointError, match=r"bad\.ckpt is not a readable checkpoint"):
            uv.load(path)
    for content, message in [
        ({"state_dict": {}}, "not an unfolded-vmbp"),
        (tmp_path, "other than plain types"),
    ]:
        torch.save(content, path)
        with pytest.raises(uv.CheckpointError, match=message):
            uv.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "version 3, newer than the 2.*Upgrade"),
        ({"weights": None}, "no valid 'weights'"),
        ({"weights": {}}, "do not fit gram_vmbp"),
        ({"weights": {"trend": torch.tensor(torch.nan)}}, "not all finite"),
    ],
)
def test_bad_records_are_explained(changes, message, tmp_path):
    with pytest.raises(uv.CheckpointError, match=message):
        uv.load(edited(tmp_path, **changes))


def test_a_checkpoint_cannot_make_code_be_imported(tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("class Detector: ...")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(uv.CheckpointError, match=r"cls=.*trust=stranger\.Detector"):
        uv.load(edited(tmp_path, detector="stranger.Detector"))
    assert "stranger" not in sys.modules


def test_names_and_overrides():
    with pytest.raises(ValueError, match="Did you mean 'rayleigh/vmbp'"):
        uv.load("rayleigh/vmpb")
    with pytest.warns(uv.MismatchWarning, match="trained on order 8"):
        cascade = uv.load("rayleigh/cascade", order=4, paths=7)
    assert (cascade.first.order, cascade.search.order, cascade.search.paths) == (4, 4, 7)


def test_a_cascade_takes_its_search_by_name():
    for name, width in (("kbest", 256), ("general/beam_vmbp", 5)):
        cascade = uv.load("general/cascade", search=name, paths=width)
        assert cascade.search.paths == width and cascade.arguments["search"] is cascade.search
    assert uv.load("general/cascade", search="general/beam_vmbp").search.paths == 16


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "best.ckpt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), storage.atomic(path) as partial:
        partial.write_text("half")
        raise OSError("disk full")
    with pytest.raises(uv.CheckpointError):
        checkpoint.write(
            {checkpoint.KEY: checkpoint.read(VERSION_1) | {"training": tmp_path}}, path
        )
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
