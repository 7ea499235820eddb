"""Trainings and sweeps in threads give what they give in turn, and leave the process as it was."""

import logging
import multiprocessing
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import matplotlib
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from rich.progress import track
from torch import nn

import unfolded_vmbp as uv
from unfolded_vmbp import global_state
from unfolded_vmbp.evaluation import sweep as sweeps
from unfolded_vmbp.models.base import evaluating

LINK = {"antennas": 8, "users": 2}
DROPS = {"name": "cdl", "drops": 8, "subcarriers": 2, "cache": False}


class Dropping(uv.IterativeDetector):
    """It starts from random weights, and draws from torch's generator in every step."""

    def __init__(self, order=8, iterations=1):
        super().__init__(order, iterations)
        self.gain, self.dropout = nn.Parameter(1 + torch.rand(iterations + 1)), nn.Dropout(0.3)

    def iterate(self, problem):
        for gain in self.gain:
            kept = self.dropout(torch.ones_like(problem.matched.real))
            yield uv.Estimate.from_belief(gain * kept * problem.matched, self.order)


def trained(model, seed, **keys):
    small = {"batch_size": 16, "validation_vectors": 64, "calibration_steps": 5} | keys
    trainer = {"max_steps": 12, "val_check_interval": 12}
    found = uv.train(model=model, seed=seed, trainer=trainer, **LINK, **small)
    return [each.tolist() for each in found.parameters()], found.trained_with["score"]


def swept(detectors, seed, **keys):
    small = {"snr_db": [6], "max_vectors": 500, "iteration_snr_db": None}
    rows = uv.sweep(detectors=detectors, seed=seed, **LINK, **small, **keys).rows
    return [row | {"seconds": None} for row in rows]


def state_of_the_process():
    return {
        "generator": torch.get_rng_state().tolist(),
        "filters": list(warnings.filters),
        "streams": (sys.stdout, sys.stderr),
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "fonts": matplotlib.rcParams["pdf.fonttype"],
        "hydra": GlobalHydra.instance().hydra,
        "log": logging.getLogger("lightning.pytorch").level,
        "threads": torch.get_num_threads(),
        "stance": torch._dynamo.eval_frame._stance.stance,
    }


def test_runs_in_threads_give_what_they_give_in_turn(tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # for the bars of a terminal
    shared = Dropping()

    def jobs(folder):
        return [
            partial(trained, Dropping, 0),
            partial(trained, Dropping, 1, channel=DROPS),
            partial(trained, "gram_vmbp", 2, output_dir=folder / "a"),
            partial(swept, [shared, "rayleigh/gram_vmbp"], 3, output_dir=folder / "b"),
            partial(swept, [shared, "sionna:lmmse"], 4, channel=DROPS, output_dir=folder / "c"),
        ]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uv.MismatchWarning)
        in_turn = [job() for job in jobs(tmp_path / "in turn")]
        before, (own, *others) = state_of_the_process(), jobs(tmp_path / "at once")
        with ThreadPoolExecutor(len(others)) as pool:
            running = [pool.submit(job) for job in others]
            at_once = [own(), *(each.result() for each in running)]
        assert state_of_the_process() == before
    assert at_once == in_turn and shared.training


def test_trainings_inside_a_progress_bar_of_the_programs_own():
    assert [trained(Dropping, seed) for seed in track([0])] == [trained(Dropping, 0)]


def test_a_training_lets_other_threads_in_at_every_step(monkeypatch):
    loaded = []

    def load_in_another_thread(seconds):
        with ThreadPoolExecutor(1) as pool:
            loaded.append(pool.submit(uv.load, "rayleigh/vmbp").result())

    monkeypatch.setattr(global_state, "time", SimpleNamespace(sleep=load_in_another_thread))
    trained(Dropping, 0)
    assert len(loaded) == 12


def test_a_training_keeps_the_generator_through_its_backward_pass():
    """There ``torch.utils.checkpoint`` sets the generator, and draws a layer's dropout again."""
    lock, free = global_state.held(), []

    def is_free():
        return lock.acquire(blocking=False) and not lock.release()

    def ask_in_another_thread(gradient):
        with ThreadPoolExecutor(1) as pool:
            free.append(pool.submit(is_free).result())

    model = uv.detector("gram_vmbp")
    for parameter in model.parameters():
        parameter.register_hook(ask_in_another_thread)
    trained(model, 0)
    assert free and not any(free)


def test_a_validation_may_draw_its_channels_in_threads(threads, monkeypatch):
    monkeypatch.setattr(sweeps, "_LONG", 0)
    keys = {"channel": DROPS, "validation_vectors": 2000}
    alone = trained(Dropping, 0, **keys)[1]
    threads(2)
    assert trained(Dropping, 0, **keys)[1] == pytest.approx(alone, rel=1e-3)


def test_a_shared_module_stays_in_eval_mode_until_its_last_user_is_done():
    module = Dropping()
    first, second = evaluating([module]), evaluating([module])
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert not module.dropout.training
    second.__exit__(None, None, None)
    assert module.dropout.training


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_process_that_is_forked_beside_a_training_does_not_wait_for_it():
    def try_the_lock():
        sys.exit(not global_state.held().acquire(blocking=False))

    child = multiprocessing.get_context("fork").Process(target=try_the_lock)
    with global_state.training(0):
        forking = threading.Thread(target=child.start)
        forking.start(), forking.join(), child.join()
    assert child.exitcode == 0
