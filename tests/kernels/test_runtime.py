"""Threads, processes and the cache."""

import multiprocessing
import os
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch

import unfolded_vmbp as uv
from tests.support import ROOT, command, link
from unfolded_vmbp.kernels.runtime import clock, job, openmp
from unfolded_vmbp.kernels.runtime import threads as kernel_threads


def decide(name, inputs):
    return uv.detector(name).requires_grad_(False)(*inputs, 0.05).symbols.numpy()


def large_input():
    return tuple(x.numpy().astype(np.complex64) for x in link(37, 9, 64, 16)[:2])


@pytest.fixture(params=["pool", "torch"])
def whose(request, monkeypatch):
    """Whose threads the kernels run on."""
    if request.param == "pool":
        monkeypatch.setattr(openmp, "is_available", lambda: False)
    elif not openmp.is_available():
        pytest.skip("torch's threads cannot be borrowed here")
    return request.param


@pytest.mark.parametrize("count", [1, 3])
def test_as_many_threads_work_as_torch_allows(count, whose, threads, monkeypatch):
    threads(count)
    y, h, _ = link(12, 1)
    inputs = uv.Problem(y, h[:, 0], torch.ones(12, 1, 1), torch.zeros(12, 1, 1)).arrays()
    workers, done, meeting = set(), [], threading.Barrier(count)
    caller, woken, submit = threading.get_ident(), [], kernel_threads._pool.submit
    monkeypatch.setattr(kernel_threads._pool, "submit", lambda f: woken.append(f) or submit(f))

    def kernel(start, stop, *_):
        if threading.get_ident() == caller and len(woken) != (count - 1) * (whose == "pool"):
            meeting.abort()  # fail at once, where the threads would wait for ever
        if threading.get_ident() not in workers:
            workers.add(threading.get_ident())
            meeting.wait()
        done.extend(range(start, stop))
        return True

    assert job.run(kernel, inputs, 10**9)
    assert (len(workers), sorted(done)) == (count, list(range(12)))


@pytest.mark.parametrize("where", ["caller", "helper", "neither"])
def test_what_stops_one_thread_reaches_the_caller(where, whose):
    caller, meeting, done = threading.get_ident(), threading.Barrier(2), []

    def task(start, stop):
        is_caller = threading.get_ident() == caller
        done.append(start)
        if len(done) <= 2:
            meeting.wait()
        if where == "caller" and is_caller:
            signal.raise_signal(signal.SIGINT)
        if where == "helper" and not is_caller:
            raise MemoryError
        time.sleep(0.01)
        return is_caller  # as if the helper's input were not finite

    if where == "neither":
        assert not kernel_threads.run_in_threads(task, 100, 1, 2)
    else:
        with pytest.raises({"caller": KeyboardInterrupt, "helper": MemoryError}[where]):
            kernel_threads.run_in_threads(task, 100, 1, 2)
    assert kernel_threads.run_in_threads(lambda start, stop: True, 100, 1, 2)


def test_a_helping_thread_compiles_nothing_after_an_interrupt(whose):
    caller, meeting, ended = threading.get_ident(), threading.Barrier(2), threading.Event()
    compiled, deadline = [], time.monotonic() + 30

    def task(start, stop):
        meeting.wait()
        if threading.get_ident() == caller:
            signal.raise_signal(signal.SIGINT)
        try:
            while time.monotonic() < deadline:
                numba.njit(lambda: 1)()
            compiled.append(True)
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        kernel_threads.run_in_threads(task, 2, 1, 2)
    assert ended.wait(60) and not compiled

    def again(start, stop):
        meeting.wait(30)
        return numba.njit(lambda: True)()

    assert kernel_threads.run_in_threads(again, 2, 1, 2)


