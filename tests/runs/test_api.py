"""Training, saving and sweeping from Python."""

import os
import signal
import warnings

import hydra
import numpy as np
import pytest
import torch
from torch import nn

import unfolded_vmbp as uv
from tests.support import FIXTURES, gaussian, link, perturbed, read_csv, run_sweep, run_training
from unfolded_vmbp import checkpoint
from unfolded_vmbp.detectors.message_passing.gram_vmbp import GramVMBP
from unfolded_vmbp.detectors.message_passing.vmbp import VMBP
from unfolded_vmbp.evaluation.entries import Resolver

pytestmark = pytest.mark.usefixtures("no_plots")
SIZE = {"antennas": 16, "users": 4}
TRAINER = {"max_steps": 6, "val_check_interval": 3, "enable_progress_bar": False}
SHORT = {"batch_size": 32, "validation_vectors": 64, "calibration_steps": 5, "trainer": TRAINER}
QUICK = {"snr_db": [8, 12], "max_vectors": 1000, "iteration_snr_db": None}


class Matched(uv.Detector):
    def __init__(self, order=8, gain=1.0, constellation=None):
        super().__init__(order if constellation is None else None, constellation)
        self.gain, self.log_noise = gain, nn.Parameter(torch.zeros(()))

    def detect(self, problem):
        precision = self.gain / (problem.noise_var + self.log_noise.exp())
        belief = uv.Belief(2 * problem.matched * precision, problem.power * precision)
        return uv.Estimate.from_belief(belief, self.constellation)


class Turned(GramVMBP):
    """A variant whose every decision is wrong."""

    def detect(self, problem):
        found = super().detect(problem)
        return uv.Estimate((found.symbols + 4) % 8, found.logits)


def llr(detector):
    return detector(*link()[:2], 0.1).llr


def test_python_gives_what_the_commands_give_and_writes_nothing(tmp_path, monkeypatch):
    best = run_training(tmp_path / "a", "model=gram_vmbp")
    run_sweep(tmp_path / "b", f"detectors=[lmmse,{{name:'{best}',label:gram_vmbp}}]")
    (tmp_path / "empty").mkdir(), monkeypatch.chdir(tmp_path / "empty")
    state = torch.get_rng_state(), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    detector = uv.train(model="gram_vmbp", **SIZE, **SHORT)
    results = uv.sweep(detectors=["lmmse", detector], **SIZE, **QUICK)
    assert not os.listdir() and torch.equal(state[0], torch.get_rng_state())
    assert state[1:] == (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM))
    assert torch.tensor(1e-30) * 1e-10 > 0  # denormals are not left flushed
    assert torch.equal(llr(detector), llr(uv.load(best)))
    stored = uv.read_results(tmp_path / "b")
    assert [r | {"seconds": 0} for r in results.rows] == [r | {"seconds": 0} for r in stored.rows]
    assert list(results.rows[0]) == list(read_csv(tmp_path / "b" / "results.csv")[0])
    assert "gram_vmbp" in repr(results) and len(uv.read_results(FIXTURES / "results_v1").rows) == 4
    results.save(tmp_path / "c")
    assert uv.read_results(tmp_path / "c").rows == results.rows
    with pytest.raises(uv.InputError, match="already holds"):
        results.save(tmp_path / "b")


def test_an_own_module_trains_on_an_array_and_is_saved_loaded_and_swept(tmp_path):
    h, module = gaussian(np.random.default_rng(0), 50, 16, 3), Matched(8, 2.0, "16qam")
    assert uv.train(model=module, channel=h, output_dir=tmp_path / "a", **SHORT) is module
    assert module.log_noise != 0 and module.trained_on["users"] == 3
    path = uv.save(module, tmp_path / "new" / "mine.ckpt")
    again = uv.load(path, cls=Matched)
    assert again.gain == 2 and torch.equal(llr(again), llr(module))
    np.save(tmp_path / "h.npy", h)
    keys = {"detectors": {"live": module.train(), "stored": path}, "trust": Matched, **QUICK}
    given, filed = (
        [row["symbol_errors"] for row in uv.sweep(channel=channel, **keys).rows]
        for channel in (torch.from_numpy(h), {"name": tmp_path / "h.npy", "axes": "rnk"})
    )
    assert given == filed and given[:2] == given[2:] and module.training


def test_modules_get_labels_of_their_own():
    one, other = uv.detector("kbest", paths=1), uv.detector("kbest", paths=2)
    rows = uv.sweep(
        detectors=[one, "kbest", other], **SIZE, **QUICK | {"snr_db": np.arange(1)}
    ).rows
    assert [row["detector"] for row in rows] == ["kbest (2)", "kbest", "kbest (3)"]


def test_it_works_within_another_hydra_program(tmp_path):
    (tmp_path / "theirs.yaml").write_text("a: 1")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert len(uv.sweep(detectors=["lmmse"], **SIZE, **QUICK).rows) == 2
        assert hydra.compose("theirs").a == 1


