"""A run owns its folder, ends in good order, and can always be started again."""

import errno
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vmbp as uv
from tests.support import ROOT, SMALL_TRAINING, command, run_sweep, run_training
from tests.training.test_training import fail_at, weights
from unfolded_vmbp import checkpoint
from unfolded_vmbp.cli import launch
from unfolded_vmbp.runs import folder

pytestmark = pytest.mark.usefixtures("no_plots")


def test_of_many_claims_at_once_one_wins(tmp_path):
    def claim(number):
        try:
            with folder.claimed(tmp_path / "a", False, "last.ckpt"):
                (tmp_path / "a" / "best.ckpt").write_text(str(number))
        except uv.InputError:
            return None
        return number

    with ThreadPoolExecutor(8) as pool:
        (winner,) = {*pool.map(claim, range(8))} - {None}
    assert (tmp_path / "a" / "best.ckpt").read_text() == str(winner)
    assert len({launch.compose("train").output_dir for _ in range(3)}) == 3


def test_a_live_training_keeps_others_out_and_any_end_can_be_resumed(tmp_path):
    keys = ["model=mmnet", "trainer.max_steps=1e6", "trainer.val_check_interval=200", "resume=true"]
    output, step = tmp_path / "lr=1 [é]", 0
    # One of a scheduler's many tasks is not a rank that may skip the claim.
    task = os.environ | {"SLURM_PROCID": "1", "SLURM_NTASKS": "2", "SLURM_JOB_NAME": "array"}

    def saved():
        last = output / "last.ckpt"
        return checkpoint.read(last)["training"]["step"] if last.exists() else 0

    for stop, code in ((signal.SIGKILL, -9), (signal.SIGTERM, 143)):
        with subprocess.Popen(
            [sys.executable, ROOT / "train.py", *SMALL_TRAINING, *keys, f"output_dir={output}"],
            stderr=subprocess.PIPE,
            text=True,
            env=task,
        ) as process:
            try:
                while saved() <= step and process.poll() is None:
                    time.sleep(0.1)
                with pytest.raises(uv.InputError, match="still going"):
                    run_training(output, *keys)
            finally:
                process.send_signal(stop)
            said = process.communicate()[1]
        assert process.returncode == code and saved() > step and "Traceback" not in said
        step = saved()
    assert f"resume=true 'output_dir={output}'" in said
    assert EventAccumulator(str(output)).Reload().Scalars("train/loss")
    with pytest.warns(uv.MismatchWarning, match="has not finished"):
        uv.load(output / "best.ckpt")


@pytest.mark.parametrize(
    ("batch", "stop", "raised"),
    [
        (3, signal.SIGINT, KeyboardInterrupt),
        (7, signal.SIGTERM, SystemExit),
        (8, signal.SIGTERM, SystemExit),
        (17, signal.SIGINT, KeyboardInterrupt),
        (9, None, ZeroDivisionError),
    ],
)
def test_a_run_stopped_within_an_accumulated_step_ends_as_an_unbroken_one(
    batch, stop, raised, tmp_path, monkeypatch
):
    keys = ["model=mmnet", "trainer.accumulate_grad_batches=3", "trainer.val_check_interval=4"]
    run_training(tmp_path / "whole", *keys)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a runner may ignore it
    with monkeypatch.context() as patch, pytest.raises(raised):
        fail_at(patch, [batch], lambda loss: (signal.raise_signal(stop) if stop else 1 / 0) or loss)
        run_training(tmp_path / "broken", *keys)
    signal.signal(signal.SIGINT, usual)
    step = checkpoint.read(tmp_path / "broken" / "last.ckpt")["training"]["step"]
    assert step == ((batch + 1) // 3 if stop else 2)
    run_training(tmp_path / "broken", *keys, "resume=true")
    for name in ("last.ckpt", "best.ckpt"):
        assert torch.equal(weights(tmp_path / "whole" / name), weights(tmp_path / "broken" / name))


def test_a_stop_skips_no_validation(tmp_path, monkeypatch):
    keys = ["model=mmnet", "trainer.val_check_interval=2"]
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        fail_at(patch, [3], lambda loss: signal.raise_signal(signal.SIGTERM) or loss)
        run_training(tmp_path, *keys)
    run_training(tmp_path, *keys, "resume=true")
    scores = EventAccumulator(str(tmp_path)).Reload().Scalars("validation/ser_trained")
    assert [event.step for event in scores] == [0, 2, 4, 6]


@pytest.mark.parametrize(
    ("fault", "raised", "message"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt, None),
        (lambda: os.write(os.open("/dev/full", os.O_WRONLY), b"1"), OSError, "write .*events.out"),
    ],
)
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a full disk")
def test_a_fault_before_the_first_step_is_named(fault, raised, message, tmp_path, monkeypatch):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a runner may ignore it
    monkeypatch.setattr(
        "unfolded_vmbp.training.callbacks.tensorboard.TensorBoardReport.report", lambda *_: fault()
    )
    with pytest.raises(raised, match=message):
        run_training(tmp_path)
    signal.signal(signal.SIGINT, usual)


