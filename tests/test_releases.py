"""What the releases stored, and the paths by which programs import from them."""

import copy
import importlib
import json
import os
import pickle
import shutil
import zipfile

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import unfolded_vmbp as uv
from tests.support import FIXTURES, ROOT, command, link, read_csv
from unfolded_vmbp import checkpoint, moved, registry
from unfolded_vmbp.channels.models.mixed import Mixed
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.cli.train import train
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.detectors.message_passing import gram_layer

PATHS = json.loads((FIXTURES / "import_paths.json").read_text())
FIRST = "vmbp gram_vmbp joint_vmbp joint_gram_vmbp cascade zf lmmse robust_lmmse ep gamp vep kbest"
FIRST = [*FIRST.split(), "ml", "oampnet", "mmnet", "rayleigh/gram_vmbp", "rayleigh/cascade"]
SECOND = [name for name in FIRST if name != "rayleigh/gram_vmbp"]
SECOND += ["beam_vmbp", "sphere", "own points", "general/beam_vmbp", "rayleigh/vmbp"]


def pickled(version):
    return torch.load(FIXTURES / f"modules_v{version}.pt", weights_only=False)


def arguments_of(stored):
    """The stored call. The releases' searches ignored its channel error, and so are given none."""
    module = stored["module"]
    searches = module.csi_error_as_noise or isinstance(module, registry.DETECTORS["cascade"])
    return stored["y"], stored["h"], 0.05, None if searches else 0.005


def test_every_released_class_and_function_imports_from_its_old_path():
    missing = [
        f"{module}.{name}"
        for module, names in PATHS.items()
        for name in names
        if not callable(getattr(importlib.import_module(module), name, None))
    ]
    assert len(PATHS) > 80 and not missing


def test_every_line_of_the_table_leads_somewhere_and_no_stub_file_is_left():
    for old, new in moved.MOVED.items():
        (module, _, name), (home, _, new_name) = old.partition(":"), new.partition(":")
        found, target = (importlib.import_module(f"unfolded_vmbp.{m}") for m in (module, home))
        if name:
            assert getattr(found, name) is getattr(target, new_name)
        else:
            assert found is target


def test_old_paths_serve_every_form_of_import_in_a_new_process():
    script = (
        "from unfolded_vmbp.detectors.gram_vmbp import *\n"
        "import unfolded_vmbp.channels.tr38901, unfolded_vmbp as uv\n"
        "from unfolded_vmbp.detectors import registry\n"
        "from unfolded_vmbp.cli import folder\n"
        "print(registry.DETECTORS['gram_vmbp'] is GramVMBP, uv.channels.tr38901.UMa.kind,"
        " uv.detectors.vmbp.VMBP.__name__, hasattr(uv.detectors, 'nothing'))"
    )
    assert command("-c", script).stdout.split() == ["True", "uma", "VMBP", "False"]


def test_a_star_import_brings_the_names_that_have_left_a_module():
    found = {}
    for module in ("detectors.base", "detectors.search"):
        exec(f"from unfolded_vmbp.{module} import *", found)
    assert found["Detector"] is uv.Detector and found["use_compiled"] is uv.use_compiled
    assert issubclass(registry.DETECTORS["kbest"], found["TreeSearch"])


def test_the_package_imports_from_a_zip_file(tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "package.zip", "w") as packed:
        for path in (ROOT / "unfolded_vmbp").rglob("*.py"):
            packed.write(path, path.relative_to(ROOT))
    script = "from unfolded_vmbp import bitwise, algebra; print(bitwise.__file__, algebra.__file__)"
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(archive)}}
    expected = [str(archive / "unfolded_vmbp" / name) for name in ("bitwise.py", "algebra.py")]
    assert command("-c", script, **there).stdout.strip() == " ".join(expected)