@pytest.mark.parametrize(
    ("call", "keys", "message"),
    [
        (uv.sweep, {"snr": 3}, "Did you mean 'snr_db'"),
        (uv.sweep, {"channel": "rayliegh"}, "Did you mean 'rayleigh'"),
        (uv.sweep, {"channel": np.ones((3, 4, 2))}, "complex array"),
        (uv.sweep, {"detectors": [nn.Linear(1, 1)]}, "must be a name, a path or a uv.Detector"),
        (uv.sweep, {"resume": True}, "output_dir must name a folder"),
        (uv.train, {"model": nn.Linear(1, 1)}, "model must be a name"),
        (uv.train, {"model": Matched(), "constellation": "qpsk"}, "model detects 8-PSK"),
        (uv.train, {"trainer": {"max_step": 1}}, "Did you mean 'max_steps'"),
    ],
)
def test_mistakes_are_named(call, keys, message):
    with pytest.raises(uv.InputError, match=message):
        call(**keys)


@pytest.mark.parametrize(
    "build",
    [
        lambda: perturbed(GramVMBP(4, 3, pull=False)),
        lambda: perturbed(VMBP(iterations=np.int64(2), constellation="qpsk")),
        lambda: uv.detector("kbest", paths=3, constellation=uv.constellation([1, 2j])),
        lambda: uv.load("general/cascade", search="general/beam_vmbp", quantile=0.1),
        lambda: uv.load("rayleigh/vmbp"),
    ],
)
def test_any_detector_is_saved_and_comes_back(build, tmp_path):
    detector = build().requires_grad_(False)
    path = uv.save(detector, tmp_path / "a.ckpt")
    assert torch.equal(llr(uv.load(path)), llr(detector))
    with warnings.catch_warnings(action="ignore", category=uv.MismatchWarning):
        rows = uv.sweep(checkpoint=path, detectors=[], **SIZE, **QUICK).rows
    assert rows[0]["constellation"] == detector.constellation.name


def test_a_detector_that_would_not_come_back_is_not_saved(tmp_path):
    narrowed, hooked, broken = uv.detector("kbest"), VMBP(), VMBP()
    narrowed.paths = 1
    hooked.layers[-1].register_forward_hook(lambda layer, given, message: -message)
    broken.layers[0].raw.data[0] = torch.nan
    for detector, message in [
        (narrowed, "changed after it was built"),
        (hooked, "changed after it was built"),
        (broken, "not all finite"),
        (Matched(gain=range(2)), "argument gain is a range"),
    ]:
        with pytest.raises(uv.CheckpointError, match=message):
            uv.save(detector, tmp_path / "a.ckpt")
    assert not list(tmp_path.iterdir())


def test_a_variant_is_validated_and_swept_with_its_own_code():
    variant = uv.train(model=Turned, **SIZE, **SHORT)
    assert variant.trained_with["score"] > 0.9
    loaded = uv.load("rayleigh/gram_vmbp", cls=Turned)
    with warnings.catch_warnings(action="ignore", category=uv.MismatchWarning):
        results = uv.sweep(detectors=[loaded], **SIZE, **QUICK | {"iteration_snr_db": 12})
    assert results.rows[0]["ser"] > 0.9 and results.iterations[-1]["ser"] > 0.9


def test_loading_ignores_nothing_that_it_is_given():
    for name, keys, message in [
        ("rayleigh/gram_vmbp", {"damping": 0.01}, "only sets where training starts"),
        ("rayleigh/mmnet", {"step": 0.1}, "only sets where training starts"),
        ("rayleigh/gram_vmbp", {"iterations": 12}, "iterations: 5 vs 12"),
        ("rayleigh/cascade", {"iterations": 12}, "has 5"),
        ("rayleigh/vmbp", {"cls": Turned}, "not a subclass"),
    ]:
        with pytest.raises(uv.InputError, match=message):
            uv.load(name, **keys)
    for name, keys in (("vmbp", {"damping": 0.3}), ("gram_vmbp", {"pull": False})):
        assert not torch.equal(*(llr(uv.load(f"rayleigh/{name}", **k)) for k in ({}, keys)))
    assert type(uv.load("rayleigh/cascade", cls=Turned).first) is Turned


def test_fine_tuning_records_the_model_that_ran(tmp_path):
    start = ["model=gram_vmbp", "init_from=general/gram_vmbp"]
    with pytest.raises(uv.InputError, match="iterations: 16 vs 12"):
        run_training(tmp_path, *start, "model.iterations=12")
    best = run_training(tmp_path, *start, "model.pull=false")
    saved = (tmp_path / "config.yaml").read_text()
    assert "  iterations: 16" in saved and "pull: false" in saved
    assert checkpoint.read(best)["arguments"]["pull"] is False


def test_a_cascade_remembers_its_first_stage():
    resolver = Resolver(8)
    assert resolver.one("untrained:general/cascade").detector.first.iterations == 16
    one, other = (
        Resolver(8, settings={"vmbp": {"damping": damping}}).one("cascade:vmbp")
        for damping in (1.0, 0.5)
    )
    assert one.identity != other.identity


def test_the_commands_train_and_sweep_an_own_class_by_its_path(tmp_path):
    path = f"{__name__}.Matched"
    best = run_training(tmp_path / "a", "model=custom", f"model._target_={path}", "model.gain=3")
    with pytest.raises(uv.CheckpointError, match=f"trust={path}"):
        run_sweep(tmp_path / "b", f"detectors=['{best}']")
    results = run_sweep(tmp_path / "b", f"detectors=['{best}',{path}]", f"trust={path}")
    assert [each["arguments"]["gain"] for each in results.detectors.values()] == [3, 1]
