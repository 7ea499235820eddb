"""A researcher's variant of one of our detectors is what trains, runs and is recorded."""

import functools
from concurrent.futures import thread

import pytest
import torch
from torch import nn

import unfolded_vmbp as uv
from tests.runs.test_api import QUICK, SHORT, SIZE, Turned, llr
from tests.support import link
from unfolded_vmbp.detectors.message_passing.gram_vmbp import GramVMBP
from unfolded_vmbp.detectors.message_passing.vmbp import VMBP, VMBPLayer
from unfolded_vmbp.detectors.search.beam_vmbp import BeamVMBP
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.training.objectives import calibrated

pytestmark = pytest.mark.usefixtures("no_plots")


def turn(layer, given, message):
    return -message


def test_a_beams_own_layer_is_trained_and_an_idle_parameter_is_named():
    class Narrow(BeamVMBP):
        def __init__(self, order=8):
            super().__init__(order)
            self.idle = nn.Parameter(torch.zeros(()))

    module, widths = Narrow(), set()
    module.layer.register_forward_hook(lambda layer, given, level: widths.add(given[-1]))
    with pytest.warns(UserWarning, match="does not reach idle"):
        uv.train(model=module, **SIZE, **SHORT | {"calibration_steps": 0})
    assert widths == {4} and module.paths == 16


@pytest.mark.parametrize("key", ["output_dir", "constellations"])
def test_a_hook_that_a_rebuilt_detector_would_lose_is_refused(key, tmp_path):
    module = VMBP(iterations=2)
    module.layers[-1].register_forward_hook(turn)
    keys = {key: tmp_path / "a" if key == "output_dir" else ["4psk", "8psk"]}
    with pytest.raises(uv.InputError, match="trains only without"):
        uv.train(model=module, **SIZE, **SHORT, **keys)


def test_a_subclass_gets_its_parents_recipe_as_far_as_it_takes_it():
    class Shallow(GramVMBP):
        def __init__(self, order=8):
            super().__init__(order, 1)

    for cls, depth in ((Turned, 20), (Shallow, 1)):
        trained = uv.train(model=cls, experiment="aoa_medium", **SIZE, **SHORT)
        assert trained.iterations == depth and trained.trained_with["hard_mining"] == 8


def test_a_module_that_is_interrupted_in_calibration_can_go_on(tmp_path, monkeypatch):
    keys = {"model": GramVMBP(iterations=2), "output_dir": tmp_path, "resume": True}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(calibrated, "symbol_loss", lambda *_: 1 / 0)
        uv.train(**keys, **SIZE, **SHORT)
    assert uv.train(**keys, **SIZE, **SHORT).trained_with["calibrated"]


def test_a_patched_class_an_own_call_and_a_gram_layers_hook_all_run(monkeypatch):
    class Called(VMBPLayer):
        def __call__(self, *given):
            return -super().__call__(*given)

    detector, forward = VMBP(iterations=1).requires_grad_(False), VMBPLayer.forward
    stock = llr(detector)
    with monkeypatch.context() as patch:
        patch.setattr(VMBPLayer, "forward", functools.wraps(forward)(lambda *a: -forward(*a)))
        patched = llr(detector)
    assert torch.equal(llr(detector), stock) and not torch.allclose(patched, stock, atol=1)
    for layer in detector.layers:
        layer.__class__ = Called
    assert torch.equal(llr(detector), patched)
    gram, seen = uv.load("rayleigh/gram_vmbp"), []
    gram.layers[2].register_forward_hook(lambda *_: seen.append(1))
    llr(gram)
    assert seen == [1]


def test_a_resumed_sweep_refuses_other_code_and_records_a_changed_attribute(tmp_path):
    def variant(shift):
        source = f"""class Mine(VMBP):
            def detect(self, problem):
                found = super().detect(problem)
                return uv.Estimate((found.symbols + {shift}) % 8, found.logits)"""
        exec(source, scope := {"VMBP": VMBP, "uv": uv, "__name__": "notebook"})
        return scope["Mine"]()

    keys, hooked = {"output_dir": tmp_path, "resume": True, **SIZE, **QUICK}, VMBP()
    assert all(uv.sweep(detectors=[variant(0), hooked], **keys).complete for _ in range(2))
    hooked.layers[-1].register_forward_hook(turn)
    for changed in (variant(4), hooked):
        with pytest.raises(uv.InputError, match=r"Cannot resume .*\.code: "):
            uv.sweep(detectors=[changed], **keys)
    narrowed = uv.detector("kbest")
    narrowed.paths = 2
    assert Resolver(8).one(narrowed).identity["arguments"]["paths"] == 2


def test_a_cascade_records_and_runs_what_it_is_given(tmp_path):
    first, search = uv.load("rayleigh/gram_vmbp"), uv.detector("kbest", paths=16)
    cascade = uv.detector("cascade", first=first, search=search, iterations=20)
    assert not {"iterations", "paths"} & cascade.arguments.keys()
    path = uv.save(cascade, tmp_path / "a.ckpt")
    assert uv.load(path, paths=2).search.paths == 2
    with pytest.raises(uv.CheckpointError, match="do not fit"):
        uv.load(path, iterations=3)
    with pytest.raises(uv.InputError, match="paths=4 is for kbest"):
        uv.detector("cascade", search=search, paths=4)
    first.register_forward_hook(lambda *_: None)
    with pytest.warns(UserWarning, match="not its forward"):
        cascade(*link()[:2], 0.1)


def test_an_untrained_twin_takes_another_start():
    twin = Resolver(8).one({"name": "untrained:rayleigh/gram_vmbp", "damping": 0.3}).detector
    assert torch.equal(llr(twin), llr(GramVMBP(iterations=5, damping=0.3)))


def test_a_label_means_nothing_to_hydra(tmp_path):
    labels = [r"${\bf H}$ known", "${seed}", "???"]
    keys = {"detectors": dict.fromkeys(labels, "lmmse"), "output_dir": tmp_path}
    assert list(uv.sweep(**keys, **SIZE, **QUICK).detectors) == labels


def test_a_long_sweep_goes_on_once_pools_take_no_work(monkeypatch):
    keys = {"detectors": ["lmmse"], **SIZE, **QUICK, "snr_db": 30, "max_vectors": 10**5}
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(thread, "_shutdown", True)
    assert uv.sweep(**keys).rows[0]["vectors"] == 10**5