def test_a_patch_at_an_old_path_reaches_the_code(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("unfolded_vmbp.detectors.gram_layer.DETAIL", 0.5)
        assert gram_layer.DETAIL == 0.5
    assert gram_layer.DETAIL == 0.15


def test_a_subclass_may_have_names_that_the_releases_left_free():
    class Mine(registry.DETECTORS["oampnet"]):
        def __init__(self, order=8):
            super().__init__(order, 1)
            self._prepared = False

        def training_objective(self, found, sent):
            return (found.symbols != sent).sum()

    short = {"max_steps": 2, "val_check_interval": 2, "enable_progress_bar": False}
    with uv.use_compiled(False):
        trained = uv.train(
            model=Mine, trainer=short, validation_vectors=16, calibration_steps=2, users=2
        )
    assert trained.trained_with["finished"] and trained.calibration is not None


def test_a_constellations_override_under_its_released_name_is_called():
    class Shifted(PSK):
        def before(self, like, prior=None):
            moments = super().before(like, prior)
            return moments._replace(mean=moments.mean + 0.5)

    y, h, _ = link()
    plain, shifted = (
        registry.GAMP(iterations=1, constellation=cls(8))(y, h, 0.1).llr for cls in (PSK, Shifted)
    )
    assert not torch.allclose(plain, shifted, atol=0.1)


@pytest.mark.parametrize(
    ("version", "name"), [*((1, name) for name in FIRST), *((2, name) for name in SECOND)]
)
def test_a_pickled_module_answers_as_it_did(version, name, tmp_path):
    stored = pickled(version)["detectors"][name]
    module, given = stored["module"], arguments_of(stored)
    # Since 0.1.0, kbest has another soft output, and so has a cascade where it searches.
    # Since 0.2.0, so has sphere: its beam now keeps the decision.
    same_llrs = name != "sphere" and (version == 2 or not name.endswith(("kbest", "cascade")))
    twins = [module, copy.deepcopy(module), pickle.loads(pickle.dumps(module))]
    twins.append(uv.load(uv.save(module, tmp_path / "again.ckpt")))
    for twin in twins:
        for compiled in (False, True):
            with torch.no_grad(), uv.use_compiled(compiled):
                out = twin(*given)
            assert torch.equal(out.symbols, stored["symbols"])
            expected = stored["llr"] if same_llrs else module(*given).llr.detach()
            torch.testing.assert_close(out.llr, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_a_pickled_adapter_and_result_open(version):
    stored = pickled(version)
    adapter, detection = stored["adapter"], stored["detection"]
    llr = adapter["module"](adapter["y"], adapter["h"], 0.05 * torch.eye(8))
    torch.testing.assert_close(llr, adapter["llr"], rtol=1e-4, atol=1e-4)
    result = detection["result"]
    assert torch.equal(result.llr, detection["llr"]) and torch.equal(result.extrinsic, result.llr)
    assert result.certified is None


def test_a_pickled_module_of_the_first_release_trains_and_sweeps():
    module = pickled(1)["detectors"]["gram_vmbp"]["module"]
    size, before = {"antennas": 8, "users": 2}, module.trend.clone()
    short = {"max_steps": 4, "val_check_interval": 2, "enable_progress_bar": False}
    uv.train(model=module, trainer=short, validation_vectors=64, calibration_steps=2, **size)
    assert module.trained_with["finished"] and module.trend.shape == before.shape
    results = uv.sweep(detectors=[module], snr_db=0, max_vectors=64, iteration_snr_db=None, **size)
    assert results.detectors["gram_vmbp"]["arguments"]["order"] == 4


def test_a_mixed_channel_with_the_first_releases_attributes_draws():
    whole, old = (Mixed([8, 16], [0.2, 0.5], 10) for _ in range(2))
    del old.scattered_range, old.most_scattered, old.sector_range, old.cluster_range
    loaded = pickle.loads(pickle.dumps(old))
    draws = (each.draw(np.random.default_rng(0), 4, "train") for each in (whole, loaded))
    np.testing.assert_array_equal(*draws)


def test_pickled_channels_and_sweep_results_open():
    stored = pickled(2)
    assert len(stored["channels"]) == 7
    for each in stored["channels"].values():
        h = each["model"].draw(np.random.default_rng(0), 1, "train")
        np.testing.assert_allclose(h[:, :8, :2], each["h"], rtol=1e-5, atol=1e-6)
    for name in ("uncoded", "coded"):
        rows = read_csv(FIXTURES / "results_v2" / name / "unbroken.csv")
        found = stored["results"][name].rows
        assert [str(row["bit_errors"]) for row in found] == [row["bit_errors"] for row in rows]
        assert [str(row["code_length"] or "") for row in found] == [r["code_length"] for r in rows]


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("beam_vmbp", "general/beam_vmbp"),
        ("cascade", "rayleigh/cascade"),
        ("gram_vmbp", "gram_vmbp"),
        ("own_points", "own points"),
        ("vmbp", "rayleigh/vmbp"),
    ],
)
def test_a_version_2_checkpoint_answers_as_it_did(file, name):
    stored = pickled(2)["detectors"][name]
    detector = uv.load(FIXTURES / "checkpoints_v2" / f"{file}.ckpt")
    out = detector(*arguments_of(stored))
    assert registry.plain_arguments(detector) == registry.plain_arguments(stored["module"])
    torch.testing.assert_close(out.llr, stored["llr"], rtol=1e-4, atol=1e-4)