def test_a_resumed_run_keeps_its_start(tmp_path):
    start = ["model=gram_vmbp", "model.iterations=5", "init_from=rayleigh/gram_vmbp"]
    run_training(tmp_path / "a", *start[:2], "model.damping=0.8")
    with pytest.raises(uv.InputError, match="init_from: None vs"):
        run_training(tmp_path / "a", *start, "resume=true")
    fit = [*start, "trainer.max_steps=0", "resume=true"]
    assert run_training(tmp_path / "b", *fit) == run_training(tmp_path / "b", *fit)
    with pytest.raises(uv.InputError, match=r"calibrated_on\.users: 4 vs 3"):
        run_training(tmp_path / "b", *fit, "users=3")


def test_a_run_that_never_began_blocks_nothing(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        fail_at(patch, [0], lambda _: 1 / 0)
        run_training(tmp_path / "a")
    assert (tmp_path / "a" / "best.ckpt").exists()
    assert uv.load(run_training(tmp_path / "a", "users=3")).trained_on["users"] == 3
    assert run_training(tmp_path / "requeued", "resume=true").exists()
    (tmp_path / "config.yaml").write_text("mine: true")
    with pytest.raises(uv.InputError, match="already holds"):
        run_sweep(tmp_path)


@pytest.mark.parametrize(
    ("run", "name"), [(run_training, "best.ckpt"), (run_sweep, "results.json")]
)
def test_a_failed_write_names_its_file(run, name, tmp_path, monkeypatch):
    replace = Path.replace

    def full(partial, target):
        if target.name == name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(partial, target)

    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(OSError, match=f"Cannot write .*{name}: No space left"):
        run(tmp_path)
    assert not list(tmp_path.glob(".partial*"))


def test_a_killed_multirun_goes_on_with_one_command_and_its_jobs_return_their_scores(tmp_path):
    done = run_training(tmp_path / "runs" / "0", "model=mmnet", "seed=0").read_bytes()
    (tmp_path / "watch.py").write_text(
        "from hydra.experimental.callback import Callback\n"
        "class Watch(Callback):\n"
        "    def on_job_end(self, config, job_return, **_):\n"
        "        print('returned', job_return.return_value)\n"
    )
    jobs = ["-m", "model=mmnet", "seed=0,1", "resume=true", "output_dir=runs"]
    watch = "+hydra.callbacks.watch._target_=watch.Watch"
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    printed = command(ROOT / "train.py", *jobs, *SMALL_TRAINING, watch, **there).stdout
    assert (tmp_path / "runs" / "0" / "best.ckpt").read_bytes() == done
    for job in "01":
        score = checkpoint.read(tmp_path / "runs" / job / "best.ckpt")["training"]["score"]
        assert f"returned {score}" in printed