def test_the_clock_stops_for_a_helping_threads_compilation_but_not_for_a_strangers(
    whose, monkeypatch
):
    caller, meeting, passed = threading.get_ident(), threading.Barrier(2), []
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: sum(passed)))

    def compile_slowly():
        @numba.extending.intrinsic
        def slow(typing):
            passed.append(100)
            return numba.none(), lambda context, *_: context.get_dummy_value()

        numba.njit(lambda: slow())()

    def task(start, stop):
        meeting.wait()
        if threading.get_ident() != caller:
            compile_slowly()
        return True

    began = clock.now()
    assert kernel_threads.run_in_threads(task, 2, 1, 2)
    assert (sum(passed), clock.now() - began) == pytest.approx((100, 0), abs=1e-6)
    with ThreadPoolExecutor(1) as stranger:
        stranger.submit(compile_slowly).result()
    assert clock.now() - began == pytest.approx(100)


@pytest.mark.parametrize("name", ["gram_vmbp", "vmbp", "kbest", "cascade", "beam_vmbp", "lmmse"])
def test_concurrent_callers_get_the_single_threaded_result(name, whose, threads, monkeypatch):
    inputs = large_input()
    threads(1)
    expected = decide(name, inputs)
    threads(3)
    shared, parts = [], kernel_threads._parts
    monkeypatch.setattr(kernel_threads, "_parts", lambda *given: shared.append(1) or parts(*given))
    with ThreadPoolExecutor(2) as pool:
        for got in pool.map(decide, [name] * 6, [inputs] * 6):
            np.testing.assert_array_equal(got, expected)
    assert shared


@pytest.mark.parametrize("name", ["symbols", "llr", "logits"])
def test_threads_do_not_wait_for_each_others_results(name, monkeypatch):
    detector, meeting, run = uv.detector("lmmse"), threading.Barrier(2), job.Job.run
    y, h, _ = link()
    expected = getattr(detector(y, h, 0.05), name)
    results = [detector(y, h, 0.05) for _ in range(2)]
    monkeypatch.setattr(job.Job, "run", lambda self: meeting.wait(30) >= 0 and run(self))
    with ThreadPoolExecutor(2) as pool:
        for got in pool.map(lambda result: getattr(result, name), results):
            assert torch.equal(got, expected)
    assert not meeting.broken
    assert all(getattr(result, name) is getattr(result, name) for result in results)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]
)
def test_worker_processes(method, threads):
    threads(2)
    inputs = large_input()
    expected = decide("gram_vmbp", inputs)
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        got = pool.submit(decide, "gram_vmbp", inputs).result()
    np.testing.assert_array_equal(got, expected)


FORKS = """
import os, signal, torch
torch.set_num_threads(2)

def ours():
    from unfolded_vmbp.kernels.runtime import openmp, threads
    assert threads.run_in_threads(lambda start, stop: True, 100, 1, 2)
    return openmp.is_available()

def theirs():
    return torch.ones(10**6).exp().sum().item() > 0

def in_a_child(call):
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(10 + call())
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) - 10

theirs()
print(in_a_child(ours), ours(), in_a_child(theirs), in_a_child(ours), ours())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there are torch's threads borrowed")
def test_no_child_of_a_fork_waits_for_its_parents_threads():
    plain = {key: value for key, value in os.environ.items() if key != "OMP_WAIT_POLICY"}
    assert command("-c", FORKS, env=plain).stdout.split() == ["0", "True", "1", "0", "True"]


def test_an_install_that_cannot_be_written_caches_elsewhere_or_not_at_all(tmp_path):
    shutil.copytree(
        ROOT / "unfolded_vmbp",
        tmp_path / "unfolded_vmbp",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file in the folder's place stops even root, whom permissions do not.
    blocked = tmp_path / "unfolded_vmbp" / "kernels" / "message_passing" / "__pycache__"
    blocked.touch()
    script = (
        "import torch, unfolded_vmbp as uv;"
        "from unfolded_vmbp.kernels.message_passing.vmbp import _detect;"
        "h = torch.eye(2, dtype=torch.complex64);"
        "out = uv.detector('vmbp').requires_grad_(False)(1j * h[0] - h[1], h, 0.1);"
        "print(out.symbols.tolist(), len(_detect.signatures), len(_detect.stats.cache_hits))"
    )
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    for home, hits in ((blocked, 0), (tmp_path / "home", 0), (tmp_path / "home", 1)):
        environment = inherited | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
        assert (
            command("-c", script, cwd=tmp_path, env=environment).stdout.strip()
            == f"[2, 4] 1 {hits}"
        )