def resumed(fixture, tmp_path):
    folder = shutil.copytree(fixture, tmp_path / "run")
    config = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    return folder, config | {"output_dir": str(folder), "resume": True}


@pytest.mark.parametrize("name", ["gram_vmbp", "beam_vmbp"])
def test_a_stopped_version_2_training_ends_as_the_unbroken_one(name, tmp_path, no_plots):
    folder, config = resumed(FIXTURES / "runs_v2" / name, tmp_path)
    assert checkpoint.read(folder / "last.ckpt")["training"]["step"] == 4
    found, expected = checkpoint.read(train(config)), checkpoint.read(folder / "unbroken.ckpt")
    assert found["training"].pop("score") == pytest.approx(expected["training"].pop("score"))
    assert found["training"] == expected["training"]
    torch.testing.assert_close(found["weights"], expected["weights"], rtol=1e-3, atol=1e-3)
    assert list(torch.load(folder / "last.ckpt")["callbacks"]) == ["Keeper"]


@pytest.mark.parametrize("name", ["uncoded", "coded"])
def test_a_stopped_version_2_sweep_ends_with_the_unbroken_counts(name, tmp_path):
    folder, config = resumed(FIXTURES / "results_v2" / name, tmp_path)
    assert not uv.read_results(folder).complete
    stopped = read_csv(folder / "results.csv")
    evaluate(config)
    rows, unbroken = (read_csv(folder / file) for file in ("results.csv", "unbroken.csv"))
    assert list(rows[0])[: len(unbroken[0])] == list(unbroken[0])
    # The shipped beam has changed: it is counted anew, and its stored rows stay as they were.
    beam, found = "general/beam_vmbp", {(row["detector"], row["snr_db"]): row for row in rows}
    expected = [old for old in unbroken if old["detector"] != beam]
    expected += [o | {"detector": f"{beam} (revision 0)"} for o in stopped if o["detector"] == beam]
    assert len(rows) == len(unbroken) + 2 == len(expected) + 2
    for old in expected:
        row = found[old["detector"], old["snr_db"]]
        # These ends were too narrow: they allowed for no dead frame, and for no heavy tail.
        widened = {"gmi_low": -1} | ({"bler_high": 1, "ber_high": 1} if name == "coded" else {})
        most = 3.7 * int(old["users"]) / int(old["codewords"]) if name == "coded" else 0.01
        for key, sign in widened.items():
            assert -1e-4 < sign * (float(row[key]) - float(old[key])) < most, key
        for key in old.keys() - {"seconds", *widened}:
            rounded = key.startswith("gmi")  # a sum of floats, which differs between processors
            assert row[key] == old[key] or (
                rounded and float(row[key]) == pytest.approx(float(old[key]), abs=1e-4)
            ), key
